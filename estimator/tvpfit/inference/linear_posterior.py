"""The exact posterior of the linearised runs: a Bayesian linear regression over all of them.

With the position w, each run's factor F and its regression (J, e), the information is A = I + Σ Fᵀ JᵀJ F, and

    log evidence = Σ (log likelihood − log volume) − ½ |w|² − ½ log det A,   at the posterior mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.cholesky import ArrowCholesky
from tvpfit.inference.coordinates import Coordinates, Part, coordinates_of
from tvpfit.inference.regression import Regression


class Term(NamedTuple):
    """A part of the log evidence, in the form of a prediction-error decomposition.

    But for a remainder that carries no information, `value` = −½ |`errors`|² − Σ `log_sds`.
    """

    value: float
    errors: Floats
    log_sds: Floats


@dataclass(frozen=True)
class LinearPosterior:
    regressions: Sequence[Regression]
    coordinates: Coordinates
    information: ArrowCholesky
    position: Floats  # the posterior mean

    @cached_property
    def means(self) -> list[Floats]:
        """By run."""
        return self.coordinates.points(self.position)

    @cached_property
    def terms(self) -> list[Term]:
        """One for each run, and a last one for what the runs share."""
        terms = []
        shared = self.coordinates.shared
        for number, (regression, mean) in enumerate(zip(self.regressions, self.means, strict=True)):
            indices = self.coordinates.indices[number]
            errors = np.concatenate([regression.innovations(mean), self.position[indices[: len(indices) - shared]]])
            narrowing = self.information.owns[number].log_diagonal
            value = regression.readings.log_constant - errors @ errors / 2 - regression.log_volume - narrowing.sum()
            value -= regression.linearisation_error
            terms.append(Term(float(value), errors, np.concatenate([regression.log_sds(), narrowing])))
        errors = self.position[len(self.position) - shared :]
        narrowing = self.information.shared.log_diagonal
        return [*terms, Term(float(-errors @ errors / 2 - narrowing.sum()), errors, narrowing)]

    @property
    def log_evidence(self) -> float:
        return sum(term.value for term in self.terms)

    def covariance_factor(self, run: int) -> Floats:
        """Of a run's point. The last `coordinates.shared` columns stand for the same draws in every run."""
        return np.asarray(self.coordinates.factors[run] @ self.information.covariance_factor(run))

    def response(self, changes: Sequence[Floats]) -> list[Floats]:
        """How each run's point moves when unknowns that are not free change, and the free ones follow.

        `changes` are by run: unknowns × any number of directions.
        """
        _, total = self._response(changes)
        return total

    def marginal_gram(self, changes: Sequence[Floats]) -> Floats:
        """The regression on those directions with the free unknowns integrated out, as a Gram matrix about the mean."""
        step, total = self._response(changes)
        information = step.T @ step
        gradient = np.zeros(len(information))
        for regression, mean, change, followed in zip(self.regressions, self.means, changes, total, strict=True):
            information += followed.T @ regression.gram[:-1, :-1] @ followed
            gradient += change.T @ (regression.gram[:-1] @ regression.column_weights(mean))
        squares = sum(term.errors @ term.errors for term in self.terms)
        return np.block([[information, gradient[:, None]], [gradient, squares]])

    def _response(self, changes: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        gradients = [-each.gram[:-1, :-1] @ change for each, change in zip(self.regressions, changes, strict=True)]
        step = self.information.solve(self.coordinates.gradient(gradients))
        return step, [change + own for change, own in zip(changes, self.coordinates.changes(step), strict=True)]


def coordinates_at(regressions: Sequence[Regression], part: Part) -> Coordinates:
    return coordinates_of([each.hypothesis for each in regressions], [each.point for each in regressions], part)


def linear_posterior(
    regressions: Sequence[Regression],
    coordinates: Coordinates,
    near: Floats | None = None,
    hold_shared: bool = False,
    at_mode: bool = True,
) -> LinearPosterior:
    """`near` is a position close to the mean, if one is known. With `hold_shared`, its shared coordinates stay.

    Where the data press an unknown against its bound, the curvature of its link adds w² to the information. That holds
    `at_mode`. It is put in as a pseudo-reading of the present w.
    """
    pressed = np.zeros(coordinates.size)
    if at_mode:
        pressed = coordinates.bounded_part([each.point for each in regressions])
    information = coordinates.information([each.gram[:-1, :-1] for each in regressions], 1 + pressed**2).factorised()

    def newton_step(position: Floats) -> Floats:
        points = coordinates.points(position)
        gradients = [
            each.gram[:-1] @ each.column_weights(point) for each, point in zip(regressions, points, strict=True)
        ]
        gradient = coordinates.gradient(gradients) - position - pressed**2 * (position - pressed)
        return position + information.solve(gradient, hold_shared)

    # From far away, one step is exact but for rounding, which a second step removes.
    position = newton_step(newton_step(np.zeros(coordinates.size)) if near is None else near)
    return LinearPosterior(regressions, coordinates, information, position)
