"""The model of one run, linearised about a trajectory. This is the only place where inference integrates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from tvpfit.arrays import Floats, Ints, batches
from tvpfit.basis.matern import TO_LEGENDRE, Discretisation, Intervals, Matern, Path
from tvpfit.inference.dynamics import LEAST_REDUCED, Dynamics, observable_part
from tvpfit.inference.kalman import log_amplification
from tvpfit.inference.sensitivities import BLEW_UP, Cursor, Sensitivities, integrate_sensitivities
from tvpfit.model.system import System
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.record import Cells, Series
from tvpfit.progress import Progress
from tvpfit.solve.integrate import EVER_STIFF, STEPS, new_controls
from tvpfit.solve.plant import MOST_STEPS

# Long gaps between rows are divided, but into no more nodes than this in all.
_MOST_ADDED_NODES = 20_000
# The relative step of a finite difference. Where a state crosses a discontinuity, the lanes have to cross it at times
# that the integrator can tell apart.
_STEP = 1e-6
_STEP_AT_SWITCHES = 2e-3
# A system is unstable if small errors grow a thousandfold: no single trajectory can then be held to a real record.
_UNSTABLE_GROWTH = math.log(1e3)
# An implicit step costs about as much as this many explicit ones.
_IMPLICIT_STEP = 3
# With fewer states, a lane for each costs less than a matrix exponential does.
_LEAST_FOR_EXPONENTIALS = 16


class Trajectory(NamedTuple):
    """Where a run is linearised."""

    point: Floats  # the unknowns, in working coordinates
    # With random states, the states that the intervals start from, and the path of each curve's Gaussian process.
    states: Series | None = None
    paths: Mapping[int, Path] = {}
    # A typical value of each state, below which the integrator's error is absolute. Default: the run's guess.
    sizes: Floats | None = None


class Effort(NamedTuple):
    """How hard to integrate."""

    longest_interval: float = math.inf  # between nodes
    least_tolerance: float = 1e-10
    most_steps: float = math.inf


@dataclass(frozen=True)
class Linearisation:
    hypothesis: Hypothesis
    point: Floats
    cells: Cells
    sensitivities: Sensitivities
    initial_derivatives: Floats  # of the first states by the estimated initial states
    steps: float  # that the integrator took
    stiff: bool
    effort: Effort
    progress: Progress
    _intervals: dict[float | None, Intervals] = field(default_factory=dict)
    _discretisations: dict[tuple[object, ...], Discretisation] = field(default_factory=dict)

    @property
    def nodes(self) -> Floats:
        return self.cells.times

    @cached_property
    def cell_nodes(self) -> Ints:
        return np.repeat(np.arange(len(self.nodes)), np.diff(self.cells.starts))

    @cached_property
    def residuals(self) -> Floats:
        """By slot: each reading less the model's value, on the scale of its noise."""
        by_slot = np.empty(len(self.cells.slots))
        by_slot[self.cells.slots] = self.sensitivities.residuals
        return by_slot

    @cached_property
    def predictions(self) -> Floats:
        """By slot: the model's value, on the scale of the noise."""
        values = np.empty(len(self.cells.slots))
        values[self.cells.slots] = self.cells.values
        return values - self.residuals

    @cached_property
    def working_states(self) -> Floats:
        """Nodes × states."""
        return self.hypothesis.run.working_states(self.sensitivities.states.T).T

    @cached_property
    def sizes(self) -> Floats:
        """The root mean square of each state, which replaces the run's first guess at its size."""
        sizes = np.sqrt(np.mean(self.sensitivities.states**2, axis=0))
        usable = (sizes > 1e-100) & (sizes < 1e100) & ~self.hypothesis.system.logged
        return np.where(usable, sizes, self.hypothesis.run.sizes)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.sensitivities.transitions, self.sensitivities.measurements)

    @cached_property
    def observable_dynamics(self) -> Dynamics:
        """Where errors grow, the growing ones would hide all others in the Gramian."""
        if self.dynamics.states < LEAST_REDUCED or self.errors_grow():
            return self.dynamics
        return observable_part(self.dynamics, self.cells.starts, rough_sds(self.hypothesis))

    def curve_effects(self, curve: int) -> tuple[Floats, Floats]:
        """Of a curve's Legendre coefficients on the states (nodes × states × 3), and of its value on each cell."""
        first = len(self.hypothesis.system.states) + len(self.hypothesis.run.constants)
        on_states = self.sensitivities.transitions[:, :, first + 3 * curve : first + 3 * curve + 3]
        return on_states, self.sensitivities.measurements[:, first + curve]

    @cached_property
    def value_effects(self) -> list[Floats]:
        """By curve: the effects on the states of its values at the start, middle and end of each interval."""
        return [self.curve_effects(index)[0] @ TO_LEGENDRE for index in range(len(self.hypothesis.curves))]

    def discretised(self, process: Matern) -> tuple[Intervals, Discretisation]:
        """A process on these nodes. The last few are remembered, since most trials change only an sd."""
        if process.onset not in self._intervals:
            self._intervals[process.onset] = process.intervals(self.nodes)
        intervals = self._intervals[process.onset]
        key = (type(process), process.order, process.timescale, process.onset)
        if key not in self._discretisations:
            if len(self._discretisations) > 2 * len(self.hypothesis.curves):
                self._discretisations.clear()
            self._discretisations[key] = process.discretised(intervals)
        return intervals, self._discretisations[key]

    def interval_ends(self, nodes: slice) -> tuple[Floats, Floats]:
        """Where the intervals that end at these nodes start and stop."""
        previous = np.maximum(np.arange(nodes.start, nodes.stop) - 1, 0)
        return self.nodes[previous], self.nodes[nodes]

    @cached_property
    def curve_moments(self) -> Floats:
        """The curves that were integrated, with their Gaussian processes: nodes × curves × 4."""
        unknowns = self.hypothesis.unknowns
        values = unknowns.natural(self.point)
        moments = np.zeros((len(self.nodes), len(unknowns.curves), 4)) + self.sensitivities.offsets
        for index, curve in enumerate(unknowns.curves):
            for nodes in batches(len(self.nodes), 4 * len(curve.scalars)):
                design = curve.basis.moments(*self.interval_ends(nodes), values[unknowns.places[index]])
                moments[nodes, index] += design[:, :, : curve.basis.size] @ values[unknowns.coefficients(index)]
        return moments

    def errors_grow(self) -> bool:
        """Whether small errors in the states grow so much that the linear model needs process noise to stay finite."""
        spreads = np.where(self.hypothesis.system.logged, 1.0, self.hypothesis.run.spreads)
        return self._grows_in(np.tile(spreads, (len(self.nodes), 1)))

    def is_unstable(self) -> bool:
        """Whether errors outgrow the states themselves, as in chaos or under feedback, but not in plain growth."""
        if not self.errors_grow():
            return False
        largest_yet = np.maximum.accumulate(np.abs(self.sensitivities.states), axis=0)
        scales = np.maximum(largest_yet, 1e-9 * self.sizes)
        return self._grows_in(np.where(self.hypothesis.system.logged, 1.0, scales))

    def _grows_in(self, scales: Floats) -> bool:
        vector = np.ones(scales.shape[1])
        return log_amplification(self.sensitivities.transitions, scales, vector, vector.copy()) > _UNSTABLE_GROWTH


