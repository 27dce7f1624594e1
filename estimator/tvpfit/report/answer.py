"""What both methods hand to the report."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.fourier import Fourier
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.search.search import Found
from tvpfit.spec.parts import Span, grid_times


@dataclass(frozen=True)
class Times:
    """A grid as it was asked for, and as sorted, distinct times since the origin."""

    asked: Floats
    local: Floats
    order: Ints  # asked = local[order]

    @classmethod
    def of(cls, grid: Span | list[float], problem: Problem) -> "Times":
        asked = grid_times(grid)
        local = problem.record.local(asked)
        if (local[1:] > local[:-1]).all():
            return cls(asked, local, np.arange(len(local)))
        return cls(asked, *np.unique(local, return_inverse=True))

    def within(self, problem: Problem) -> Floats:
        return self.local[self.local <= problem.record.span]

    def beyond(self, problem: Problem) -> Floats:
        return self.local[self.local > problem.record.span]


def default_grid(problem: Problem, nested: bool) -> Span:
    """The step is a power of two times the first gap, so that the grid meets evenly spaced rows.

    A `nested` grid keeps that step even if the last one is then shorter: a longer record reuses its points.
    """
    record, wanted = problem.record, problem.record.span / 400
    values = natural(problem.links, problem.centre)
    for curve, place in zip(problem.curves, problem.places, strict=True):
        if isinstance(curve.basis, Fourier):
            wanted = min(wanted, abs(curve.basis.resolution(values[place][curve.basis.size :])) / 4)
    if problem.system.counters and len(record.times) > 100:
        # Between rows a counter is a sawtooth; on them it is the count that was measured.
        wanted = max(wanted, float(record.times[1]))
    step = float(record.times[1] * 2.0 ** np.floor(np.log2(max(wanted, record.span / 5_000) / record.times[1])))
    step = step if nested else record.span / round(record.span / step)
    return Span(start=record.origin, stop=record.origin + record.span, step=step)


@dataclass(frozen=True)
class Answer:
    """Unknowns and states are in working coordinates."""

    problem: Problem
    mean: Floats
    root: Floats  # of the unknowns' covariance
    unknowns: Floats  # unknowns × members
    shaped: Floats  # a sample large enough for the quantiles of curves that are not linear in their unknowns
    states: Floats  # states × members, at the last row
    times: Times
    seen: Floats  # band × grid points in the record × observables
    residuals: list[Floats]
    log_evidence: float
    filter: EnsembleFilter
    found: Found | None  # by refinement, or by the search that chose the single pass's settings
    refined: bool

    @property
    def moving(self) -> Problem:
        """The problem that `states` and `seen` are of: the derivative form's filter has more states."""
        return self.problem if self.refined else self.filter.problem

    @cached_property
    def verdicts(self) -> list[Verdict]:
        if self.refined and self.found:
            return self.found.posterior.verdicts
        # A filter's first innovations say more about the priors than about the fit.
        skipped = [len(residuals) // 10 for residuals in self.residuals]
        verdicts = judge([residuals[first:] for residuals, first in zip(self.residuals, skipped, strict=True)])
        return [
            verdict if verdict.outlier is None else verdict._replace(outlier=verdict.outlier + first)
            for verdict, first in zip(verdicts, skipped, strict=True)
        ]
