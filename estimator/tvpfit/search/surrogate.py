"""Try other bases for one curve without integrating: the readings are taken as linear in that curve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis
from tvpfit.problem.priors import Curve, link_slopes, natural, working
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.descend import LocalPosterior, descend, posterior_of, tune
from tvpfit.refine.regression import Regression, deflated


class Leftover(NamedTuple):
    """What a fit leaves unexplained: of the data, and of some further columns."""

    target: Floats
    columns: Floats


class Surrogate:
    def __init__(self, base: Regression, index: int, progress: Progress) -> None:
        self.base, self.index, self.progress = base, index, progress
        self.curve, self.record = base.problem.curves[index], base.problem.record
        place, coefficients = base.problem.places[index], base.problem.coefficients(index)
        self.others = np.delete(np.arange(len(base.point)), place)
        self.other_rows = base.rows[:, self.others]
        # What one more column costs: its nodes or its cells.
        self.size = max(len(base.track.cells.times), len(base.rows))
        response = base.rows[:, coefficients] @ base.point[coefficients]
        # The innovations with the curve taken out altogether.
        self.target = base.rows[:, -1] + response
        if self.curve.name not in base.problem.system.positive and (square := response @ response):
            # A constant that scales the curve would lend the old curve's shape to every candidate.
            constants = self.other_rows[:, base.problem.constant_places]
            constants -= np.outer(response, response @ constants / square)

    def __call__(self, problem: Problem, point: Floats) -> Regression:
        self.progress.tick()
        place, coefficients = problem.places[self.index], problem.coefficients(self.index)
        rows, others = np.empty((len(self.target), len(point) + 1)), np.delete(np.arange(len(point)), place)
        rows[:, others] = self.other_rows
        basis, values = problem.curves[self.index].basis, natural(problem.links, point)
        self.base.track.add_response(rows, place.start, self.index, basis, values[place])
        shape = problem.shape(self.index)
        rows[:, shape] *= link_slopes(problem.links, point)[shape]
        moved = point[others] - self.base.point[self.others]
        rows[:, -1] = self.target - self.other_rows @ moved - rows[:, coefficients] @ point[coefficients]
        return Regression.of(problem, point, self.base.track, rows)

    def fit(self, curve: Curve, shape: Floats | None = None) -> LocalPosterior:
        """The posterior with `curve` in place, its shape polished from `shape`."""
        problem = replace(self.base.problem, marginal_shift=0.0).with_curve(self.index, curve)
        place, point = problem.places[self.index], problem.centre.copy()
        if shape is not None:
            values = natural(problem.links, point)
            values[problem.shape(self.index)] = shape
            point = working(problem.links, values)
        # A flat curve has no derivative by its shape, so the first solution leaves the shape where it is put.
        start, held = point.copy(), problem.shape(self.index)
        point[np.delete(np.arange(len(point)), place)] = self.base.point[self.others]
        regression = tune(self(problem, point))
        point = regression.mean.copy()
        point[held] = start[held]
        for _ in range(4 if curve.shape else 0):
            found = descend(self, regression.problem, point, enough=0.1, most=8)
            assert found
            before, regression = regression.log_evidence(), found[0]
            if regression.log_evidence() < before + 2:
                break
            regression = tune(regression)
            point = regression.mean
            if regression.spectrum.decrement < 1:
                break
        return posterior_of(regression if curve.shape else self(regression.problem, point), True)

    def responses(self, basis: Basis, parameters: Floats) -> Floats:
        self.progress.tick()
        rows = np.empty((len(self.target), len(parameters)))
        self.base.track.add_response(rows, 0, self.index, basis, parameters)
        return rows

    def leftover(self, fit: LocalPosterior, columns: Floats) -> Leftover:
        """With every unknown of `fit` integrated out."""
        regression = self(fit.problem, fit.mean)
        known = regression.standardised(regression.rows[:, :-1] @ fit.problem.root)
        target = regression.rows @ regression.step_to(fit.problem.centre)
        left = deflated(known, regression.standardised(np.column_stack([target, columns])))
        return Leftover(left[:, 0], left[:, 1:])
