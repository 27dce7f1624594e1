"""One trajectory through the record, and how its residuals answer to each unknown."""

from dataclasses import dataclass

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.basis.base import Basis
from tvpfit.problem.priors import link_slopes, natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Cells
from tvpfit.progress import Progress
from tvpfit.refine.passes import respond
from tvpfit.refine.sweep import Cursor, Tape, sweep
from tvpfit.solve.integrate import EVER_STIFF, STEPS, new_controls

_NUMBERS_AT_ONCE = 2**20
_MOST_ADDED_NODES = 20_000


@dataclass(frozen=True)
class Track:
    """What a sweep recorded."""

    problem: Problem
    cells: Cells
    tape: Tape
    steps: float
    stiff: bool

    def add_response(
        self, out: Floats, column: int, curve: int, basis: Basis, parameters: Floats, snapshots: Floats | None = None
    ) -> None:
        """Write the readings' derivatives by the parameters of `basis`, standing in for a curve, from `column` on."""
        problem, times, width = self.problem, self.cells.times, len(parameters)
        states = len(problem.system.states)
        first_curve, carried = states + len(problem.constants), np.zeros((states, width))
        batch = max(_NUMBERS_AT_ONCE // (4 * width), 1)
        for first in range(0, len(times), batch):
            nodes = np.arange(first, min(first + batch, len(times)))
            moments = np.ascontiguousarray(basis.moments(times[np.maximum(nodes - 1, 0)], times[nodes], parameters))
            self._respond(first, first_curve + 3 * curve, first_curve + curve, moments, carried, out, column, snapshots)

    def _respond(
        self,
        first: int,
        direction: int,
        slope: int,
        moments: Floats,
        carried: Floats,
        out: Floats,
        column: int,
        snapshots: Floats | None,
    ) -> None:
        kept = np.empty((0, 0, 0)) if snapshots is None else snapshots
        respond(self.tape, self.cells, first, direction, slope, moments, carried, carried.copy(), out, column, kept)

    def rows(self, point: Floats, snapshots: Floats | None = None) -> Floats:
        """Slots × (unknowns + 1): the derivatives of the standardised readings, then the innovations."""
        problem, nodes = self.problem, len(self.cells.times)
        system, values = problem.system, natural(problem.links, point)
        rows = np.empty((len(self.cells.values), len(point) + 1))
        carried = np.zeros((len(system.states), len(problem.initial)))
        for column, row in enumerate(map(system.states.index, problem.initial)):
            carried[row, column] = 1 / max(values[column], 1e-300) if system.logged[row] else 1
        if problem.initial:
            self._respond(0, 0, 0, np.zeros((nodes, 1, len(problem.initial))), carried, rows, 0, snapshots)
        for index in range(len(problem.constants)):
            direction, carried = len(system.states) + index, np.zeros((len(system.states), 1))
            column = len(problem.initial) + index
            self._respond(0, direction, direction, np.ones((nodes, 2, 1)), carried, rows, column, snapshots)
        for index, (curve, place) in enumerate(zip(problem.curves, problem.places, strict=True)):
            self.add_response(rows, place.start, index, curve.basis, values[place], snapshots)
        if problem.links.kinds.any():
            rows[:, :-1] *= (slopes := link_slopes(problem.links, point))
            if snapshots is not None:
                snapshots *= slopes
        rows[:, -1] = self.tape.innovations
        return rows


def _nodes(problem: Problem, values: Floats, finest: float) -> Floats:
    """The rows' times, with long gaps divided so that every curve is close to a parabola between nodes."""
    record = problem.record
    resolutions = (
        c.basis.resolution(values[p][c.basis.size :]) for c, p in zip(problem.curves, problem.places, strict=True)
    )
    longest = max(
        min(3 * record.spacing, finest, *map(abs, resolutions)), record.span / (_MOST_ADDED_NODES + len(record.times))
    )
    gaps = np.diff(record.times)
    if gaps.max() <= longest:
        return record.times
    parts = np.ceil(gaps / longest).astype(np.int64)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(record.times[:-1], parts) + within * np.repeat(gaps / parts, parts), record.span)


def _magnitudes(problem: Problem, values: Floats) -> Floats:
    """For constants and curves; the sweep sizes those of the states as it goes."""
    widths = link_slopes(problem.links, problem.centre) * [each.sd for each in problem.scalars]
    constants = np.maximum(np.abs(values), 1e-3 * widths)[problem.constant_places]
    curves = [
        1.0
        if curve.name in problem.system.positive
        else np.abs(values[problem.coefficients(index)]).max() + 0.01 * curve.level.swing
        for index, curve in enumerate(problem.curves)
    ]
    return np.concatenate([problem.sizes, constants, np.repeat(curves, 3)])


def sweep_tolerance(problem: Problem) -> float:
    """Errors of integration are shared by many rows, so they have to stay below the noise of a mean."""
    loosest = 1e-4 if problem.noise.inflation.any() else 1e-6
    return min(max(0.01 * problem.noise_share() / len(problem.record.times) ** 0.5, 1e-10), loosest)


def follow(
    problem: Problem,
    point: Floats,
    progress: Progress,
    *,
    report: Floats | None = None,
    finest: float = np.inf,
    most_steps: float = np.inf,
) -> Track | None:
    """Sweep the record at `point`, keeping covariances at the `report` times. None if the trajectory blows up."""
    system, record, values = problem.system, problem.record, natural(problem.links, point)
    times = _nodes(problem, values, finest)
    times = times if report is None else np.union1d(times, report)
    cells = record.cells if times is record.times else record.on_nodes(times)
    kept = np.full(len(times), -1)
    if report is not None:
        kept[np.searchsorted(times, report)] = np.arange(len(report))
    resets: Flags = np.isin(times, record.times) if system.counters else np.zeros(len(times), dtype=bool)
    states, count, process = len(system.states), len(cells.values), problem.noise.total_process
    # Where a state crosses a discontinuity, the lanes must cross it at times that the integrator can tell apart.
    nudge = 2e-3 if system.switches_on_state else 1e-6
    nudges = nudge * _magnitudes(problem, values)
    reference = np.full((len(times) if problem.reference else 0, states), np.nan)
    if problem.reference:
        reference[np.searchsorted(times, problem.reference.times)] = problem.reference.values
    tape = Tape(
        reference=reference,
        transitions=np.zeros((len(times), states, len(nudges))),
        slopes=np.empty((count, len(nudges) - 2 * len(problem.curves))),
        gains=np.empty((count if process.any() else 0, states)),
        innovations=np.empty(count),
        spreads=np.empty(count),
        path=np.empty((len(times), states)),
        kept=kept,
        covariances=np.empty((0 if report is None else len(report), states, states)),
    )
    cursor = Cursor(
        state=problem.natural_states(problem.starting_states(point[:, None]))[:, 0].copy(),
        covariance=np.zeros((states, states)),
        control=new_controls(1)[0],
        constant_rows=problem.links.rows[problem.constant_places],
        nudge=nudge,
        nudges=nudges,
        shift=np.zeros(states),
        product=np.empty((states, states)),
    )
    plant, lanes, node = problem.plant(sweep_tolerance(problem)), problem.lanes(point), 0
    while node < len(times):
        node = sweep(plant, lanes, cursor, cells, resets, problem.noise.observation, process, node, tape)
        progress.tick()
        if node < 0 or cursor.control[STEPS] > most_steps:
            return None
    if not np.isfinite(tape.innovations @ tape.innovations + tape.slopes.sum()):
        return None
    return Track(problem, cells, tape, cursor.control[STEPS], bool(cursor.control[EVER_STIFF]))
