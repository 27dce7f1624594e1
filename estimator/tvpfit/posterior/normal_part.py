"""One normal part of the mixture: its bands in the record, and its members."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats, Ints, batches
from tvpfit.basis.fourier import Fourier
from tvpfit.draws import matched_normal
from tvpfit.errors import EstimationError
from tvpfit.inference.fit import RunFit
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refine
from tvpfit.inference.regression import Regression, regression_at
from tvpfit.inference.smoother import Marginals, marginals
from tvpfit.inference.variants import mode_and_variants
from tvpfit.model.tree import evaluate
from tvpfit.posterior import bands
from tvpfit.posterior.members import Members
from tvpfit.posterior.summary import Outline
from tvpfit.posterior.values import named_values
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.unknowns import Unknowns
from tvpfit.progress import Progress

# Draws for the quantiles of what is not linear in the unknowns. On a long grid there are fewer, to keep sorting quick.
_MOST_DRAWS = 1_000
_LEAST_DRAWS = 200
_MOST_SORTED = 2_000_000
# A wave is as good as linear in its period while the phase of its top harmonic is known to this, in radians.
_LINEAR_PHASE = 0.1
# With so many degrees of freedom a stationary process's roughness is known to 3 %, which no band would show.
_WELL_KNOWN = 1_000


class PartBands(NamedTuple):
    """Over the times in the record."""

    unknowns: Floats
    curves: list[Floats]
    outlines: dict[int, Outline]
    seen: Floats


def regression_with_nodes(
    hypothesis: Hypothesis, trajectory: Trajectory, times: Floats, progress: Progress
) -> Regression:
    """About a fit, with nodes at these times too."""
    regression = regression_at(hypothesis, trajectory, progress, further_nodes=times)
    if regression is None:
        message = "The fitted trajectory cannot be followed through the record. Narrow the priors."
        raise EstimationError("diverged", message)
    return regression


def trajectory_of(members: Members, progress: Progress) -> Trajectory:
    """What to linearise the record about."""
    if members.trajectory:
        return members.trajectory
    mean = members.points.mean(axis=1)
    if members.hypothesis.processes and (fit := refine([members.hypothesis], [Trajectory(mean)], progress)):
        # The single pass keeps no paths, so they are found now.
        return fit.trajectories[0]
    return Trajectory(mean)


class _Moments(NamedTuple):
    """Means and variances in working coordinates, on the first axis."""

    states: Floats  # 2 × nodes × states
    processes: Floats  # 2 × nodes × processes
    curves: Floats  # the same for the whole curves that the processes are part of


@dataclass(frozen=True)
class NormalView:
    """The joint normal posterior of the unknowns and of the states at some nodes, under one set of hyperparameters."""

    hypothesis: Hypothesis
    times: Floats
    mean: Floats
    factor: Floats
    marginals: Marginals
    process_rows: dict[int, int]  # by curve: where its value is among the filter's states

    @classmethod
    def of(cls, regression: Regression, nodes: Ints, mean: Floats, factor: Floats) -> "NormalView":
        rows = {index: block.rows.start for index, block in regression.space.processes.items()}
        times = regression.linearisation.nodes[nodes]
        return cls(regression.hypothesis, times, mean, factor, marginals(regression, nodes), rows)

    def moments(self) -> _Moments:
        states = self.marginals
        means = states.means + states.gradients @ (self.mean - states.point)
        spreads = np.tensordot(states.gradients, self.factor, 1)
        given_unknowns = np.diagonal(states.covariances, axis1=1, axis2=2).clip(0)
        every = np.array([means, given_unknowns + np.vecdot(spreads, spreads)])

        processes = every[:, :, list(self.process_rows.values())]
        curves = processes.copy()
        for column, (index, row) in enumerate(self.process_rows.items()):
            for batch in batches(len(self.times), len(self.mean)):
                series, spread = _linear_series(
                    self.hypothesis.unknowns, index, self.times[batch], self.mean, self.factor
                )
                spread += spreads[batch, row]
                curves[0, batch, column] += series
                curves[1, batch, column] = given_unknowns[batch, row] + np.vecdot(spread, spread)
        return _Moments(every[:, :, : len(self.hypothesis.system.states)].copy(), processes, curves)

    def draws(self, count: int, rng: np.random.Generator, common: Floats | None = None) -> tuple[Floats, Floats]:
        """The unknowns, and standard normal numbers for the states. `common` are the draws for the last columns."""
        columns = self.factor.shape[1]
        normal = matched_normal(columns + self.marginals.means.shape[1], count, rng)
        if common is not None:
            normal[columns - len(common) : columns] = common
        return self.mean[:, None] + self.factor @ normal[:columns], normal[columns:]

    def output_band(self, nodes: Ints, rng: np.random.Generator) -> Floats:
        """Band × nodes × outputs. Outputs need not be linear, so they are drawn."""
        band = np.empty((4, len(nodes), len(self.hypothesis.system.outputs)))
        if band.size:
            count = min(max(_MOST_SORTED // band[0].size, _LEAST_DRAWS), _MOST_DRAWS)
            points, normal = self.draws(count, rng)
            normal = normal[self._output_rows]
            for batch in batches(len(nodes), count * max(len(normal), band.shape[2])):
                band[:, batch] = bands.sample_band(self._outputs(nodes[batch], points, normal))
        return band

    @cached_property
    def _output_rows(self) -> Ints:
        """Those of the filter's states that the outputs use. In a large model they may be very few."""
        system = self.hypothesis.system
        used = {name for output in system.outputs for name in system.in_reading[output]}
        rows = [row for row, state in enumerate(system.states) if state in used]
        rows += [row for index, row in self.process_rows.items() if system.curves[index] in used]
        return np.array(rows, dtype=np.int64)

    @cached_property
    def _output_marginals(self) -> Marginals:
        return self.marginals.of_states(self._output_rows)

    def _outputs(self, nodes: Ints, points: Floats, normal: Floats) -> Floats:
        """Nodes × outputs × members."""
        system = self.hypothesis.system
        unknowns = self.hypothesis.unknowns
        times = self.times[nodes]
        values = unknowns.natural(points)
        sample = self._output_marginals.sample(nodes, points, normal)
        by_row = dict(zip(self._output_rows.tolist(), sample.swapaxes(0, 1), strict=True))

        curves = {}
        for index, curve in enumerate(unknowns.curves):
            if any(curve.name in system.in_reading[output] for output in system.outputs):
                drawn = curve.basis.values(times, values[unknowns.places[index]])
                if index in self.process_rows:
                    drawn = drawn + by_row[self.process_rows[index]]
                curves[curve.name] = np.exp(drawn) if curve.name in system.positive else drawn
        states = {
            state: np.exp(np.minimum(by_row[row], 300)) if system.logged[row] else by_row[row]
            for row, state in enumerate(system.states)
            if row in by_row
        }
        names = named_values(self.hypothesis, times, points, states, curves)
        shape = (len(nodes), points.shape[1])
        return np.stack([np.broadcast_to(evaluate(output, names), shape) for output in system.outputs.values()], 1)


