"""The compiled sweep of refinement: one trajectory through the record, at fixed unknowns, with its derivatives.

It records how each interval responds to its starting state, to each constant, and to a parabola added to each curve.
That makes a linear model, in which any basis and any noise can be tried with no more integration.

The trajectory starts anew from each reference state, if there are any. Otherwise, with process noise, an extended
Kalman filter keeps it near the data. Either way the linear model is told of the gaps that this leaves.
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import LANES, inlined, kernel
from tvpfit.noise.log_normal import log_reading
from tvpfit.noise.wrapped import unwrapped
from tvpfit.problem.record import Cells
from tvpfit.solve.ensemble import ABSOLUTE, CHUNK_STEPS, RELATIVE
from tvpfit.solve.integrate import STEPS, advance
from tvpfit.solve.plant import LEAST, Lanes, Plant, lay_probes, look


class Tape(NamedTuple):
    """Directions are the states, the estimated constants, then three Legendre terms for each curve."""

    reference: Floats  # nodes × states, about which to linearise; NaN at a node that has none, and no rows if none has
    offsets: Floats  # nodes × curves × 4: what walks add to each curve, as `Basis.moments` has it; one row if none does
    transitions: Floats  # nodes × states × directions, for the interval that ends at the node
    slopes: Floats  # cells × (states, constants, curves)
    residuals: Floats  # by cell
    path: Floats  # nodes × states, in natural units: where the node's cells are linearised
    defects: Floats  # nodes × states: where the last node's `path` leads, less this one's; no rows if always 0


class Cursor(NamedTuple):
    state: Floats  # in natural units
    covariance: Floats  # in working coordinates; no rows unless the sweep filters
    control: Floats
    constant_rows: Ints
    nudge: float  # derivatives are differences between lanes, this share of a quantity's size apart
    nudges: Floats  # by direction
    shift: Floats  # a difference from `state`, in working coordinates
    product: Floats  # states × states


@inlined
def _spread_out(
    plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, first: int, count: int, terms: int
) -> None:
    """Lane 0 is the trajectory, and lane 1 + i is nudged in direction `first` + i. A curve has `terms` directions."""
    states, constants = len(cursor.state), len(cursor.constant_rows)
    for row in range(states):
        value = cursor.state[row]
        cursor.nudges[row] = cursor.nudge * (1.0 if plant.logged[row] else max(abs(value), plant.sizes[row]))
        for lane in range(count + 1):
            lanes.states[row, lane] = value
        if first <= row < first + count:
            lanes.states[row, 1 + row - first] += cursor.nudges[row] * (value if plant.logged[row] else 1.0)
    for index in range(constants):
        values, direction = lanes.parameters[cursor.constant_rows[index]], states + index
        for lane in range(1, count + 1):
            values[lane] = values[0] + (cursor.nudges[direction] if first + lane - 1 == direction else 0.0)
    for curve in range(len(lanes.probes)):
        for term in range(3):
            direction = states + constants + terms * curve + term if term < terms else -2
            nudge = cursor.nudges[states + constants + 3 * curve]
            offset = offsets[curve, term if terms == 3 else 3] if term < terms else 0.0
            lanes.probes[curve, term, 0] = offset
            for lane in range(1, count + 1):
                lanes.probes[curve, term, lane] = offset + (nudge if first + lane - 1 == direction else 0.0)


@inlined
def _cross(
    plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, start: float, stop: float, transition: Floats
) -> bool:
    """Move the state over one interval and record its derivatives. Returns whether all stayed finite."""
    states, directions = transition.shape
    lay_probes(lanes, start, stop)
    total = 0.0
    for first in range(0, directions, LANES - 1):
        count = min(LANES - 1, directions - first)
        _spread_out(plant, lanes, cursor, offsets, first, count, lanes.probes.shape[1])
        advance(plant, lanes, count + 1, start, stop, cursor.control)
        for row in range(states):
            base = lanes.states[row, 0]
            for index in range(count):
                change = (lanes.states[row, 1 + index] - base) / cursor.nudges[first + index]
                transition[row, first + index] = change / base if plant.logged[row] else change
                total += change
    for row in range(states):
        cursor.state[row] = lanes.states[row, 0]
    return abs(total) < 1e300


@inlined
def _grow(plant: Plant, cursor: Cursor, transition: Floats, process: Floats, elapsed: float) -> None:
    """P = A P Aᵀ + Q."""
    covariance, product, states = cursor.covariance, cursor.product, len(cursor.state)
    for row in range(states):
        for column in range(states):
            total = 0.0
            for other in range(states):
                total += transition[row, other] * covariance[other, column]
            product[row, column] = total
    for row in range(states):
        for column in range(row + 1):
            total = 0.0
            for other in range(states):
                total += product[row, other] * transition[column, other]
            covariance[row, column] = covariance[column, row] = total
        absolute, relative, value = process[ABSOLUTE, row], process[RELATIVE, row], cursor.state[row]
        if plant.logged[row]:
            covariance[row, row] += math.log1p((absolute / value) ** 2 * elapsed) + relative**2 * elapsed
        else:
            covariance[row, row] += (absolute**2 + (relative * value) ** 2) * elapsed


@inlined
def _read(plant: Plant, lanes: Lanes, cursor: Cursor, offsets: Floats, cells: Cells, node: int, tape: Tape) -> None:
    """The residual of each cell of a node, and its derivatives."""
    directions, first_curve = tape.slopes.shape[1], len(cursor.state) + len(cursor.constant_rows)
    for first in range(0, directions, LANES - 1):
        count = min(LANES - 1, directions - first)
        _spread_out(plant, lanes, cursor, offsets, first, count, lanes.probes.shape[1] // 3)
        look(plant, lanes, count + 1, cells.times[node])
        for cell in range(cells.starts[node], cells.starts[node + 1]):
            column, value = cells.columns[cell], cells.values[cell]
            seen, relative = lanes.seen[cells.observables[column]], cells.relative[column]
            base = log_reading(seen[0], value) if relative else seen[0]
            tape.residuals[cell] = unwrapped(value, base, cells.wraps[column]) - base
            for index in range(count):
                direction = first + index
                nudge = cursor.nudges[direction + 2 * max(direction - first_curve, 0)]
                moved = log_reading(seen[1 + index], value) if relative and seen[1 + index] != seen[0] else base
                tape.slopes[cell, direction] = ((moved if relative else seen[1 + index]) - base) / nudge


@inlined
def _absorb(plant: Plant, cursor: Cursor, cells: Cells, node: int, noise: Floats, tape: Tape) -> None:
    """One scalar Kalman update for each cell, all linearised at the predicted state. `shift` then leads back there."""
    covariance, shift, gain, states = cursor.covariance, cursor.shift, cursor.product[0], len(cursor.state)
    for cell in range(cells.starts[node], cells.starts[node + 1]):
        slope, innovation, explained = tape.slopes[cell], tape.residuals[cell], 0.0
        for row in range(states):
            gain[row] = 0
            for other in range(states):
                gain[row] += covariance[row, other] * slope[other]
            explained += slope[row] * gain[row]
            innovation -= slope[row] * shift[row]
        variance = noise[cell] ** 2 + max(explained, 0.0)
        for row in range(states):
            shift[row] += gain[row] / variance * innovation
            for other in range(states):
                covariance[row, other] -= gain[row] * gain[other] / variance
    for row in range(states):
        before, step = cursor.state[row], shift[row]
        if plant.logged[row]:
            # Far from the data, a step that is linear in the logarithm would overshoot without bound.
            after = max(before * (math.exp(step) if step < 1 else math.e * step), LEAST * plant.sizes[row])
            cursor.state[row], shift[row] = after, math.log(before / after)
        else:
            cursor.state[row], shift[row] = before + step, -step


@inlined
def _note_defects(plant: Plant, cursor: Cursor, node: int, tape: Tape) -> None:
    """Carry the shift over the interval just crossed, and move to the node's reference state."""
    states, defect = len(cursor.state), tape.defects[node]
    for row in range(states):
        defect[row] = 0
        for other in range(states):
            defect[row] += tape.transitions[node, row, other] * cursor.shift[other]
    for row in range(states):
        cursor.shift[row], state = 0, cursor.state[row]
        wanted = tape.reference[node, row] if len(tape.reference) else math.nan
        if wanted == wanted:
            defect[row] += math.log(state / wanted) if plant.logged[row] else state - wanted
            cursor.state[row] = wanted