def linearise(
    hypothesis: Hypothesis,
    trajectory: Trajectory,
    progress: Progress,
    effort: Effort = Effort(),  # noqa: B008
    further_nodes: Floats | None = None,
) -> Linearisation | None:
    """None if the trajectory blows up, or takes more steps than the `effort` allows."""
    unknowns = hypothesis.unknowns
    record = hypothesis.record
    values = unknowns.natural(trajectory.point)
    sizes = hypothesis.run.sizes if trajectory.sizes is None else trajectory.sizes
    nodes = _nodes(hypothesis, values, effort.longest_interval)
    if len(scattered := hypothesis.run.scattered_times):
        # At a node, each event gets a draw of its own.
        nodes = np.union1d(nodes, scattered[scattered < record.span])
    if further_nodes is not None:
        nodes = np.union1d(nodes, further_nodes)
    cells = record.cells if nodes is record.times else record.on_nodes(nodes)
    restarts = restarts_at(hypothesis, nodes)

    filters = bool(hypothesis.process_noise.any()) and trajectory.states is None
    out = _blank_sensitivities(hypothesis, trajectory, cells, filters)
    relative_step = _STEP_AT_SWITCHES if hypothesis.system.switches_on_state else _STEP
    steps = relative_step * np.concatenate([sizes, _magnitudes(hypothesis, values, out.offsets)])
    first_state, initial_derivatives = _start(hypothesis, values, steps, out)
    if not math.isfinite(first_state.sum() + out.transitions[0].sum()):
        return None

    states = len(first_state)
    known = 0
    if states >= _LEAST_FOR_EXPONENTIALS and hypothesis.system.is_linear and not len(hypothesis.run.changes):
        jacobian = hypothesis.system.constant_jacobian(unknowns.constants_at(trajectory.point))
        if not np.isfinite(jacobian).all():
            return None
        _fill_exponentials(jacobian, np.diff(nodes), out.transitions[1:, :, :states])
        known = states
    cursor = Cursor(
        state=first_state,
        covariance=np.zeros((states if filters else 0, states)),
        correction=np.zeros(states),
        control=new_controls(1)[0],
        constant_rows=unknowns.links.rows[unknowns.constants],
        relative_step=relative_step,
        steps=steps,
        spare=np.empty((states, states)),
        known=known,
    )
    most_steps = min(effort.most_steps, 2_000_000 + 3_000 * len(nodes))
    plant = unknowns.plant._replace(
        tolerance=max(tolerance_of(hypothesis), effort.least_tolerance),
        sizes=sizes,
        most_steps=int(min(most_steps, MOST_STEPS)),
    )
    lanes = unknowns.lanes(values, parabolas=True)
    noise = rough_sds(hypothesis) if filters else np.empty(0)
    process = hypothesis.process_noise
    node = 0
    while node < len(nodes):
        steps_before = cursor.control[STEPS]
        node = integrate_sensitivities(plant, lanes, cursor, cells, restarts, noise, process, node, out)
        stiff = bool(cursor.control[EVER_STIFF])
        lanes_used = len(steps) - known + 1
        progress.tick(integration_work(cursor.control[STEPS] - steps_before, hypothesis.system, lanes_used, stiff))
        if node == BLEW_UP or cursor.control[STEPS] > most_steps:
            return None
    if not math.isfinite(out.residuals @ out.residuals + out.measurements.sum() + out.defects.sum()):
        return None
    taken = cursor.control[STEPS]
    return Linearisation(hypothesis, trajectory.point, cells, out, initial_derivatives, taken, stiff, effort, progress)