def normal_part(
    fit: RunFit, times: Floats, count: int, common: Floats | None, rng: np.random.Generator, progress: Progress
) -> tuple[PartBands, Members]:
    """At `times` in the record, and with `count` members. `common` is as for `NormalView.draws`."""
    hypothesis = fit.hypothesis
    wanted = np.union1d(times, hypothesis.record.span)
    regression = regression_with_nodes(hypothesis, fit.trajectory, wanted, progress)
    all_nodes = regression.linearisation.nodes
    # A process's outline needs every node.
    nodes = np.arange(len(all_nodes)) if hypothesis.processes else np.searchsorted(all_nodes, wanted)
    asked = np.searchsorted(all_nodes[nodes], times)

    has_variants = any(
        process.estimated and (process.profile or fit.curve_freedom[index] < _WELL_KNOWN)
        for index, process in hypothesis.processes.items()
    )
    linear = with_secant_doubt(fit)
    at_mode = NormalView.of(regression, nodes[-1:] if has_variants else nodes, fit.mean, linear.factor)
    members = _members(fit, replace(at_mode, factor=fit.factor), count, common, rng)
    views = _variant_views(linear, regression, nodes) if has_variants else iter([(1.0, at_mode)])

    weights = []
    means = []
    factors = []
    outputs = []
    moments = []
    for weight, view in views:
        weights.append(weight)
        means.append(view.mean)
        factors.append(view.factor)
        outputs.append(view.output_band(asked, rng))
        moments.append(view.moments())
    shares = np.array(weights) / sum(weights)
    states, processes, whole_curves = (_pooled(list(parts), shares) for parts in zip(*moments, strict=True))
    mean = shares @ np.array(means)
    factor = np.hstack(
        [share**0.5 * np.column_stack([own, at - mean]) for share, own, at in zip(shares, factors, means, strict=True)]
    )

    curves = []
    outlines = {}
    for index, curve in enumerate(hypothesis.curves):
        positive = curve.name in hypothesis.system.positive
        if index in hypothesis.processes:
            column = list(hypothesis.processes).index(index)
            curve_mean, curve_sd = whole_curves[:, asked, column]
            curves.append(bands.curve_band(curve_mean, curve_sd, positive))
            outline_mean, outline_sd = (processes if curve.basis.terms else whole_curves)[:, :, column]
            outlines[index] = Outline(all_nodes, outline_mean, outline_sd, fit.curve_freedom[index])
        else:
            curves.append(_series_band(hypothesis.unknowns, index, times, mean, factor, rng))
    seen = np.concatenate([_state_bands(hypothesis, *states[:, asked]), bands.mixed(outputs, weights)], axis=2)
    # The bands of the constants themselves go through their links exactly, and need the doubt as it was.
    sds = np.linalg.norm(factor, axis=1)
    constants = hypothesis.unknowns.constants
    sds[constants] *= fit.sds[constants] / linear.sds[constants].clip(1e-300)
    unknowns = bands.linked_band(hypothesis.unknowns.links, mean, sds)
    return PartBands(unknowns, curves, outlines, seen), members


