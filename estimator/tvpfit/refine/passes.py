"""Compiled passes of a linear Kalman filter and smoother. None of them integrates.

The filter's gains do not depend on the data, so they are found once and then serve any number of columns: the
readings, and their derivative by each unknown (de Jong, 1991).
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Floats, Ints
from tvpfit.compiled import inlined, kernel


class Kalman(NamedTuple):
    """A linear model with its filter. Matrices may have more columns than there are states; those are ignored."""

    starts: Ints  # the first cell of each node, and one more
    slots: Ints
    transitions: Floats  # nodes × states × states, for the interval that ends at the node
    slopes: Floats  # cells × states
    gains: Floats  # cells × states; no rows if the states are certain
    spreads: Floats  # by slot: the sd of the innovation


@inlined
def _transform(out: Floats, matrix: Floats, source: Floats, transposed: bool) -> None:
    """out = matrix @ source, or matrixᵀ @ source."""
    states, width = out.shape
    for row in range(states):
        for index in range(width):
            out[row, index] = 0
        for other in range(states):
            factor = matrix[other, row] if transposed else matrix[row, other]
            if factor != 0:
                for index in range(width):
                    out[row, index] += factor * source[other, index]


@inlined
def _sandwich(symmetric: Floats, matrix: Floats, transposed: bool, spare: Floats) -> None:
    """symmetric = matrix @ symmetric @ matrixᵀ, or with the two transposed."""
    _transform(spare, matrix, symmetric, transposed)
    for row in range(len(spare)):
        for column in range(row + 1):
            total = 0.0
            for other in range(len(spare)):
                total += spare[row, other] * (matrix[other, column] if transposed else matrix[column, other])
            symmetric[row, column] = symmetric[column, row] = total


@kernel
def find_gains(kalman: Kalman, variances: Floats, covariances: Floats, work: Floats) -> None:
    """Fill the gains and spreads. `variances` are the readings', by slot, and `work` is 2 × states × states of zeros.

    `covariances` comes holding the noise that enters before each node, and leaves holding the states' covariance
    there, before the node's cells.
    """
    covariance, spare, states = work[0], work[1], work.shape[1]
    for node in range(len(covariances)):
        _sandwich(covariance, kalman.transitions[node], states < 0, spare)
        for row in range(states):
            for column in range(states):
                covariance[row, column] += covariances[node, row, column]
                covariances[node, row, column] = covariance[row, column]
        for cell in range(kalman.starts[node], kalman.starts[node + 1]):
            gain, slope, explained = kalman.gains[cell], kalman.slopes[cell], 0.0
            for row in range(states):
                total = 0.0
                for other in range(states):
                    total += covariance[row, other] * slope[other]
                gain[row] = total
                explained += slope[row] * total
            variance = variances[kalman.slots[cell]] + max(explained, 0.0)
            kalman.spreads[kalman.slots[cell]] = math.sqrt(variance)
            for row in range(states):
                share = gain[row] / variance
                for other in range(row, states):
                    covariance[row, other] = covariance[other, row] = covariance[row, other] - share * gain[other]
                gain[row] = share


@kernel
def respond(
    kalman: Kalman, first: int, pushes: Floats, direct: Floats, errors: Floats, rows: Floats, kept: Ints, shots: Floats
) -> None:
    """The standardised innovations that each column causes, over the nodes from `first`, into `rows` by slot.

    A column pushes the states before each node, and adds `direct` to each cell. `errors[0]` (states × columns) is what
    the filter has yet to notice of that, and `errors[1]` is spare. It is saved in `shots` at the nodes that are `kept`.
    """
    error, spare = errors[0], errors[1]
    states, width = error.shape
    for node in range(first, first + len(pushes)):
        if node:
            _transform(spare, kalman.transitions[node], error, states < 0)
            error, spare = spare, error
        for row in range(pushes.shape[1]):
            for index in range(pushes.shape[2]):
                error[row, index] += pushes[node - first, row, index]
        for row in range(states if len(kept) and kept[node] >= 0 else 0):
            for index in range(width):
                shots[kept[node], row, index] = error[row, index]
        for cell in range(kalman.starts[node], kalman.starts[node + 1]):
            reading, given = rows[kalman.slots[cell]], direct[cell - kalman.starts[first]]
            for index in range(width):
                reading[index] = given[index] if index < len(given) else 0.0
            for row in range(states):
                slope = kalman.slopes[cell, row]
                if slope != 0:
                    for index in range(width):
                        reading[index] += slope * error[row, index]
            for row in range(states if len(kalman.gains) else 0):
                gain = kalman.gains[cell, row]
                for index in range(width):
                    error[row, index] -= gain * reading[index]
            scale = 1 / kalman.spreads[kalman.slots[cell]]
            for index in range(width):
                reading[index] *= scale
    for row in range(states):
        for index in range(width):
            errors[0, row, index] = error[row, index]


class Adjoint(NamedTuple):
    """Derivatives of the log likelihood by a push before each node, and by each reading.

    Pulls are first derivatives, one for each column, and weights are minus the second. So a smoothed state is the
    predicted one + P × pull, with covariance P − P × weight × P.
    """

    pulls: Floats  # nodes × states × columns
    weights: Floats  # nodes × states × states
    cell_pulls: Floats  # slots × columns
    cell_weights: Floats


@kernel
def look_back(kalman: Kalman, rows: Floats, out: Adjoint, spare: Floats, leverage: Floats) -> None:
    """The backward pass of Bryson and Frazier, for each column of `rows` as innovations. The last node starts at 0."""
    nodes, states, width = out.pulls.shape
    for node in range(nodes - 1, -1, -1):
        pull, weight = out.pulls[node], out.weights[node]
        if node < nodes - 1:
            _transform(pull, kalman.transitions[node + 1], out.pulls[node + 1], states > 0)
            for row in range(states):
                for other in range(states):
                    weight[row, other] = out.weights[node + 1, row, other]
            _sandwich(weight, kalman.transitions[node + 1], states > 0, spare)
        for cell in range(kalman.starts[node + 1] - 1, kalman.starts[node] - 1, -1):
            slot, slope = kalman.slots[cell], kalman.slopes[cell]
            own, scale = out.cell_pulls[slot], 1 / kalman.spreads[slot]
            for index in range(width):
                own[index] = scale * rows[slot, index]
            curvature = scale * scale
            for row in range(states if len(kalman.gains) else 0):
                gain, total = kalman.gains[cell, row], 0.0
                for index in range(width):
                    own[index] -= gain * pull[row, index]
                for other in range(states):
                    total += weight[row, other] * kalman.gains[cell, other]
                leverage[row] = total
                curvature += gain * total
            out.cell_weights[slot] = curvature
            for row in range(states):
                if slope[row] != 0:
                    for index in range(width):
                        pull[row, index] += slope[row] * own[index]
                for other in range(states):
                    weight[row, other] += slope[row] * (curvature * slope[other] - leverage[other])
                    weight[row, other] -= leverage[row] * slope[other]


@kernel
def couple(
    effects: Floats, first: int, kinds: Ints, strides: tuple[Floats, Floats], transitions: Floats, noise: Floats
) -> None:
    """Write a walk, whose states begin at `first`, into the transitions, and its noise for an sd of 1 into `noise`.

    `effects` (nodes × model's states × 3) are those of the curve's value at the start, middle and end of the interval.
    """
    states, order = effects.shape[1], strides[0].shape[2]
    for node in range(1, len(effects)):
        move, spread, effect, out = strides[0][kinds[node]], strides[1][kinds[node]], effects[node], noise[node]
        for row in range(states):
            middle, end = effect[row, 1], effect[row, 2]
            for lag in range(order):
                transitions[node, row, first + lag] = middle * move[0, lag] + end * move[1, lag]
                out[row, first + lag] = out[first + lag, row] = middle * spread[0, 1 + lag] + end * spread[1, 1 + lag]
            transitions[node, row, first] += effect[row, 0]
            with_middle, with_end = middle * spread[0, 0] + end * spread[1, 0], out[row, first]
            for other in range(states):
                out[row, other] = with_middle * effect[other, 1] + with_end * effect[other, 2]
        for row in range(order):
            for lag in range(order):
                transitions[node, first + row, first + lag] = move[1 + row, lag]
                out[first + row, first + lag] = spread[1 + row, 1 + lag]


@kernel
def amplification(transitions: Floats, scales: Floats, vector: Floats, spare: Floats) -> float:
    """The logarithm of the most that a small error in the states grows over any stretch of the record."""
    states, growth, most = len(vector), 0.0, 0.0
    for node in range(1, len(transitions)):
        norm = 1e-300
        for row in range(states):
            spare[row] = 1e-9
            for other in range(states):
                spare[row] += transitions[node, row, other] * scales[other] / scales[row] * vector[other]
            norm += spare[row] ** 2
        for row in range(states):
            vector[row] = spare[row] / math.sqrt(norm)
        growth = max(growth + math.log(norm) / 2, 0.0)
        most = max(most, growth)
    return most