def _fill_exponentials(jacobian: Floats, lengths: Floats, transitions: Floats) -> None:
    """A = exp(J h), worked out once for all the intervals whose lengths h agree to ten digits."""
    _, firsts, kinds = np.unique(np.log(lengths).round(10), return_index=True, return_inverse=True)
    for kind, first in enumerate(firsts):
        transitions[kinds == kind] = expm(jacobian * lengths[first])


def integration_work(steps: float, system: System, lanes: int, stiff: bool) -> float:
    """In the units of `Progress.work`, as measured: a step costs as much as if it had forty more lanes."""
    return 200 + steps * system.effort * (lanes + 40) / 100 * (_IMPLICIT_STEP if stiff else 1)


def tolerance_of(hypothesis: Hypothesis) -> float:
    """Errors of integration are shared by many rows, so they have to stay below a hundredth of the noise of a mean."""
    wanted = 0.01 * hypothesis.noise_to_signal() / math.sqrt(len(hypothesis.record.times))
    return min(wanted, 1e-6)


def _nodes(hypothesis: Hypothesis, values: Floats, longest: float) -> Floats:
    """The rows' times, with long gaps divided so that every curve is close to a parabola between nodes."""
    record = hypothesis.record
    if not (hypothesis.curves or hypothesis.process_noise.any()):
        return record.times
    for index, curve in enumerate(hypothesis.curves):
        longest = min(longest, abs(curve.basis.resolution(values[hypothesis.unknowns.shape(index)])))
    longest = min(longest, 3 * record.spacing)
    longest = max(longest, record.span / (_MOST_ADDED_NODES + len(record.times)))
    gaps = np.diff(record.times)
    if gaps.max() <= longest:
        return record.times
    parts = np.ceil(gaps / longest).astype(np.int64)
    part_numbers = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    starts = np.repeat(record.times[:-1], parts) + part_numbers * np.repeat(gaps / parts, parts)
    return np.append(starts, record.span)


