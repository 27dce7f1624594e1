"""What is kept of a Laplace approximation: a normal posterior for each run, and none of the large arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvpfit import odds
from tvpfit.arrays import Floats, Ints
from tvpfit.inference.coordinates import Part
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.freedom import Freedom
from tvpfit.inference.iterated_smoother import smoothed_trajectory
from tvpfit.inference.laplace import Approximation, is_linear
from tvpfit.inference.likelihood import quantile_residuals, special_columns
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.profile import ProfilePosterior, profiled_curves
from tvpfit.inference.regression import Regression
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.problem.hypothesis import Hypothesis


@dataclass(frozen=True)
class RunFit:
    hypothesis: Hypothesis
    trajectory: Trajectory  # at the posterior mean
    # Two parts of a factor of the unknowns' covariance. The first is given the outer and the held unknowns, and its
    # last `shared` columns stand for the same draws in every run. The second is what the doubt about those adds, and
    # all its columns do.
    conditional_factor: Floats
    shared: int
    doubt: Floats
    information: Floats  # on the unknowns, of this run's data alone
    gradient: Floats  # of its log likelihood, at the mean
    residuals: list[Floats]  # by column, in units of their expected sd
    residual_freedom: Floats  # by column
    curve_freedom: list[float]  # by curve
    stiff: bool

    @property
    def mean(self) -> Floats:
        return self.trajectory.point

    @cached_property
    def factor(self) -> Floats:
        return np.hstack([self.conditional_factor, self.doubt])

    @property
    def common(self) -> int:
        """How many of the last columns of `factor` stand for the same draws in every run."""
        return self.shared + int(self.doubt.shape[1])

    @property
    def common_factor(self) -> Floats:
        return self.factor[:, self.factor.shape[1] - self.common :]

    @cached_property
    def sds(self) -> Floats:
        return np.asarray(np.linalg.norm(self.factor, axis=1))

    @cached_property
    def values(self) -> Floats:
        """The mean, in natural units."""
        return self.hypothesis.unknowns.natural(self.mean)

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return judge(self.residuals, self.hypothesis.run.one_of)

    def shape(self, curve: int) -> Floats:
        """A curve's period or change points, in natural units."""
        return self.values[self.hypothesis.unknowns.shape(curve)]

    def curve_at(self, index: int, times: Floats) -> Floats:
        """A curve at the mean; its logarithm, if it is positive."""
        parameters = self.values[self.hypothesis.unknowns.places[index], None]
        series = self.hypothesis.curves[index].basis.values(times, parameters)[:, 0]
        if index in self.trajectory.paths:
            return series + self.trajectory.paths[index].at(times)
        return series

    def restricted(self, hypothesis: Hypothesis, kept: Ints) -> "RunFit":
        """Under a hypothesis that has only these of the unknowns."""
        return replace(
            self,
            hypothesis=hypothesis,
            trajectory=self.trajectory._replace(point=self.mean[kept]),
            conditional_factor=self.conditional_factor[kept],
            doubt=self.doubt[kept],
            information=self.information[np.ix_(kept, kept)],
            gradient=self.gradient[kept],
        )


@dataclass(frozen=True)
class JointFit:
    runs: tuple[RunFit, ...]
    log_evidence: float
    converged: bool
    inner: Part  # the unknowns that `conditional_factor` is of

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [each.hypothesis for each in self.runs]

    @property
    def trajectories(self) -> list[Trajectory]:
        return [each.trajectory for each in self.runs]

    @property
    def verdicts(self) -> list[Verdict]:
        """Of every column of every run."""
        return [verdict for each in self.runs for verdict in each.verdicts]

    @property
    def is_sound(self) -> bool:
        return self.converged and not any(verdict.poor for verdict in self.verdicts)

    def pooled_freedom(self, column: str) -> float:
        """The degrees of freedom that are left to estimate a column's noise, over all runs."""
        return self._pooled_freedom[column]

    @cached_property
    def _pooled_freedom(self) -> dict[str, float]:
        totals: dict[str, float] = {}
        for each in self.runs:
            for name, freedom in zip(each.hypothesis.record.columns, each.residual_freedom.tolist(), strict=True):
                totals[name] = totals.get(name, 0.0) + freedom
        return totals

    def shifted(self, by: float) -> "JointFit":
        return replace(self, log_evidence=self.log_evidence + by)


def summarised(approximation: Approximation) -> JointFit:
    """Short of convergence the linear model's optimum is only a hope, so the point that was reached is kept."""
    evidence, converged = approximation
    posterior = evidence.posterior
    regressions = posterior.regressions
    points = [each.point for each in regressions]
    hoped_for = _hoped_for(evidence)
    log_evidence = log_evidence_of(evidence)
    if is_linear(regressions) or hoped_for < 1:
        points = posterior.means
    else:
        log_evidence -= hoped_for - evidence.shortfall

    held = [_held_doubt(each.hypothesis) for each in regressions]
    width = max(each.shape[1] for each in held)
    doubts = [np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in held]
    inner = evidence.space.inner
    if _has_coupled_constants(evidence):
        inner = Part.ALL
        posterior = linear_posterior(regressions, coordinates_at(regressions, inner))
    else:
        doubts = [np.hstack(parts) for parts in zip(evidence.constants_doubt(), doubts, strict=True)]
    if doubts[0].shape[1]:
        doubts = posterior.response(doubts)
    runs = tuple(
        _run_fit(regression, points[run], posterior.covariance_factor(run), posterior.coordinates.shared, doubts[run])
        for run, regression in enumerate(regressions)
    )
    return JointFit(runs, log_evidence, converged, inner)


