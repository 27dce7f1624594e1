"""The exact posterior of a fit in which nothing is random but the readings, at many positions at once.

A position here is that of `Coordinates`, followed by the logarithms of the noise levels that are estimated. Those get a
prior that is even in the logarithm, which makes the other unknowns a Student's t.
"""

import math
from collections.abc import Sequence

import numpy as np

from tvpfit.arrays import Floats, batches
from tvpfit.compiled import LANES
from tvpfit.inference.coordinates import Part, coordinates_of
from tvpfit.inference.fit import JointFit
from tvpfit.inference.hyperparameters import Scope, hyperparameters_of
from tvpfit.inference.linearise import integration_work, tolerance_of
from tvpfit.problem.counters import restarts_at
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import column_of
from tvpfit.problem.record import Record
from tvpfit.progress import Progress
from tvpfit.solve.ensemble import trace
from tvpfit.solve.integrate import EVER_STIFF, STEPS, new_controls

# A motion that needs more steps than the first figure, and than the second for each row, is faster than data could
# show.
_MOST_STEPS = 4_000
_STEPS_PER_ROW = 50
# An estimated sd lies within this factor of its best value. Its prior has to end somewhere, or exact data would have
# no posterior.
_LEVEL_REACH = math.log(1e3)
# A sample has errors of its own, so the log likelihood need not be as precise as in a fit.
_COARSER = 10.0


def has_exact_likelihood(fit: JointFit) -> bool:
    """With a prior that is known exactly too, which one with an estimated spread is not."""
    if any(prior.sd for each in fit.hypotheses for prior in each.run.population.values()):
        return False
    return not any(each.needs_kalman_filter or each.held or each.deviations for each in fit.hypotheses)