def _blank_sensitivities(hypothesis: Hypothesis, trajectory: Trajectory, cells: Cells, filters: bool) -> Sensitivities:
    """With the reference states and the paths filled in."""
    nodes = cells.times
    states = len(hypothesis.system.states)
    curves = len(hypothesis.curves)
    constants = len(hypothesis.run.constants)

    offsets = np.zeros((len(nodes) if hypothesis.processes else 1, curves, 4))
    for index in hypothesis.processes.keys() & trajectory.paths.keys():
        offsets[:, index] = trajectory.paths[index].on(nodes).moments()

    reference = np.empty((0, states))
    if trajectory.states and hypothesis.has_random_states:
        reference = _reference_on(nodes, trajectory.states)

    return Sensitivities(
        reference=reference,
        offsets=offsets,
        transitions=np.zeros((len(nodes), states, states + constants + 3 * curves)),
        measurements=np.empty((len(cells.values), states + constants + curves)),
        residuals=np.empty(len(cells.values)),
        states=np.empty((len(nodes), states)),
        defects=np.empty((len(nodes) if filters or len(reference) else 0, states)),
    )


def _reference_on(nodes: Floats, states: Series) -> Floats:
    if np.array_equal(nodes, states.times):
        return np.ascontiguousarray(states.values)
    reference = np.full((len(nodes), states.values.shape[1]), np.nan)
    _, ours, theirs = np.intersect1d(nodes, states.times, assume_unique=True, return_indices=True)
    reference[ours] = states.values[theirs]
    return reference


def _magnitudes(hypothesis: Hypothesis, values: Floats, offsets: Floats) -> Floats:
    """The sizes of the constants and of each curve's three directions, for their finite differences."""
    unknowns = hypothesis.unknowns
    magnitudes = []
    for value, prior in zip(values[unknowns.constants].tolist(), hypothesis.run.constants.values(), strict=True):
        # A constant that may pass through 0 needs a step that does not vanish there.
        magnitudes.append(max(abs(value), 1e-3 * prior.width_about_zero))
    for index, curve in enumerate(hypothesis.curves):
        size = 1.0
        if curve.name not in hypothesis.system.positive:
            series = np.abs(values[unknowns.coefficients(index)]).max()
            size = series + np.abs(offsets[:, index, 3]).max() + 0.01 * curve.level.swing
        magnitudes += [size] * 3
    return np.array(magnitudes)


def _start(hypothesis: Hypothesis, values: Floats, steps: Floats, out: Sensitivities) -> tuple[Floats, Floats]:
    """The first state, and its derivatives by the estimated initial states.

    Its derivatives by the constants and the curves are recorded as those of the first, empty interval.
    """
    run = hypothesis.run
    unknowns = hypothesis.unknowns
    states = len(run.system.states)
    initial = values[: len(run.initial), None]
    constants = values[unknowns.constants, None]
    process_values = {index: out.offsets[0, index, 3:] for index in hypothesis.processes}
    curves = unknowns.curves_at_origin(values[:, None], process_values)

    rows = [run.system.states.index(name) for name in run.initial]
    derivatives = np.eye(states)[:, rows] / np.where(run.system.logged[rows], initial[:, 0].clip(1e-300), 1)
    if not run.start:
        first = unknowns.states_from(initial, constants, curves)
        return run.natural_states(first)[:, 0].copy(), derivatives

    directions = states + np.append(np.arange(len(constants)), len(constants) + 3 * np.arange(len(curves)))
    own_steps = steps[directions]
    if run.start.rest and not run.system.switches_on_state:
        # A rest is found only to the integrator's tolerance, which a small step would magnify.
        own_steps = 100 * own_steps
    perturbed = np.vstack([constants, curves]) + np.column_stack([np.zeros(len(own_steps)), np.diag(own_steps)])
    initial = initial.repeat(perturbed.shape[1], axis=1)
    firsts = unknowns.states_from(initial, perturbed[: len(constants)], perturbed[len(constants) :])
    out.transitions[0][:, directions] = (firsts[:, 1:] - firsts[:, :1]) / own_steps
    return run.natural_states(firsts)[:, 0].copy(), derivatives
