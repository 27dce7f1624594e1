"""The compiled loop that integrates one trajectory through the record, together with its derivatives.

It records how each interval responds to its starting state, to each constant, and to a parabola added to each curve.
The derivatives are differences between lanes that share their steps, so they are those of the very solution computed.

Each interval starts from a reference state if there is one, as in multiple shooting. If there is none and the model has
process noise, an extended Kalman filter keeps the trajectory near the data. Either way the gaps are noted as *defects*.
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import LANES, inlined, kernel
from tvpfit.inference.kalman import propagate
from tvpfit.noise.log_normal import log_reading
from tvpfit.noise.wrapped import unwrapped
from tvpfit.problem.record import Cells
from tvpfit.solve.ensemble import ABSOLUTE, CHUNK_STEPS, RELATIVE
from tvpfit.solve.integrate import STEPS, advance
from tvpfit.solve.plant import LEAST, Lanes, Plant, lay_probes, look

BLEW_UP = -1


class Sensitivities(NamedTuple):
    """The *directions* are the states, the estimated constants, then three Legendre terms for each curve."""

    # What is given.
    reference: Floats  # nodes × states; NaN at a node that has none, and no rows if none has
    offsets: Floats  # nodes × curves × 4: what Gaussian processes add, as `Path.moments` has it; one row if none does
    # What is recorded.
    transitions: Floats  # nodes × states × directions, for the interval that ends at the node
    measurements: Floats  # cells × (states, constants, curves): the derivatives of each reading
    residuals: Floats  # by cell
    states: Floats  # nodes × states, in natural units: where the node's cells are linearised
    defects: Floats  # nodes × states: where the last node's states lead, less this node's; no rows if always 0


class Cursor(NamedTuple):
    """All that is needed to go on from a pause."""

    state: Floats  # in natural units
    covariance: Floats  # of the extended Kalman filter, in working coordinates; no rows if there is none
    correction: Floats  # from the filtered state back to the predicted one, in working coordinates
    control: Floats  # the integrator's
    constant_rows: Ints  # of the estimated constants among the plant's parameters
    relative_step: float  # of the finite differences in the states
    steps: Floats  # of the finite differences, by direction
    spare: Floats  # states × states
    known: int  # so many of the first directions have their transitions filled in already


@inlined
def _perturb(plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, first: int, count: int, terms: int) -> None:
    """Lane 0 is the trajectory, and lane 1 + i is perturbed in direction `first` + i.

    A curve has `terms` directions: three over an interval, and one at a node.
    """
    states = len(cursor.state)
    constants = len(cursor.constant_rows)
    for row in range(states):
        value = cursor.state[row]
        if plant.logged[row]:
            cursor.steps[row] = cursor.relative_step
            change = cursor.relative_step * value
        else:
            cursor.steps[row] = cursor.relative_step * max(abs(value), plant.sizes[row])
            change = cursor.steps[row]
        for lane in range(count + 1):
            lanes.states[row, lane] = value
        if first <= row < first + count:
            lanes.states[row, 1 + row - first] += change

    for index in range(constants):
        values = lanes.parameters[cursor.constant_rows[index]]
        direction = states + index
        for lane in range(1, count + 1):
            values[lane] = values[0]
        if first <= direction < first + count:
            values[1 + direction - first] += cursor.steps[direction]

    for curve in range(len(lanes.probes)):
        for term in range(3):
            offset = 0.0
            if terms == 3:
                offset = offsets[curve, term]
            elif term == 0:
                offset = offsets[curve, 3]
            for lane in range(count + 1):
                lanes.probes[curve, term, lane] = offset
            direction = states + constants + terms * curve + term
            if term < terms and first <= direction < first + count:
                lanes.probes[curve, term, 1 + direction - first] += cursor.steps[states + constants + 3 * curve]


@inlined
def _cross(
    plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, start: float, stop: float, transition: Floats
) -> bool:
    """Move the state over one interval and record its derivatives. Returns whether all stayed finite."""
    states, directions = transition.shape
    lay_probes(lanes, start, stop)
    total = 0.0
    # Once at least, for the state itself.
    for first in range(cursor.known, max(directions, cursor.known + 1), LANES - 1):
        count = min(LANES - 1, directions - first)
        _perturb(plant, lanes, cursor, offsets, first, count, lanes.probes.shape[1])
        advance(plant, lanes, count + 1, start, stop, cursor.control)
        for row in range(states):
            value = lanes.states[row, 0]
            # With no direction to record, only this shows that the state was lost.
            total += 0 * value
            for index in range(count):
                derivative = (lanes.states[row, 1 + index] - value) / cursor.steps[first + index]
                total += derivative
                if plant.logged[row]:
                    derivative /= value
                transition[row, first + index] = derivative
    for row in range(states):
        cursor.state[row] = lanes.states[row, 0]
    return abs(total) < 1e300


@inlined
def _read(
    plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, cells: Cells, node: int, out: Sensitivities
) -> None:
    """The residual of each cell of a node, and its derivatives."""
    directions = out.measurements.shape[1]
    first_curve = len(cursor.state) + len(cursor.constant_rows)
    for first in range(0, directions, LANES - 1):
        count = min(LANES - 1, directions - first)
        _perturb(plant, lanes, cursor, offsets, first, count, lanes.probes.shape[1] // 3)
        look(plant, lanes, count + 1, cells.times[node])
        for cell in range(cells.starts[node], cells.starts[node + 1]):
            column = cells.columns[cell]
            value = cells.values[cell]
            seen = lanes.seen[cells.observables[column]]
            predicted = seen[0]
            if cells.relative[column]:
                predicted = log_reading(seen[0], value)
            out.residuals[cell] = unwrapped(value, predicted, cells.wraps[column]) - predicted
            for index in range(count):
                direction = first + index
                change = seen[1 + index] - seen[0]
                if cells.relative[column] and change != 0:
                    change = log_reading(seen[1 + index], value) - predicted
                out.measurements[cell, direction] = (
                    change / cursor.steps[direction + 2 * max(direction - first_curve, 0)]
                )


@inlined
def _predict_covariance(plant: Plant, cursor: Cursor, transition: Floats, process: Floats, elapsed: float) -> None:
    """P = A P Aᵀ + Q."""
    covariance = cursor.covariance
    states = len(cursor.state)
    propagate(covariance, transition, covariance, False, cursor.spare)
    for row in range(states):
        absolute = process[ABSOLUTE, row]
        relative = process[RELATIVE, row]
        value = cursor.state[row]
        if plant.logged[row]:
            covariance[row, row] += math.log1p((absolute / value) ** 2 * elapsed) + relative**2 * elapsed
        else:
            covariance[row, row] += (absolute**2 + (relative * value) ** 2) * elapsed


@inlined
def _update(plant: Plant, cursor: Cursor, cells: Cells, node: int, noise: Floats, out: Sensitivities) -> None:
    """One scalar Kalman update for each cell, all linearised at the predicted state."""
    covariance = cursor.covariance
    change = cursor.correction
    cross = cursor.spare[0]
    states = len(cursor.state)
    for cell in range(cells.starts[node], cells.starts[node + 1]):
        measurement = out.measurements[cell]
        innovation = out.residuals[cell]
        predicted_variance = 0.0
        for row in range(states):
            cross[row] = 0
            for other in range(states):
                cross[row] += covariance[row, other] * measurement[other]
            predicted_variance += measurement[row] * cross[row]
            innovation -= measurement[row] * change[row]
        variance = noise[cell] ** 2 + max(predicted_variance, 0.0)
        for row in range(states):
            change[row] += cross[row] / variance * innovation
            for other in range(states):
                covariance[row, other] -= cross[row] * cross[other] / variance

    for row in range(states):
        before = cursor.state[row]
        if plant.logged[row]:
            # Far from the data, a step that is linear in the logarithm would overshoot without bound.
            growth = math.exp(change[row]) if change[row] < 1 else math.e * change[row]
            cursor.state[row] = max(before * growth, LEAST * plant.sizes[row])
            cursor.correction[row] = math.log(before / cursor.state[row])
        else:
            cursor.state[row] = before + change[row]
            cursor.correction[row] = -change[row]


@inlined
def _note_defects(plant: Plant, cursor: Cursor, node: int, out: Sensitivities) -> None:
    """Carry the filter's correction over the interval just crossed, and move to the node's reference state."""
    states = len(cursor.state)
    defect = out.defects[node]
    for row in range(states):
        defect[row] = 0
        for other in range(states):
            defect[row] += out.transitions[node, row, other] * cursor.correction[other]
    for row in range(states):
        cursor.correction[row] = 0
        if len(out.reference) == 0:
            continue
        wanted = out.reference[node, row]
        if wanted == wanted:
            if plant.logged[row]:
                defect[row] += math.log(cursor.state[row] / wanted)
            else:
                defect[row] += cursor.state[row] - wanted
            cursor.state[row] = wanted


@kernel
def integrate_sensitivities(
    plant: Plant,
    lanes: Lanes,
    cursor: Cursor,
    cells: Cells,
    restarts: Flags,
    noise: Floats,
    process: Floats,
    first_node: int,
    out: Sensitivities,
) -> int:
    """Go on from `first_node`. Returns the node at which it paused, or BLEW_UP. `restarts` are nodes × states."""
    states = len(cursor.state)
    filters = len(cursor.covariance) > 0
    # An implicit step costs the square of the entries in each row of its matrix, for a lane to each state.
    pause = cursor.control[STEPS] + 2 * CHUNK_STEPS / (states + len(lanes.matrix) ** 2 / states / 200)
    for node in range(first_node, len(cells.times)):
        if cursor.control[STEPS] > pause:
            return node
        offsets = out.offsets[min(node, len(out.offsets) - 1)]
        if node > 0:
            start = cells.times[node - 1]
            stop = cells.times[node]
            transition = out.transitions[node]
            for row in range(states):
                if restarts[node - 1, row]:
                    cursor.state[row] = 0
            if not _cross(plant, lanes, cursor, offsets, start, stop, transition):
                return BLEW_UP
            for row in range(states):
                if restarts[node - 1, row]:
                    for other in range(states):
                        transition[other, row] = 0
            if filters:
                _predict_covariance(plant, cursor, transition, process, stop - start)

        if len(out.defects):
            _note_defects(plant, cursor, node, out)
        for row in range(states):
            out.states[node, row] = cursor.state[row]
        if cells.starts[node + 1] > cells.starts[node]:
            _read(plant, lanes, cursor, offsets, cells, node, out)
            if filters:
                _update(plant, cursor, cells, node, noise, out)
    return len(cells.times)
