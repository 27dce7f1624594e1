"""Compiled passes of a linear Kalman filter and smoother, in the letters of Särkkä (2013). None of them integrates.

    x_k = A_k x_(k−1) + b_k + q_k,   q_k ~ N(0, Q_k)
    y   = H x_k + d + r,             r ~ N(0, R),   for each cell y of node k

Cells are taken one at a time, so each innovation v and its variance S are scalars. The gains K do not depend on the
data. So they are found once and then serve any number of *columns* (b, d): one for the readings, and one for the
derivative by each unknown. That is the augmented filter of de Jong (1991).
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Floats, Ints
from tvpfit.compiled import inlined, kernel
from tvpfit.inference.blas import product

# From so many states on, BLAS makes up for the cost of calling it, as measured.
_LEAST_FOR_BLAS = 10


class Kalman(NamedTuple):
    """A linear model with its gains. A and H may have more columns than there are states; those are ignored."""

    first_cells: Ints  # by node, and one more
    slots: Ints  # by cell: its place when the cells are ordered by observed column
    transitions: Floats  # A: nodes × states × states, for the interval that ends at the node
    measurements: Floats  # H: cells × states
    gains: Floats  # K: cells × states; no rows if the states are certain
    innovation_sds: Floats  # √S, by slot


class Adjoint(NamedTuple):
    """Derivatives of the log likelihood by the predicted states and by the readings.

    In the letters of Durbin and Koopman (2012) these are r, N, u and D. With the predicted covariance P, the smoothed
    state is the predicted one + P r, and its covariance is P − P N P. A smoothed residual is R u.
    """

    states: Floats  # r: nodes × states × columns
    state_information: Floats  # N: nodes × states × states; no rows if it is not wanted
    cells: Floats  # u: slots × columns
    cell_information: Floats  # D: by slot


@inlined
def _multiply(out: Floats, matrix: Floats, source: Floats, transposed: bool) -> None:
    """out = matrix @ source, or matrixᵀ @ source."""
    states, width = out.shape
    if states >= _LEAST_FOR_BLAS and width > 0:
        product(out, matrix, transposed, source, False)
        return
    for row in range(states):
        for index in range(width):
            out[row, index] = 0
        for other in range(states):
            entry = matrix[other, row] if transposed else matrix[row, other]
            if entry != 0:
                for index in range(width):
                    out[row, index] += entry * source[other, index]


@inlined
def propagate(out: Floats, matrix: Floats, symmetric: Floats, transposed: bool, spare: Floats) -> None:
    """out = matrix @ symmetric @ matrixᵀ, or matrixᵀ @ symmetric @ matrix. `out` may be `symmetric` itself."""
    _multiply(spare, matrix, symmetric, transposed)
    if len(spare) >= _LEAST_FOR_BLAS:
        product(out, spare, False, matrix, not transposed)
        # Rounding leaves it a little unsymmetric, which a filter would let grow.
        for row in range(len(spare)):
            for column in range(row):
                out[column, row] = out[row, column]
        return
    for row in range(len(spare)):
        for column in range(row + 1):
            total = 0.0
            for other in range(len(spare)):
                total += spare[row, other] * (matrix[other, column] if transposed else matrix[column, other])
            out[row, column] = total
            out[column, row] = total


@kernel
def covariance_pass(kalman: Kalman, variances: Floats, covariances: Floats, work: Floats) -> None:
    """Fill the gains and the innovation sds. `variances` are R by slot, and `work` is 2 × states × states of zeros.

    `covariances` comes holding each Q_k, and leaves holding each predicted covariance.
    """
    covariance = work[0]
    states = len(covariance)
    for node in range(len(covariances)):
        # P = A P Aᵀ + Q
        propagate(covariance, kalman.transitions[node], covariance, False, work[1])
        for row in range(states):
            for column in range(states):
                covariance[row, column] += covariances[node, row, column]
                covariances[node, row, column] = covariance[row, column]

        for cell in range(kalman.first_cells[node], kalman.first_cells[node + 1]):
            # S = H P Hᵀ + R
            gain = kalman.gains[cell]
            measurement = kalman.measurements[cell]
            predicted_variance = 0.0
            for row in range(states):
                total = 0.0
                for other in range(states):
                    total += covariance[row, other] * measurement[other]
                gain[row] = total
                predicted_variance += measurement[row] * total
            variance = variances[kalman.slots[cell]] + max(predicted_variance, 0.0)
            kalman.innovation_sds[kalman.slots[cell]] = math.sqrt(variance)

            # K = P Hᵀ / S,   P = P − K S Kᵀ
            for row in range(states):
                entry = gain[row] / variance
                for other in range(row, states):
                    covariance[row, other] -= entry * gain[other]
                    covariance[other, row] = covariance[row, other]
                gain[row] = entry


@kernel
def forward_pass(
    kalman: Kalman,
    first_node: int,
    state_inputs: Floats,
    cell_inputs: Floats,
    errors: Floats,
    innovations: Floats,
    kept: Ints,
    kept_errors: Floats,
) -> None:
    """Write each column's standardised innovations v/√S, by slot, for a stretch of nodes.

    `state_inputs` are b and `cell_inputs` are d, for the last columns; the first ones have none. `errors[0]` (states ×
    columns) is x less its filtered estimate, and `errors[1]` is spare. The predicted error at a node is saved in
    `kept_errors[kept[node]]`, unless that index is negative.
    """
    error = errors[0]
    spare = errors[1]
    states, width = error.shape
    inputs = cell_inputs.shape[1]
    skipped = width - inputs
    for node in range(first_node, first_node + len(state_inputs)):
        # e = A e + b
        if node > 0:
            _multiply(spare, kalman.transitions[node], error, False)
            error, spare = spare, error
        for row in range(state_inputs.shape[1]):
            target = error[row, skipped:]
            source = state_inputs[node - first_node, row]
            for index in range(inputs):
                target[index] += source[index]
        if len(kept) and kept[node] >= 0:
            for row in range(states):
                for index in range(width):
                    kept_errors[kept[node], row, index] = error[row, index]

        for cell in range(kalman.first_cells[node], kalman.first_cells[node + 1]):
            # v = H e + d
            innovation = innovations[kalman.slots[cell]]
            for index in range(skipped):
                innovation[index] = 0
            target = innovation[skipped:]
            source = cell_inputs[cell - kalman.first_cells[first_node]]
            for index in range(inputs):
                target[index] = source[index]
            for row in range(states):
                entry = kalman.measurements[cell, row]
                if entry != 0:
                    for index in range(width):
                        innovation[index] += entry * error[row, index]

            # e = e − K v
            if len(kalman.gains):
                for row in range(states):
                    entry = kalman.gains[cell, row]
                    for index in range(width):
                        error[row, index] -= entry * innovation[index]
            scale = 1 / kalman.innovation_sds[kalman.slots[cell]]
            for index in range(width):
                innovation[index] *= scale

    for row in range(states):
        for index in range(width):
            errors[0, row, index] = error[row, index]


@inlined
def _add_cell_information(kalman: Kalman, cell: int, information: Floats, weighted_gain: Floats) -> float:
    """D = 1/S + Kᵀ N K, which is returned, and N = N + Hᵀ D H − Hᵀ (N K)ᵀ − (N K) H."""
    states = len(information)
    measurement = kalman.measurements[cell]
    cell_information: float = 1 / kalman.innovation_sds[kalman.slots[cell]] ** 2
    if len(kalman.gains):
        for row in range(states):
            total = 0.0
            for other in range(states):
                total += information[row, other] * kalman.gains[cell, other]
            weighted_gain[row] = total
            cell_information += kalman.gains[cell, row] * total
    for row in range(states):
        for other in range(states):
            information[row, other] += measurement[row] * (cell_information * measurement[other] - weighted_gain[other])
            information[row, other] -= weighted_gain[row] * measurement[other]
    return cell_information


@kernel
def backward_pass(kalman: Kalman, innovations: Floats, out: Adjoint, spare: Floats, weighted_gain: Floats) -> None:
    """The modified Bryson-Frazier smoother, for each column of standardised innovations. `out` comes as zeros."""
    nodes, states, width = out.states.shape
    wants_information = len(out.state_information) > 0
    for node in range(nodes - 1, -1, -1):
        # r = Aᵀ r,   N = Aᵀ N A
        adjoint = out.states[node]
        if node < nodes - 1:
            transition = kalman.transitions[node + 1]
            _multiply(adjoint, transition, out.states[node + 1], True)
            if wants_information:
                propagate(out.state_information[node], transition, out.state_information[node + 1], True, spare)

        for cell in range(kalman.first_cells[node + 1] - 1, kalman.first_cells[node] - 1, -1):
            # u = v/S − Kᵀ r
            slot = kalman.slots[cell]
            cell_adjoint = out.cells[slot]
            scale = 1 / kalman.innovation_sds[slot]
            for index in range(width):
                cell_adjoint[index] = scale * innovations[slot, index]
            if len(kalman.gains):
                for row in range(states):
                    entry = kalman.gains[cell, row]
                    for index in range(width):
                        cell_adjoint[index] -= entry * adjoint[row, index]

            # r = r + Hᵀ u
            for row in range(states):
                entry = kalman.measurements[cell, row]
                if entry != 0:
                    for index in range(width):
                        adjoint[row, index] += entry * cell_adjoint[index]
            if wants_information:
                information = out.state_information[node]
                out.cell_information[slot] = _add_cell_information(kalman, cell, information, weighted_gain)


@kernel
def couple_process(
    effects: Floats, first: int, kinds: Ints, moves: Floats, covariances: Floats, transitions: Floats, noise: Floats
) -> None:
    """Write a Gaussian process, whose states begin at `first`, into A, and into `noise` its Q for an sd of 1.

    `effects` (nodes × the model's states × 3) are those of the curve's value at the start, middle and end of the
    interval. `moves` and `covariances` are the process's `Discretisation`: row 0 is the middle value, row 1 the end.
    """
    states = effects.shape[1]
    order = moves.shape[2]
    for node in range(1, len(effects)):
        move = moves[kinds[node]]
        covariance = covariances[kinds[node]]
        effect = effects[node]
        for row in range(states):
            middle = effect[row, 1]
            end = effect[row, 2]
            for lag in range(order):
                transitions[node, row, first + lag] = middle * move[0, lag] + end * move[1, lag]
                noise[node, row, first + lag] = middle * covariance[0, 1 + lag] + end * covariance[1, 1 + lag]
                noise[node, first + lag, row] = noise[node, row, first + lag]
            transitions[node, row, first] += effect[row, 0]
            with_middle = middle * covariance[0, 0] + end * covariance[1, 0]
            with_end = noise[node, row, first]
            for other in range(states):
                noise[node, row, other] = with_middle * effect[other, 1] + with_end * effect[other, 2]
        for row in range(order):
            for lag in range(order):
                transitions[node, first + row, first + lag] = move[1 + row, lag]
                noise[node, first + row, first + lag] = covariance[1 + row, 1 + lag]


@kernel
def log_amplification(transitions: Floats, scales: Floats, vector: Floats, spare: Floats) -> float:
    """The logarithm of the most that a small error in the states grows over any stretch, by power iteration.

    Errors are measured in `scales`, which are nodes × states.
    """
    states = len(vector)
    growth = 0.0
    most = 0.0
    for node in range(1, len(transitions)):
        squared_norm = 1e-300
        for row in range(states):
            # A trace of every state keeps the vector from dying out in one that is reset.
            spare[row] = 1e-9
            for other in range(states):
                scaled = transitions[node, row, other] * scales[node - 1, other] / scales[node, row]
                spare[row] += scaled * vector[other]
            squared_norm += spare[row] ** 2
        for row in range(states):
            vector[row] = spare[row] / math.sqrt(squared_norm)
        growth = max(growth + math.log(squared_norm) / 2, 0.0)
        most = max(most, growth)
    return most
