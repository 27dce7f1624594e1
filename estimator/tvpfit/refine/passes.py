"""Compiled linear passes over what a sweep recorded. None of them integrates."""

import math

from tvpfit.arrays import Floats
from tvpfit.compiled import inlined, kernel
from tvpfit.problem.record import Cells
from tvpfit.refine.sweep import Tape


@inlined
def _add_multiple(out: Floats, factor: float, values: Floats) -> None:
    for index in range(len(out) if factor else 0):
        out[index] += factor * values[index]


@inlined
def _clear(out: Floats) -> None:
    for index in range(len(out)):
        out[index] = 0


@kernel
def respond(
    tape: Tape,
    cells: Cells,
    first: int,
    direction: int,
    slope: int,
    moments: Floats,
    carried: Floats,
    spare: Floats,
    out: Floats,
    column: int,
    snapshots: Floats,
) -> None:
    """How the predicted readings move with some unknowns, over the nodes from `first`, into `out[:, column:]`.

    `moments` (nodes × terms + 1 × unknowns) says how each unknown drives the directions from `direction`, and last
    how it enters an output through `slope`. `carried` (states × unknowns) is the states' own response.
    """
    states, width = carried.shape
    terms = moments.shape[1] - 1
    for node in range(first, first + len(moments)):
        drive, transition = moments[node - first], tape.transitions[node]
        if node:
            for row in range(states):
                _clear(spare[row])
                for other in range(states):
                    _add_multiple(spare[row], transition[row, other], carried[other])
                for term in range(terms):
                    _add_multiple(spare[row], transition[row, direction + term], drive[term])
            for row in range(states):
                for index in range(width):
                    carried[row, index] = spare[row, index]
        for cell in range(cells.starts[node], cells.starts[node + 1]):
            reading, spread = out[cells.slots[cell], column : column + width], tape.spreads[cells.slots[cell]]
            _clear(reading)
            _add_multiple(reading, tape.slopes[cell, slope] / spread, drive[terms])
            for row in range(states):
                _add_multiple(reading, tape.slopes[cell, row] / spread, carried[row])
            for row in range(states if len(tape.gains) else 0):
                _add_multiple(carried[row], -tape.gains[cell, row] * spread, reading)
        for row in range(states if tape.kept[node] >= 0 else 0):
            for index in range(width):
                snapshots[tape.kept[node], row, column + index] = carried[row, index]


@inlined
def _multiply(out: Floats, left: Floats, right: Floats) -> None:
    """out = leftᵀ right, over the square part of `left`."""
    for row in range(len(out)):
        _clear(out[row])
        for other in range(len(out)):
            _add_multiple(out[row], left[other, row], right[other])


@kernel
def smooth(tape: Tape, cells: Cells, rows: Floats, pulls: Floats, weights: Floats, work: Floats) -> None:
    """The backward pass of Bryson and Frazier, for each column of `rows` as innovations.

    At a kept node the smoothed state is the filtered one + P × pull, with covariance P − P × weight × P.
    `work` is zero, of shape 5 × states × max(states, columns).
    """
    states, width = pulls.shape[1], pulls.shape[2]
    pull, moved = work[0, :, :width], work[1, :, :width]
    weight, half, step = work[2, :, :states], work[3, :, :states], work[4, :, :states]
    for node in range(len(cells.times) - 1, -1, -1):
        for row in range(states if tape.kept[node] >= 0 else 0):
            _add_multiple(pulls[tape.kept[node], row], 1.0, pull[row])
            _add_multiple(weights[tape.kept[node], row], 1.0, weight[row])
        # Each cell, then the transition, is a linear step that pull and weight go back through.
        for cell in range(cells.starts[node + 1] - 1, cells.starts[node] - 2, -1):
            reading = cell >= cells.starts[node]
            for row in range(states):
                for other in range(states):
                    if reading:
                        step[row, other] = (row == other) - tape.gains[cell, row] * tape.slopes[cell, other]
                    else:
                        step[row, other] = tape.transitions[node, row, other]
            _multiply(moved, step, pull)
            pull, moved = moved, pull
            _multiply(half, weight, step)
            _multiply(weight, step, half)
            for row in range(states if reading else 0):
                spread = tape.spreads[cells.slots[cell]]
                _add_multiple(pull[row], tape.slopes[cell, row] / spread, rows[cells.slots[cell]])
                _add_multiple(weight[row], tape.slopes[cell, row] / spread**2, tape.slopes[cell])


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


@kernel
def whiten(rows: Floats, times: Floats, drift: float, memory: float, level: Floats, out: Floats) -> float:
    """Remove the correlation from rows whose errors are unit white noise plus a drift, by a scalar Kalman filter.

    The drift has sd `drift` and forgets itself over `memory`. Returns the sum of the log sds that were divided out.
    """
    variance, total = drift**2, 0.0
    _clear(level)
    for row in range(len(rows)):
        kept = math.exp((times[row - 1] - times[row]) / memory) if row else 1.0
        variance = kept**2 * variance + (1 - kept**2) * drift**2
        gain, spread = variance / (variance + 1), math.sqrt(variance + 1)
        for index in range(len(level)):
            surprise = rows[row, index] - kept * level[index]
            level[index] = kept * level[index] + gain * surprise
            out[row, index] = surprise / spread
        variance = gain
        total += math.log(spread)
    return total
