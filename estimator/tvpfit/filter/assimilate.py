"""The compiled loop of the ensemble Kalman filter: Algorithm 1 of Fitzpatrick, Folino and Arnold.

The ensemble is one matrix, with the states above the unknowns and a column for each member.
"""

import math
from typing import NamedTuple

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.compiled import inlined, kernel
from tvpfit.noise.log_normal import log_reading
from tvpfit.noise.wrapped import unwrapped
from tvpfit.problem.record import Cells
from tvpfit.solve.ensemble import CHUNK_STEPS, Links, disturb, move, observe, reset_counters
from tvpfit.solve.plant import Lanes, Plant, copy_rows, lay_probes

# The entries of Log.counts: the next node, grid point and row of random draws; the members replaced, and of
# those the ones that had merely died out or run ahead of the rest; failure.
NODE, POINT, DRAW, LOST, STRAYED, FAILED = range(6)
# A member this many sds from all the others is on its way to infinity.
_ASTRAY = 50.0


class Log(NamedTuple):
    """What the filter writes down. Moments are pairs of mean and sd."""

    counts: Ints
    stride: int  # history is kept for every so many nodes, and the last
    history: Floats  # kept nodes × quantities × 2; with walks, every curve follows the ensemble's rows
    grid: Floats
    running: Floats  # grid × observables × 2; likewise
    innovations: Floats  # by cell, in units of `spreads`
    spreads: Floats


class Scratch(NamedTuple):
    seen: Floats  # observables × members
    predicted: Floats  # columns × members
    surprises: Floats
    factor: Floats  # one for each column
    ahead: Floats  # states × members
    walks: Floats  # their rows × members
    controls: Floats


@inlined
def _total(values: Floats) -> float:
    total = 0.0
    for member in range(len(values)):
        total += values[member]
    return total


@inlined
def _moments(rows: Floats, out: Floats) -> None:
    """Over the members that are finite."""
    for row in range(len(rows)):
        values = rows[row]
        shift = rows[row, 0]
        count = len(values)
        total = 0.0
        squares = 0.0
        for member in range(count):
            total = total + (values[member] - shift)
            squares = squares + (values[member] - shift) ** 2
        if not squares < 1e300:
            count = 0
            total = 0.0
            squares = 0.0
            for value in values:
                if abs(value) < 1e150:
                    shift = shift if count else value
                    count = count + 1
                    total = total + (value - shift)
                    squares = squares + (value - shift) ** 2
        out[row, 0] = shift + total / count if count else math.nan
        out[row, 1] = math.sqrt(max(squares - total * total / max(count, 1), 0) / max(count - 1, 1))


@inlined
def _mark_astray(values: Floats, lost: Floats, counts: Ints, bounded: bool, least: float) -> bool:
    """Write NaN into `lost` for members whose value is not finite, or would swamp the covariance."""
    members = len(values)
    mean = _total(values) / members
    squares = 0.0
    for member in range(members):
        squares += (values[member] - mean) ** 2
    # One member at distance D from the rest, whose sd is s, holds this share of the squares when D = _ASTRAY × s.
    limit = squares * (members - 1) / members * _ASTRAY**2 / (_ASTRAY**2 + members) if members >= 20 else math.inf
    broken = not squares < 1e300
    count = 0
    limit = max(limit, least * least)
    for member in range(members):
        count += (values[member] - mean) ** 2 > limit
    for member in range(members if broken or count else 0):
        if not abs(values[member]) < 1e140 if broken else (values[member] - mean) ** 2 > limit:
            lost[member] = math.nan
    counts[STRAYED] += count if bounded and not broken else 0
    return broken or count > 0


@inlined
def _replace_lost(ensemble: Floats, counts: Ints) -> None:
    """Each lost member becomes a copy of a survivor; perturbed observations part the twins again."""
    members = ensemble.shape[1]
    marks = ensemble[0]
    lost = 0
    for member in range(members):
        lost += marks[member] != marks[member]
    counts[LOST] += lost
    if members - lost < 2:
        counts[FAILED] = 1
        return
    donor = counts[LOST] % members
    for member in range(members):
        if marks[member] != marks[member]:
            donor = (donor + 1) % members
            while marks[donor] != marks[donor]:
                donor = (donor + 1) % members
            for row in range(len(ensemble)):
                ensemble[row, member] = ensemble[row, donor]


