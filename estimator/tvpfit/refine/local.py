"""A normal approximation to the posterior about one optimum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.refine.regression import Regression
from tvpfit.refine.smooth import best_course


@dataclass(frozen=True)
class LocalPosterior:
    """Over the unknowns, in working coordinates. It holds none of the sweep's large arrays.

    `root` and `information` are with the curves tied to the constants by `scaling`, as `Forcing` has it.
    """

    problem: Problem
    mean: Floats
    root: Floats
    information: Floats  # the data's alone
    scaling: Floats
    likelihood: tuple[Floats, Floats]  # a point, and the Gram matrix of this run's own rows about it
    log_evidence: float
    residuals: list[Floats]
    freedom: Floats  # by column, the degrees of freedom left in its residuals
    converged: bool
    stiff: bool

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return judge(self.residuals)

    @property
    def poor(self) -> bool:
        return any(verdict.poor for verdict in self.verdicts)

    def shape(self, curve: int) -> Floats:
        """A curve's period or change points, in natural units."""
        return natural(self.problem.links, self.mean)[self.problem.shape(curve)]

    def course(self, index: int, times: Floats) -> Floats:
        """A curve at the mean; its logarithm, if positive."""
        curve, values = self.problem.curves[index], natural(self.problem.links, self.mean)
        series = curve.basis.values(times, values[self.problem.places[index], None])[:, 0]
        return series + (curve.walk.path.at(times) if curve.walk and curve.walk.path else 0)


def swing_of(problem: Problem, index: int, point: Floats) -> Floats:
    """A curve's coefficients, less its level."""
    level, coefficients = problem.curves[index].basis.level(), point[problem.coefficients(index)]
    return np.asarray(coefficients - level * (level @ coefficients) / level.sum())


def rescaled(problem: Problem, point: Floats, growth: Floats) -> tuple[Problem, Floats]:
    """With each curve's swings, and their prior, larger by exp(`growth`)."""
    for index in np.flatnonzero(growth).tolist():
        factor, point = float(np.exp(np.clip(growth[index], -3, 3))), point.copy()
        point[problem.coefficients(index)] += (factor - 1) * swing_of(problem, index, point)
        problem = problem.with_curve(index, problem.curves[index].scaled(factor))
    return problem, point


def on_best_course(regression: Regression, point: Floats) -> Problem:
    """With the walks' paths, and the states to linearise about, that go with these unknowns."""
    problem = regression.problem
    reference, paths = best_course(regression, point)
    walks = {index: replace(walk, path=paths[index]) for index, walk in problem.walks.items()}
    return replace(problem.with_walks(walks), reference=reference)


def local_posterior(regression: Regression, converged: bool, linear: bool = False) -> LocalPosterior:
    """Short of convergence the linear model's optimum is only a hope, so the point that was reached is kept."""
    mean = regression.mean if linear or (converged and regression.spectrum.decrement < 1) else regression.point
    path, problem = regression.track.tape.path, regression.problem
    if problem.walks and converged:
        problem = on_best_course(regression, mean)
    sizes = np.sqrt((path**2).mean(axis=0))
    # The first guesses at the states' sizes give way to the trajectory's.
    sizes = np.where((sizes > 0) & (sizes < 1e100) & ~problem.system.logged, sizes, problem.sizes)
    observed = [state in problem.record.columns for state in problem.system.states]
    spreads = np.where(
        observed, problem.spreads, np.clip(path.std(axis=0), 0.01 * problem.spreads, 100 * problem.spreads)
    )
    problem = replace(problem, sizes=sizes, spreads=spreads) if converged else problem
    return LocalPosterior(
        *rescaled(problem, mean, regression.growth(mean)),
        root=regression.root,
        information=regression.gram[:-1, :-1],
        scaling=regression.forcing.scaling,
        likelihood=(regression.point, regression.own_gram),
        log_evidence=regression.log_evidence(mean),
        residuals=regression.residuals(mean),
        freedom=problem.record.counts - regression.fitted_counts(),
        converged=converged,
        stiff=regression.track.stiff,
    )
