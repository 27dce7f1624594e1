"""One trajectory through the record, and the linear model about it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.basis.walk import TO_LEGENDRE, Intervals, Walk
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.priors import link_slopes, natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Cells
from tvpfit.progress import Progress
from tvpfit.refine.readings import Readings, readings_of
from tvpfit.refine.sweep import Cursor, Tape, sweep
from tvpfit.solve.integrate import EVER_STIFF, STEPS, new_controls

_NUMBERS_AT_ONCE = 2**20
_MOST_ADDED_NODES = 20_000


def node_batches(nodes: int, numbers_each: int) -> list[slice]:
    size = max(_NUMBERS_AT_ONCE // max(numbers_each, 1), 1)
    return [slice(first, min(first + size, nodes)) for first in range(0, nodes, size)]


@dataclass(frozen=True)
class Track:
    """What a sweep of `problem` at `point` recorded."""

    problem: Problem
    point: Floats
    cells: Cells
    tape: Tape
    steps: float
    stiff: bool
    start_slopes: Floats  # states × the estimated initial states
    _intervals: dict[float | None, Intervals] = field(default_factory=dict)

    @cached_property
    def cell_nodes(self) -> Ints:
        return np.repeat(np.arange(len(self.cells.times)), np.diff(self.cells.starts))

    @cached_property
    def readings(self) -> Readings:
        record, residuals = self.problem.record, np.empty(len(self.tape.residuals))
        residuals[self.cells.slots] = self.tape.residuals
        names = {name for index in record.special for name in record.measurements[index].names()}
        rows, states = np.searchsorted(self.cells.times, record.times), self.problem.system.states
        seen = {name: self.tape.path[rows, row] for row, name in enumerate(states) if name in names}
        for index, (name, series) in enumerate(record.columns.items()):
            if name in names and name not in seen:
                means = record.readings(index) - residuals[record.blocks[index]]
                seen[name] = np.interp(
                    record.times, series.times, np.exp(means) if self.cells.relative[index] else means
                )
        return readings_of(self.problem, self.point, residuals, seen)

    @cached_property
    def residuals(self) -> Floats:
        """By cell."""
        return self.readings.residuals[self.cells.slots] if self.problem.record.special else self.tape.residuals

    def effects(self, curve: int) -> tuple[Floats, Floats]:
        """Of a curve: its Legendre coefficients' on the states (nodes × states × 3), and its value's on each cell."""
        first = len(self.problem.system.states) + len(self.problem.constants)
        return self.tape.transitions[:, :, first + 3 * curve :][:, :, :3], self.tape.slopes[:, first + curve]

    @cached_property
    def value_effects(self) -> list[Floats]:
        """By curve: the effects on the states of its values at the start, middle and end of each interval."""
        return [self.effects(index)[0] @ TO_LEGENDRE for index in range(len(self.problem.curves))]

    def intervals(self, walk: Walk) -> Intervals:
        if walk.onset not in self._intervals:
            self._intervals[walk.onset] = walk.intervals(self.cells.times)
        return self._intervals[walk.onset]

    def bounds(self, nodes: slice) -> tuple[Floats, Floats]:
        """Where the intervals that end at these nodes start and stop."""
        times = self.cells.times
        return times[np.maximum(np.arange(nodes.start, nodes.stop) - 1, 0)], times[nodes]

    @cached_property
    def curves(self) -> Floats:
        """The curves that were swept, walks and all: nodes × curves × 4 moments."""
        problem, values = self.problem, natural(self.problem.links, self.point)
        moments = np.zeros((len(self.cells.times), len(problem.curves), 4)) + self.tape.offsets
        for index, (curve, place) in enumerate(zip(problem.curves, problem.places, strict=True)):
            for nodes in node_batches(len(moments), 4 * len(curve.scalars)):
                design = curve.basis.moments(*self.bounds(nodes), values[place])[:, :, : curve.basis.size]
                moments[nodes, index] += design @ values[problem.coefficients(index)]
        return moments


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


def _magnitudes(problem: Problem, values: Floats, offsets: Floats) -> Floats:
    """For constants and curves; the sweep sizes those of the states as it goes."""
    widths = link_slopes(problem.links, problem.centre) * [each.sd for each in problem.scalars]
    constants = np.maximum(np.abs(values), 1e-3 * widths)[problem.constant_places]
    curves = [
        1.0
        if curve.name in problem.system.positive
        else np.abs(values[problem.coefficients(index)]).max()
        + np.abs(offsets[:, index, 3]).max()
        + 0.01 * curve.level.swing
        for index, curve in enumerate(problem.curves)
    ]
    return np.concatenate([problem.sizes, constants, np.repeat(curves, 3)])


def _start(problem: Problem, values: Floats, tape: Tape, nudges: Floats) -> tuple[Floats, Floats]:
    """The first state, and its slopes by the initial states. Those by constants and curves go onto the tape."""
    system, states = problem.system, len(problem.system.states)
    parts = problem.start_parts(values[:, None], {index: tape.offsets[0, index, 3:] for index in problem.walks})
    rows = [system.states.index(name) for name in problem.initial]
    slopes = np.eye(states)[:, rows] / np.where(system.logged[rows], parts[0][:, 0].clip(1e-300), 1)
    if not problem.start:
        first = problem.started(*parts)
    else:
        directions = (
            np.concatenate(
                [np.arange(len(problem.constants)), len(problem.constants) + 3 * np.arange(len(problem.curves))]
            )
            + states
        )
        # A rest is found only to the integrator's tolerance, which a small step would magnify.
        steps = nudges[directions] * (100 if problem.start.rest and not system.switches_on_state else 1)
        nudged = np.vstack(parts[1:]) + np.column_stack([0 * steps, np.diag(steps)])
        each = problem.started(parts[0].repeat(nudged.shape[1], axis=1), *np.split(nudged, [len(problem.constants)]))
        first, tape.transitions[0][:, directions] = each[:, :1], (each[:, 1:] - each[:, :1]) / steps
    return problem.natural_states(first)[:, 0].copy(), slopes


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
    """Sweep the record at `point`, with nodes at the `report` times too. None if the trajectory blows up."""
    system, record, values = problem.system, problem.record, natural(problem.links, point)
    times = _nodes(problem, values, finest)
    times = times if report is None else np.union1d(times, report)
    cells = record.cells if times is record.times else record.on_nodes(times)
    resets: Flags = np.isin(times, record.times) if system.counters else np.zeros(len(times), dtype=bool)
    states, count, process = len(system.states), len(cells.values), problem.noise.total_process
    # Where a state crosses a discontinuity, the lanes must cross it at times that the integrator can tell apart.
    nudge = 2e-3 if system.switches_on_state else 1e-6
    offsets = np.zeros((len(times) if problem.walks else 1, len(problem.curves), 4))
    for index, walk in problem.walks.items():
        offsets[:, index] = walk.path.on(times).moments() if walk.path else 0
    nudges = nudge * _magnitudes(problem, values, offsets)
    reference = np.full((len(times) if problem.reference else 0, states), np.nan)
    if problem.reference:
        _, ours, theirs = np.intersect1d(times, problem.reference.times, assume_unique=True, return_indices=True)
        reference[ours] = problem.reference.values[theirs]
    filters = process.any() and not problem.reference
    tape = Tape(
        reference=reference,
        offsets=offsets,
        transitions=np.zeros((len(times), states, len(nudges))),
        slopes=np.empty((count, len(nudges) - 2 * len(problem.curves))),
        residuals=np.empty(count),
        path=np.empty((len(times), states)),
        defects=np.empty((len(times) if filters or problem.reference else 0, states)),
    )
    first, start_slopes = _start(problem, values, tape, nudges)
    if not np.isfinite(first.sum() + tape.transitions[0].sum()):
        return None
    cursor = Cursor(
        state=first,
        covariance=np.zeros((states if filters else 0, states)),
        control=new_controls(1)[0],
        constant_rows=problem.links.rows[problem.constant_places],
        nudge=nudge,
        nudges=nudges,
        shift=np.zeros(states),
        product=np.empty((states, states)),
    )
    plant, lanes, node = problem.plant(sweep_tolerance(problem)), problem.lanes(point), 0
    noise = rough_sds(problem) if filters else np.empty(0)
    while node < len(times):
        node = sweep(plant, lanes, cursor, cells, resets, noise, process, node, tape)
        progress.tick()
        if node < 0 or cursor.control[STEPS] > most_steps:
            return None
    if not np.isfinite(tape.residuals @ tape.residuals + tape.slopes.sum() + tape.defects.sum()):
        return None
    return Track(problem, point, cells, tape, cursor.control[STEPS], bool(cursor.control[EVER_STIFF]), start_slopes)