@kernel
def sweep(
    plant: Plant,
    lanes: Lanes,
    cursor: Cursor,
    cells: Cells,
    resets: Flags,
    noise: Floats,
    process: Floats,
    first: int,
    tape: Tape,
) -> int:
    """Go on from node `first`. Returns the node at which it paused, or -1 if the trajectory blew up."""
    states = len(cursor.state)
    pause = cursor.control[STEPS] + 2 * CHUNK_STEPS / (states + states**3 / 200)
    for node in range(first, len(cells.times)):
        if cursor.control[STEPS] > pause:
            return node
        offsets = tape.offsets[min(node, len(tape.offsets) - 1)]
        if node:
            start, stop, transition = cells.times[node - 1], cells.times[node], tape.transitions[node]
            for row in range(states):
                if plant.counted[row] and resets[node - 1]:
                    cursor.state[row] = 0
            if not _cross(plant, lanes, cursor, offsets, start, stop, transition):
                return -1
            for row in range(states):
                for other in range(states if plant.counted[row] and resets[node - 1] else 0):
                    transition[other, row] = 0
            if len(cursor.covariance):
                _grow(plant, cursor, transition, process, stop - start)
        if len(tape.defects):
            _note_defects(plant, cursor, node, tape)
        for row in range(states):
            tape.path[node, row] = cursor.state[row]
        if cells.starts[node + 1] > cells.starts[node]:
            _read(plant, lanes, cursor, offsets, cells, node, tape)
            if len(cursor.covariance):
                _absorb(plant, cursor, cells, node, noise, tape)
    return len(cells.times)
