"""Try other forms for one curve without integrating: the readings are taken as linear in that curve."""

import math
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.priors import Curve, natural, working
from tvpfit.problem.problem import Problem
from tvpfit.refine.anneal import inflated, is_chaotic
from tvpfit.refine.descend import descend, tune
from tvpfit.refine.forcing import Forcing
from tvpfit.refine.local import LocalPosterior, local_posterior
from tvpfit.refine.regression import Regression

# On a chaotic system the linear model overflows without some process noise. This is of the spread, in each row.
_CHAOTIC_INFLATION = 1e-3
# A regression costs cells × columns² products, and columns³ for its eigenvectors. These take some tenths of a second.
_PRODUCTS, _MOST_COLUMNS = 3e9, 1_000


class Surrogate:
    def __init__(self, base: Regression, index: int) -> None:
        self.base, self.index = base, index
        self.curve, self.record = base.problem.curves[index], base.problem.record
        self.cells, self.chaotic = len(base.rows), is_chaotic(base.track)
        # The least log evidence that is still of interest. Candidates that cannot reach it are left rough.
        self.to_beat = -np.inf
        # What a form that was asked for needs more of than is affordable.
        self.limits: list[str] = []

    def most_columns(self, asked: bool) -> int:
        """A walk can stand in for a form that nobody asked for, so that gets less."""
        return int(min(math.sqrt(_PRODUCTS * (10 if asked else 1) / self.cells), _MOST_COLUMNS))

    def __call__(self, problem: Problem, point: Floats) -> Regression | None:
        regression = Regression.of(Forcing(self.base.track, problem, point, self.base.forcing.progress))
        return regression if regression.is_finite else None

    def posed(self, curve: Curve) -> Problem:
        problem = replace(self.base.problem, marginal_shift=0.0).with_curve(self.index, curve)
        # The other curves' walks are held as they are, which saves most of the tuning.
        others = {index: replace(walk, open=False) for index, walk in problem.walks.items() if index != self.index}
        problem = problem.with_walks(others)
        return inflated(problem, _CHAOTIC_INFLATION) if self.chaotic and not problem.walks else problem

    def fit(self, curve: Curve, shape: Floats | None = None) -> LocalPosterior | None:
        return self.refit(self.posed(curve), shape)

    def refit(self, problem: Problem, shape: Floats | None = None, steps: int = 8) -> LocalPosterior | None:
        regression = self.regression(problem, shape, steps)
        return posterior_at_mean(regression) if regression else None

    def regression(self, problem: Problem, shape: Floats | None = None, steps: int = 8) -> Regression | None:
        """Tuned, and with the curve's shape polished from `shape`."""
        held, point = problem.shape(self.index), problem.centre.copy()
        if shape is not None:
            values = natural(problem.links, point)
            values[held] = shape
            point = working(problem.links, values)
        others = np.delete(self.base.point, self.base.problem.places[self.index])
        point[np.delete(np.arange(len(point)), problem.places[self.index])] = others
        if (regression := self(problem, point)) is None:
            return None
        # A flat curve has no derivative by its shape, so the first solution leaves the shape where it is put.
        regression = tune(regression)
        start = regression.mean.copy()
        start[held] = point[held]
        for _ in range(3 if held.stop > held.start else 0):
            if (found := descend(self, regression.problem, start, enough=0.1, most=steps)) is None:
                return None
            before, regression = regression.log_evidence(), found[0]
            if regression.log_evidence() < before + 2:
                break
            regression = tune(regression)
            start = regression.mean
            if regression.spectrum.decrement < 1:
                break
        return regression


def reopened(problem: Problem, base: Problem, index: int) -> Problem:
    """Undo what `Surrogate.posed` did to the walks of the other curves."""
    return problem.with_walks({i: replace(w, open=base.walks[i].open) for i, w in problem.walks.items() if i != index})


def posterior_at_mean(regression: Regression) -> LocalPosterior:
    """In a linear model the optimum is known, however far away it is; unless a shape has yet to move."""
    shaped = any(curve.shape for curve in regression.problem.curves)
    return local_posterior(regression, converged=True, linear=not shaped)