@inlined
def _cull(plant: Plant, ensemble: Floats, counts: Ints) -> None:
    for row in range(len(plant.counted)):
        # The first member to switch on is far from the rest too, but not far for its state.
        bounded = plant.logged[row] or plant.counted[row]
        least = 5.0 if plant.logged[row] else 10 * plant.sizes[row]
        for _ in range(8):
            if counts[FAILED] or not _mark_astray(ensemble[row], ensemble[0], counts, bounded, least):
                break
            _replace_lost(ensemble, counts)


@inlined
def _predict(cells: Cells, first: int, count: int, seen: Floats, predicted: Floats, lost: Floats) -> bool:
    """Each member's reading of some cells. Returns whether all are finite; the others are marked in `lost`."""
    sound = True
    for index in range(count):
        column = cells.columns[first + index]
        out = predicted[index]
        source = seen[cells.observables[column]]
        for member in range(len(out)):
            out[member] = source[member]
        for member in range(len(out) if cells.relative[column] else 0):
            out[member] = log_reading(out[member], cells.values[first + index])
        for member in range(0 if abs(_total(out)) < 1e140 else len(out)):
            if not abs(out[member]) < 1e140:
                lost[member] = math.nan
                sound = False
    return sound


@inlined
def _update(
    ensemble: Floats, cells: Cells, first: int, count: int, noise: Floats, draws: Floats, log: Log, scratch: Scratch
) -> None:
    """z += K (y + w − G(z)), with K = cov(z, G) S⁻¹ and S = cov(G, G) + D = L Lᵀ.

    The anomalies of G and the surprises are both multiplied by L⁻¹, which leaves K as plain covariances.
    """
    members = ensemble.shape[1]
    anomalies = scratch.predicted
    surprises = scratch.surprises
    factor = scratch.factor
    for i in range(count):
        mean = _total(anomalies[i]) / members
        sd = noise[first + i]
        value = unwrapped(cells.values[first + i], mean, cells.wraps[cells.columns[first + i]])
        for member in range(members):
            surprises[i, member] = value + sd * draws[i, member] - anomalies[i, member]
            anomalies[i, member] -= mean
        innovation = value - mean
        variance = sd * sd
        for j in range(i + 1):
            # The rows before i are already multiplied by L⁻¹, so their products with row i are L's own entries.
            product = 0.0
            for member in range(members):
                product += anomalies[i, member] * anomalies[j, member]
            factor[j] = product / (members - 1)
        variance += factor[i]
        for j in range(i):
            variance -= factor[j] ** 2
            innovation -= factor[j] * log.innovations[first + j]
            for member in range(members):
                anomalies[i, member] -= factor[j] * anomalies[j, member]
                surprises[i, member] -= factor[j] * surprises[j, member]
        spread = math.sqrt(max(variance, sd * sd, 1e-14 * factor[i]))
        log.innovations[first + i] = innovation / spread
        log.spreads[first + i] = spread
        for member in range(members):
            anomalies[i, member] /= spread
            surprises[i, member] /= spread
    for row in range(len(ensemble)):
        values = ensemble[row]
        shift = ensemble[row, 0]
        # Two cells at a time, which halves the passes over the ensemble.
        for i in range(0, count, 2):
            j = min(i + 1, count - 1)
            one = 0.0
            two = 0.0
            for member in range(members):
                one += (values[member] - shift) * anomalies[i, member]
                two += (values[member] - shift) * anomalies[j, member]
            factor[i] = one / (members - 1)
            factor[j] = two / (members - 1)
        for i in range(0, count, 2):
            j = min(i + 1, count - 1)
            one = factor[i]
            two = factor[j] if j > i else 0.0
            for member in range(members):
                values[member] += one * surprises[i, member] + two * surprises[j, member]