def with_secant_doubt(fit: RunFit) -> RunFit:
    """For carrying the constants' doubt through a linear model (statistical linearisation; Särkkä, 2013, section 5.3).

    The link of a constant in an interval is steepest in the middle, so its tangent overstates a doubt that fills the
    interval by 38 %. The doubt is narrowed until the tangent gives the constant's true sd.
    """
    unknowns = fit.hypothesis.unknowns
    true_sds = bands.linked_band(unknowns.links, fit.mean, fit.sds)[1]
    tangent_sds = fit.sds * unknowns.derivatives(fit.mean)
    doubt = fit.doubt
    for place in np.flatnonzero(unknowns.bounded & fit.doubt.any(axis=1) & (true_sds < tangent_sds)):
        direction = doubt[place] / np.linalg.norm(doubt[place])
        doubt = doubt - (1 - true_sds[place] / tangent_sds[place]) * np.outer(doubt @ direction, direction)
    return replace(fit, doubt=doubt)


def _members(fit: RunFit, view: NormalView, count: int, common: Floats | None, rng: np.random.Generator) -> Members:
    hypothesis = fit.hypothesis
    own = len(hypothesis.system.states)
    process_states = sum(process.order for process in hypothesis.processes.values())
    points, normal = view.draws(count, rng, common)
    last = np.ascontiguousarray(view.marginals.sample(np.array([-1]), points, normal)[0])
    return Members(hypothesis, points, last[:own], last[own : own + process_states], fit.trajectory, continues=True)


def _variant_views(fit: RunFit, regression: Regression, nodes: Ints) -> Iterator[tuple[float, NormalView]]:
    at_mode, variants = mode_and_variants(regression)
    # The doubt about the unknowns that are not free, without the response of the free ones.
    given = fit.factor * ~at_mode.coordinates.factors[0].any(axis=1, keepdims=True)
    given = given[:, given.any(axis=0)]
    for weight, posterior in variants:
        mean = fit.mean + posterior.means[0] - at_mode.means[0]
        factor = np.hstack([posterior.covariance_factor(0), *posterior.response([given])])
        yield weight, NormalView.of(posterior.regressions[0], nodes, mean, factor)


def _pooled(parts: list[Floats], shares: Floats) -> Floats:
    """The mean and sd of a mixture, from each part's mean and variance."""
    means, variances = np.array(parts).swapaxes(0, 1)
    mean = np.tensordot(shares, means, 1)
    return np.array([mean, np.sqrt(np.tensordot(shares, variances + (means - mean) ** 2, 1))])


def _state_bands(hypothesis: Hypothesis, means: Floats, sds: Floats) -> Floats:
    system = hypothesis.system
    band = bands.normal_band(means, sds)
    band[:, :, system.logged] = bands.log_normal_band(means[:, system.logged], sds[:, system.logged])
    positive_counters = np.array([state in system.positive for state in system.states]) & ~system.logged
    band[:, :, positive_counters] = band[:, :, positive_counters].clip(0)
    return band


def _series_band(
    unknowns: Unknowns, index: int, times: Floats, mean: Floats, factor: Floats, rng: np.random.Generator
) -> Floats:
    curve = unknowns.curves[index]
    if curve.shape and not _is_nearly_linear(unknowns, index, mean, factor):
        points = mean[:, None] + factor @ matched_normal(factor.shape[1], _MOST_DRAWS, rng)
        return bands.drawn_series_band(unknowns, index, times, points)
    unresolved = curve.unresolved_sd
    band = np.empty((4, len(times)))
    for batch in batches(len(times), len(mean) + factor.shape[1]):
        series, spread = _linear_series(unknowns, index, times[batch], mean, factor)
        positive = curve.name in unknowns.run.system.positive
        band[:, batch] = bands.curve_band(series, np.hypot(np.linalg.norm(spread, axis=1), unresolved), positive)
    return band


def _linear_series(
    unknowns: Unknowns, index: int, times: Floats, mean: Floats, factor: Floats
) -> tuple[Floats, Floats]:
    """A curve's series at the mean, and its change along each column of `factor`."""
    place = unknowns.places[index]
    basis = unknowns.curves[index].basis
    values = unknowns.natural(mean)
    gradient = basis.gradient(times, values[place])
    series = gradient[:, : basis.size] @ values[unknowns.coefficients(index)]
    return series, gradient * unknowns.derivatives(mean)[place] @ factor[place]


def _is_nearly_linear(unknowns: Unknowns, index: int, mean: Floats, factor: Floats) -> bool:
    basis = unknowns.curves[index].basis
    if not isinstance(basis, Fourier):
        return False
    shape = unknowns.shape(index)
    period = unknowns.natural(mean)[shape]
    period_sd = unknowns.derivatives(mean)[shape][0] * np.linalg.norm(factor[shape])
    last_phase = basis.frequencies(period)[-1] * unknowns.run.record.span
    return bool(last_phase * period_sd / period[0] < _LINEAR_PHASE)