class ExactPosterior:
    """Under the hypotheses of a fit. Positions are on the last axis."""

    def __init__(self, fit: JointFit, progress: Progress) -> None:
        self.hypotheses = fit.hypotheses
        self.progress = progress
        self.coordinates = coordinates_of(self.hypotheses, [each.mean for each in fit.runs], Part.ALL)
        self._sizes = [each.trajectory.sizes for each in fit.runs]
        levels = self._levels_of(fit)
        self.level_keys = list(levels)
        best = np.array(list(levels.values()))
        self._level_limits = (best - _LEVEL_REACH, best + _LEVEL_REACH)

    @property
    def size(self) -> int:
        return self.coordinates.size + len(self.level_keys)

    @staticmethod
    def _levels_of(fit: JointFit) -> dict[tuple[str, ...], float]:
        noise_alone = Scope(curve="")
        return {each.key: each.value for own in fit.hypotheses for each in hyperparameters_of(own, noise_alone)}

    def normal_approximation(self, fit: JointFit) -> tuple[Floats, Floats]:
        """A fit's mean as a position, and a factor of its covariance."""
        coordinates = self.coordinates
        position = coordinates.position([each.mean for each in fit.runs])
        precisions = 1 + coordinates.bounded * position**2
        information = coordinates.information([each.information for each in fit.runs], precisions).factorised()
        covariance = np.zeros((self.size, self.size))
        covariance[: coordinates.size, : coordinates.size] = information.solve(np.eye(coordinates.size))
        for place, (_, column) in enumerate(self.level_keys, coordinates.size):
            # The logarithm of an sd from ν degrees of freedom has the variance 1/(2ν).
            covariance[place, place] = 1 / (2 * max(fit.pooled_freedom(column), 0.5))
        variances, directions = np.linalg.eigh(covariance)
        factor = directions * np.sqrt(variances.clip(1e-16 * variances.max()))
        return np.append(position, list(self._levels_of(fit).values())), factor

    def points(self, positions: Floats) -> list[Floats]:
        """By run: unknowns × positions."""
        changes = self.coordinates.changes(positions[:, : self.coordinates.size].T)
        return [offset[:, None] + change for offset, change in zip(self.coordinates.offsets, changes, strict=True)]

    def log_density(self, positions: Floats) -> Floats:
        """Likelihood times prior; −∞ where a trajectory cannot be followed."""
        own = positions[:, : self.coordinates.size]
        levels = positions[:, self.coordinates.size :]
        total = -(np.vecdot(own, own) + own.shape[1] * math.log(2 * math.pi)) / 2
        low, high = self._level_limits
        inside = ((low <= levels) & (levels <= high)).all(axis=1) & np.isfinite(total)
        named_levels = dict(zip(self.level_keys, np.exp(levels[inside].T), strict=True))
        for run, points in enumerate(self.points(positions[inside])):
            total[inside] += self._log_likelihoods(run, points, named_levels)
        return np.where(inside & np.isfinite(total), total, -np.inf)

    def scaled_readings(self, positions: Floats) -> Floats:
        """Positions × the readings of all runs: what the model predicts, in rough sds of the noise."""
        finite = np.isfinite(positions).all(axis=1)
        columns = []
        for run, points in enumerate(self.points(positions[finite])):
            hypothesis = self.hypotheses[run]
            seen = self._follow(run, points)
            columns += [_predicted(hypothesis.record, index, seen) / sd for index, sd in enumerate(hypothesis.noise.sd)]
        readings = np.full((len(positions), sum(each.shape[1] for each in columns)), np.nan)
        readings[finite] = np.hstack(columns)
        return readings

    def _log_likelihoods(self, run: int, points: Floats, levels: dict[tuple[str, ...], Floats]) -> Floats:
        hypothesis = self.hypotheses[run]
        record = hypothesis.record
        total = np.zeros(points.shape[1])
        for some in batches(len(total), len(record.times) * len(hypothesis.system.observables) // 4):
            seen = self._follow(run, points[:, some])
            own_levels = {key: values[some, None] for key, values in levels.items()}
            total[some] = log_likelihoods(hypothesis, points[:, some], seen, own_levels)
        return total

    def _follow(self, run: int, points: Floats) -> Floats:
        """Rows × observables × members. The members of a block share their steps."""
        hypothesis = self.hypotheses[run]
        unknowns = hypothesis.unknowns
        times = hypothesis.record.times
        members = points.shape[1]
        sizes = self._sizes[run]
        plant = unknowns.plant._replace(
            tolerance=_COARSER * tolerance_of(hypothesis),
            sizes=hypothesis.run.sizes if sizes is None else sizes,
            most_steps=_MOST_STEPS,
        )
        states = unknowns.starting_states(points)
        controls = new_controls(-(-members // LANES))
        no_noise = np.zeros((2, len(states)))
        arguments = (plant, unknowns.lanes(), unknowns.links, states, np.ascontiguousarray(points), controls, no_noise)
        nothing = np.empty((len(times), 0, members))
        restarts = restarts_at(hypothesis, times)
        seen = np.full((len(times), len(hypothesis.system.observables), members), np.nan)
        done = 0
        while done < len(times) and controls[:, STEPS].min() < _MOST_STEPS + _STEPS_PER_ROW * len(times):
            start = times[max(done - 1, 0)]
            done += trace(*arguments, nothing, nothing, start, times[done:], restarts[done:], seen[done:])
            self.progress.tick()
        stiff = bool(controls[:, EVER_STIFF].any())
        work = integration_work(controls[:, STEPS].sum(), hypothesis.system, min(members, LANES), stiff)
        # Each lane evaluates its own series, and two terms cost about as much as one state.
        terms = sum(curve.basis.size for curve in hypothesis.curves)
        self.progress.tick(work * (1 + terms / 2 / hypothesis.system.effort) + seen.size / 50)
        return seen


def _predicted(record: Record, index: int, seen: Floats) -> Floats:
    """Members × the readings of one column; their logarithms, where the noise is log-normal."""
    times = list(record.columns.values())[index].times
    means: Floats = seen[np.searchsorted(record.times, times), record.cells.observables[index]].T
    if record.cells.relative[index]:
        means = np.log(np.maximum(means, 1e-300))
    return means


def log_likelihoods(
    hypothesis: Hypothesis, points: Floats, seen: Floats, levels: dict[tuple[str, ...], Floats] | None = None
) -> Floats:
    """By member, of the values measured. `seen` is rows × observables × members, and `levels` are members × 1."""
    record = hypothesis.record
    unknowns = hypothesis.unknowns
    observables: Sequence[str] = hypothesis.system.observables
    estimated = unknowns.natural(points)[unknowns.constants, :, None]
    constants = hypothesis.run.known | dict(zip(hypothesis.run.constants, estimated, strict=True))
    states = {name: seen[:, row].T for row, name in enumerate(observables) if name in hypothesis.names_in_noise}
    total = np.full(points.shape[1], -record.log_jacobian)
    for index, name in enumerate(record.columns):
        own_levels = {kind: level for (kind, column), level in (levels or {}).items() if column == name}
        column = column_of(hypothesis, index, constants, states, own_levels)
        means = _predicted(record, index, seen)
        if turn := record.cells.wraps[index]:
            means = means + turn * np.round((column.values - means) / turn)
        total += column.log_likelihoods(means).sum(axis=1)
    return total