@inlined
def _report(
    plant: Plant, lanes: Lanes, links: Links, ensemble: Floats, time: float, until: float, log: Log, scratch: Scratch
) -> None:
    """The running estimate at the grid points before `until`. It moves a copy, so the grid never alters the fit."""
    counts = log.counts
    states = len(scratch.ahead)
    if counts[POINT] < len(log.grid) and log.grid[counts[POINT]] < until:
        copy_rows(scratch.ahead, ensemble[:states], ensemble.shape[1])
    while counts[POINT] < len(log.grid) and log.grid[counts[POINT]] < until:
        point = log.grid[counts[POINT]]
        if point > time:
            move(plant, lanes, links, scratch.ahead, ensemble[states:], time, point, scratch.controls)
        time = point
        observe(plant, lanes, links, scratch.ahead, ensemble[states:], time, scratch.seen)
        _moments(scratch.seen, log.running[counts[POINT]])
        counts[POINT] += 1


@inlined
def _stride(ensemble: Floats, move: Floats, draws: Floats, before: Floats) -> int:
    """Draw the walks, which are the last rows, over one interval. Returns how many rows of `draws` that took."""
    rows, members = before.shape
    walks = ensemble[len(ensemble) - rows :]
    copy_rows(before, walks, members)
    for row in range(rows):
        for member in range(members):
            walks[row, member] = 0
        for other in range(rows):
            for member in range(members if move[row, other] != 0 else 0):
                walks[row, member] += move[row, other] * before[other, member]
        for other in range(rows, move.shape[1]):
            for member in range(members if move[row, other] != 0 else 0):
                walks[row, member] += move[row, other] * draws[other - rows, member]
    return int(move.shape[1] - rows)


@kernel
def assimilate(
    plant: Plant,
    lanes: Lanes,
    links: Links,
    cells: Cells,
    restarts: Flags,
    noise: Floats,
    process: Floats,
    ensemble: Floats,
    controls: Floats,
    draws: Floats,
    moves: Floats,
    stop: int,
    log: Log,
    scratch: Scratch,
) -> None:
    """Filter the nodes up to `stop`, or fewer if that is much work. `noise` is by cell.

    `draws` are standard normal.

    `moves` are the walks', up to that for the node before `stop`.
    """
    counts = log.counts
    work = 0.0
    states = ensemble[: len(plant.counted)]
    unknowns = ensemble[len(plant.counted) :]
    while counts[NODE] < stop and work < CHUNK_STEPS:
        node = counts[NODE]
        time = cells.times[node]
        if node:
            before = cells.times[node - 1]
            reset_counters(restarts[node - 1], states)
            if len(moves):
                counts[DRAW] += _stride(ensemble, moves[node - stop], draws[counts[DRAW] :], scratch.walks)
                lay_probes(lanes, before, time)
            copy_rows(scratch.controls, controls, controls.shape[1])
            _report(plant, lanes, links, ensemble, before, time, log, scratch)
            work += move(plant, lanes, links, states, unknowns, before, time, controls)
            counts[DRAW] += disturb(plant, states, process, time - before, draws[counts[DRAW] :])
            _cull(plant, ensemble, counts)
        for first in range(cells.starts[node], cells.starts[node + 1], len(cells.observables)):
            count = min(len(cells.observables), cells.starts[node + 1] - first)
            while not counts[FAILED]:
                observe(plant, lanes, links, states, unknowns, time, scratch.seen)
                if _predict(cells, first, count, scratch.seen, scratch.predicted, ensemble[0]):
                    _update(ensemble, cells, first, count, noise, draws[counts[DRAW] :], log, scratch)
                    break
                _replace_lost(ensemble, counts)
            counts[DRAW] += count
        if counts[FAILED]:
            return
        if node % log.stride == 0 or node == len(cells.times) - 1:
            moments = log.history[(node + log.stride - 1) // log.stride]
            _moments(ensemble, moments)
            if len(moves):
                observe(plant, lanes, links, states, unknowns, time, scratch.seen)
                _moments(scratch.seen[len(lanes.seen) :], moments[len(ensemble) :])
        _report(plant, lanes, links, ensemble, time, time + max(abs(time) * 3e-16, 1e-300), log, scratch)
        counts[NODE] += 1
