"""The middle level: the most probable unknowns of all runs, at given hyperparameters, by Gauss-Newton."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.cholesky import Arrow
from tvpfit.inference.coordinates import Coordinates, Part
from tvpfit.inference.iterated_smoother import negligible_gain, relinearised
from tvpfit.inference.linear_posterior import coordinates_at
from tvpfit.inference.optimiser import Optimum, Quadratic, maximise
from tvpfit.inference.regression import Regression

# A trial step gets so many passes of the iterated smoother. If it needs more, the step was too long.
_PASSES_FOR_A_TRIAL = 4


@dataclass(frozen=True)
class LogPosterior:
    """The log likelihood of all runs plus the log prior of the position, as the optimiser climbs it."""

    regressions: Sequence[Regression]
    coordinates: Coordinates
    position: Floats
    prior_weights: Floats  # by coordinate; 1, except in a search for the best fit

    @classmethod
    def at(cls, regressions: Sequence[Regression], part: Part, bounded_weight: float = 1.0) -> "LogPosterior":
        """`bounded_weight` weighs the priors of the unknowns that lie in an interval."""
        coordinates = coordinates_at(regressions, part)
        position = coordinates.position([each.point for each in regressions])
        return cls(regressions, coordinates, position, np.where(coordinates.bounded, bounded_weight, 1.0))

    @cached_property
    def log_likelihoods(self) -> list[float]:
        """By run. Where the smoother has not settled, this is the pessimistic figure."""
        return [each.log_likelihood(each.point) - each.linearisation_error for each in self.regressions]

    @cached_property
    def value(self) -> float:
        return sum(self.log_likelihoods) - float(self.prior_weights @ self.position**2) / 2

    @cached_property
    def information(self) -> Arrow:
        """As in `linear_posterior`, an unknown that is pressed against its bound has w² more."""
        precisions = self.prior_weights * (1 + self.coordinates.bounded * self.position**2)
        return self.coordinates.information([each.gram[:-1, :-1] for each in self.regressions], precisions)

    @cached_property
    def quadratic(self) -> Quadratic:
        gradient = self.coordinates.gradient([each.gram[:-1, -1] for each in self.regressions])
        return Quadratic(gradient - self.prior_weights * self.position, self.information)

    def moved(self, step: Floats) -> "LogPosterior | None":
        position = self.position + step
        for regression in self.regressions:
            if not regression.hypothesis.has_random_states:
                regression.let_rows_go()
        regressions = moved_to(self.regressions, self.coordinates.points(position), _PASSES_FOR_A_TRIAL)
        if regressions is None:
            return None
        return LogPosterior(regressions, self.coordinates, position, self.prior_weights)


def moved_to(regressions: Sequence[Regression], points: Sequence[Floats], most_passes: int) -> list[Regression] | None:
    """Every run relinearised at its point. None if any cannot be followed."""
    moved = []
    for regression, point in zip(regressions, points, strict=True):
        there = relinearised(regression, point, most_passes)
        if there is None:
            return None
        moved.append(there)
    return moved


def posterior_mode(
    start: LogPosterior,
    tolerance: float = 0.005,
    most_trials: int = 60,
    is_hopeless: Callable[[list[float]], bool] | None = None,
) -> Optimum[LogPosterior]:
    """The default `tolerance` leaves the mode a tenth of a posterior sd away."""
    random = [each for each in start.regressions if each.hypothesis.has_random_states and not each.design.is_screening]
    tolerance += sum(map(negligible_gain, random))
    return maximise(start, tolerance=tolerance, most_trials=most_trials, follows_ridges=True, is_hopeless=is_hopeless)