def _has_coupled_constants(evidence: Evidence) -> bool:
    """Whether runs have outer constants of their own that depend on each other, through a spread or a shared curve.

    The outer level's information leaves the shared curves out of that, and would give every run a column for each
    constant of all the others. The linear model of all the unknowns does neither, so the covariance is taken from it.
    """
    constants = evidence.space.constants
    if constants is None or constants.size == constants.shared:
        return False
    return bool(
        evidence.posterior.coordinates.shared or any(each.hypothesis.unknowns.ties for each in evidence.regressions)
    )


def log_evidence_of(evidence: Evidence) -> float:
    """With all that was chosen paid for: the hyperparameters, any profiles, the forms and the kinds of noise."""
    hypotheses = [each.hypothesis for each in evidence.regressions]
    total = evidence.log_evidence() - sum(each.cost for each in hypotheses)
    shared_curves = {curve.name: curve for each in hypotheses for curve in each.curves if curve.shared}
    total -= sum(curve.search_cost + curve.shrink_cost for curve in shared_curves.values())
    kinds = {pair for each in hypotheses for pair in zip(each.record.columns, each.noise.kinds, strict=True)}
    total -= sum(kind.cost for _, kind in kinds)
    total -= odds.NOISE_COST * any(each.noise.common.any() for each in hypotheses)
    return total - sum(
        ProfilePosterior(evidence.posterior, index).cost for index in profiled_curves(evidence.posterior)
    )


def _hoped_for(evidence: Evidence) -> float:
    """What the linear model promises to gain by the step from where it was made to its mean."""
    posterior = evidence.posterior
    regressions: Sequence[Regression] = posterior.regressions
    position = posterior.coordinates.position([each.point for each in regressions])
    gain = (position @ position - posterior.position @ posterior.position) / 2
    for regression, mean in zip(regressions, posterior.means, strict=True):
        gain += regression.log_likelihood(mean) - regression.log_likelihood(regression.point)
    return float(gain)


def _held_doubt(hypothesis: Hypothesis) -> Floats:
    """Unknowns × columns: the rows of the held unknowns, and 0 for the others."""
    names = hypothesis.unknowns.names
    doubt = np.zeros((len(names), max(map(len, hypothesis.held.values()), default=0)))
    for place, name in enumerate(names):
        if name in hypothesis.held:
            doubt[place] = hypothesis.held[name]
    for place, typical in hypothesis.unknowns.ties.items():
        if names[place] not in hypothesis.held:
            # A run's own value goes with the typical one, before its data pull it back.
            doubt[place] = doubt[typical]
    return doubt


def _run_fit(regression: Regression, mean: Floats, factor: Floats, shared: int, doubt: Floats) -> RunFit:
    hypothesis = regression.hypothesis
    record = hypothesis.record
    freedom = Freedom(regression, mean, factor)
    spent = np.array([freedom.leverages[block].sum() for block in record.blocks])
    return RunFit(
        hypothesis=hypothesis,
        trajectory=smoothed_trajectory(regression, mean),
        conditional_factor=factor,
        shared=shared,
        doubt=doubt,
        information=regression.gram[:-1, :-1],
        gradient=regression.gram[:-1] @ regression.column_weights(mean),
        residuals=_residuals(freedom),
        residual_freedom=record.counts - spent,
        curve_freedom=[freedom.of_curve(index) for index in range(len(hypothesis.curves))],
        stiff=regression.linearisation.stiff,
    )


def _residuals(freedom: Freedom) -> list[Floats]:
    """By column: the standardised innovations, with any drift left in them, so that it shows."""
    regression = freedom.regression
    hypothesis = regression.hypothesis
    record = hypothesis.record
    if hypothesis.noise.drift_sd.any():
        white = regression.under(replace(hypothesis, noise=hypothesis.noise.without_drift()))
        if white:
            return _residuals(Freedom(white, freedom.mean, freedom.factor))
    innovations = regression.innovations(freedom.mean)
    residuals = [innovations[block] for block in record.blocks]
    if record.special:
        means = freedom.smoothed_readings()
        for index, column in special_columns(hypothesis, regression.linearisation, regression.point).items():
            discrete = (column.sides != 0) | bool(record.measurements[index].counts)
            if discrete.any():
                quantiles = quantile_residuals(column, index, means[record.blocks[index]])
                residuals[index] = np.where(discrete, quantiles, residuals[index])
    return residuals
