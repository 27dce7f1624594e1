"""A varying parameter in one form: its basis, and the prior of its coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import Matern
from tvpfit.basis.spline import Spline
from tvpfit.problem.priors import Scalar
from tvpfit.spec.parts import Between

# A smooth process has a nearly singular covariance. This share of its variance, added as white noise, gives it a
# Cholesky factor.
_JITTER = 1e-10
# The midpoint rule then has the average of a spline right to a ten-thousandth of its swings.
_POINTS_PER_TERM = 16


class Level(NamedTuple):
    """Where a curve lies (its logarithm, if positive): the prior of its mean, and how far it swings about that."""

    centre: float
    sd: float
    swing: float


def level_of(values: Between, positive: bool) -> Level:
    low = values.low
    high = values.high
    if positive:
        # A range that starts at 0 is taken to span two decades.
        low = math.log(low or high / 100)
        high = math.log(high)
    return Level((low + high) / 2, (high - low) / 2, (high - low) / 2)


class Average(NamedTuple):
    """A curve's average is fixed at this value, over a period or else over this span."""

    value: float
    span: float


@dataclass(frozen=True)
class Curve:
    """The coefficients are `centre + factor @ w`, with standard normal w. The `shape` is a period or change points."""

    name: str
    basis: Basis
    level: Level
    shape: tuple[Scalar, ...] = ()
    # Whether all runs have the very same curve.
    shared: bool = False
    average: Average | None = None

    # The paper's prior, which is the same for every coefficient. It replaces all that follows.
    each: Scalar | None = None
    # Whether shrinkage is to choose the prior, and the covariance factor that it chose.
    shrink: bool = False
    shrunk: Floats | None = None
    # A Gaussian process as the prior of a spline's coefficients: see `forms.as_spline`.
    process: Matern | None = None
    # A hyperparameter that multiplies `shrunk`.
    scale: float = 1.0

    # Minus the log prior probability of what the search chose: the form and its shape, and what shrinkage kept.
    search_cost: float = 0.0
    shrink_cost: float = 0.0

    @cached_property
    def scalars(self) -> list[Scalar]:
        """The coefficients, then the shape. Unless `each` is set, the coefficients' own priors are placeholders."""
        each = self.each or Scalar("", 0.0, 1.0)
        coefficients = [each._replace(name=f"{self.name}.c{index}") for index in range(self.basis.size)]
        return [*coefficients, *self.shape]

    @cached_property
    def centre(self) -> Floats:
        if self.each:
            return np.full(self.basis.size, self.each.centre)
        if self.average:
            return self.average.value * self.basis.level()
        return self.level.centre * self.basis.level()

    @cached_property
    def factor(self) -> Floats:
        """The first column moves the level, and the others make the swings about it."""
        if self.each:
            return self.each.sd * np.eye(self.basis.size)
        level_sd = 0.0 if self.average else self.level.sd
        return np.column_stack([level_sd * self.basis.level(), self.keeping_average(self._swings())])

    def keeping_average(self, swings: Floats) -> Floats:
        """Changes of the coefficients, each less its own average if the curve's is fixed."""
        if self.average is None:
            return swings
        span = self.average.span
        if isinstance(self.basis, Fourier) and self.basis.periodic:
            span = self.basis.period or span
        # The midpoint rule is exact for a wave over its period, whatever that period is.
        count = _POINTS_PER_TERM * self.basis.size
        times = (np.arange(count) + 0.5) * span / count
        averages = self.basis.design(times, np.array([span])).mean(axis=0) @ swings
        return np.asarray(swings - np.outer(self.basis.level(), averages))

    @property
    def unresolved_sd(self) -> float:
        """How far a process that a spline carries strays from it between the knots. No data can see that part."""
        if not (self.process and isinstance(self.basis, Spline)):
            return 0.0
        knots = self.basis.coefficient_times()
        middle = knots[len(knots) // 2] + self.basis.width / 2
        weights = self.basis.design(np.array([middle]), np.empty(0))[0] @ self.basis.through(np.eye(len(knots)))
        error = np.append(weights, -1)
        at_middle = error @ self.process.covariance(np.append(knots, middle) + self.basis.width) @ error
        # The variance is 0 at the knots and about a parabola between them, whose mean is two thirds of its top.
        return math.sqrt(max(2 / 3 * at_middle, 0))

    def _swings(self) -> Floats:
        if self.process and isinstance(self.basis, Spline):
            covariance = self.process.covariance(self.basis.coefficient_times() + self.basis.width)
            jitter = _JITTER * self.process.sd**2 * np.eye(len(covariance))
            return self.basis.through(np.asarray(np.linalg.cholesky(covariance + jitter), dtype=float))
        if self.shrunk is not None:
            return self.scale * self.shrunk
        return self.level.swing * self.basis.plain_factor()

    @cached_property
    def square_factor(self) -> Floats:
        """A factor of the same covariance with orthogonal columns, and so with no more of them than coefficients."""
        factor = self.factor[:, self.factor.any(axis=0)]
        if (np.count_nonzero(factor, axis=1) <= 1).all():
            return factor
        directions, sds, _ = np.linalg.svd(factor, full_matrices=False)
        kept = sds > 1e-11 * sds[0]
        return np.asarray(directions[:, kept] * sds[kept])

    def nearest_coefficients(self, times: Floats, values: Floats, shape: Floats) -> Floats:
        """Coefficients × curves: those that the prior allows and that come nearest to `values` (times × curves)."""
        design = self.basis.design(times, shape)
        # Directions that hardly show in the curve would only fit noise.
        weights = np.linalg.lstsq(design @ self.factor, values - (design @ self.centre)[:, None], rcond=1e-4)[0]
        return np.asarray(self.centre[:, None] + self.factor @ weights)

    def in_basis(
        self, basis: Basis, shape: tuple[Scalar, ...] = (), *, shrink: bool, search_cost: float = 0.0
    ) -> "Curve":
        """The same parameter, written in another basis."""
        each = None if shrink else self.each
        return Curve(
            self.name, basis, self.level, shape, self.shared, self.average, each, shrink, search_cost=search_cost
        )


class Form(NamedTuple):
    """A series, and the Gaussian process that is added to it: the whole curve beside a constant, or a wave's trend."""

    curve: Curve
    process: Matern | None = None
