"""What the estimator needs to know of a basis.

A curve's parameters are its *coefficients*, in which it is linear, followed by its *shape*: a period or change points.
Times are counted from the origin.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tvpfit.arrays import Floats

QUADRATURE_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
QUADRATURE_TO_LEGENDRE = (
    np.polynomial.legendre.legvander(QUADRATURE_POINTS, 2) * _WEIGHTS[:, None] * (np.arange(3) + 0.5)
).T


class Component(NamedTuple):
    """A family of shapes that the data may support: coefficients are `scale * factor @ normal`, for one fitted scale.

    `cost` is the log evidence that it has to earn to be kept.
    """

    factor: Floats
    cost: float
    local: bool = False  # whether it is one of many narrow ones, in time or in frequency


class Basis(ABC):
    name: ClassVar[str]
    # Whether the shape parameters are times at which the curve jumps, so that integrators must stop there.
    jumps: ClassVar[bool] = False
    terms: int

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @property
    def shape_names(self) -> list[str]:
        return []

    @abstractmethod
    def callback(self) -> tuple[int, list[float]]:
        """The address of compiled code of (time, lanes, settings, parameters, out), and its settings."""

    @abstractmethod
    def design(self, times: Floats, shape: Floats) -> Floats:
        """The value of each basis function: times × coefficients."""

    @abstractmethod
    def formula(self, parameters: Floats, time: str) -> str:
        """The curve as text, given text for the time since the origin."""

    @abstractmethod
    def resolution(self, shape: Floats) -> float:
        """The longest interval over which the curve is close to a parabola."""

    @abstractmethod
    def plain_factor(self) -> Floats:
        """A factor of the coefficients' prior covariance, apart from the level, for a curve within about ±1."""

    def components(self) -> list[Component]:
        """What shrinkage chooses from, in place of `plain_factor`."""
        return []

    def level(self) -> Floats:
        """The coefficients of the constant curve 1."""
        return np.eye(1, self.size).ravel()

    def settings(self) -> dict[str, Any]:
        """The keys of a basis spec that ask for this basis, apart from its shape."""
        return {"basis": self.name, "terms": self.terms}

    def gradient(self, times: Floats, parameters: Floats) -> Floats:
        """The curve's derivative by each parameter: times × parameters."""
        return self.design(times, parameters[self.size :])

    def values(self, times: Floats, samples: Floats) -> Floats:
        """The curve of each sample (parameters × samples): times × samples."""
        return np.asarray(self.design(times, samples[self.size :, 0]) @ samples[: self.size])

    def moments(self, starts: Floats, stops: Floats, parameters: Floats) -> Floats:
        """`gradient` on each interval, as three Legendre coefficients and the end value: intervals × 4 × size."""
        inside = (starts + stops)[:, None] / 2 + (stops - starts)[:, None] / 2 * QUADRATURE_POINTS
        moments = self.gradient(np.column_stack([inside, stops]).ravel(), parameters).reshape(len(stops), 4, -1)
        moments[:, :3] = QUADRATURE_TO_LEGENDRE @ moments[:, :3]
        return moments


def signed_sum(first: float, terms: list[tuple[float, str]]) -> str:
    """`first + a*f - b*g`, without the terms that are 0."""
    return repr(float(first)) + "".join(
        f" {'-' if weight < 0 else '+'} {abs(float(weight))!r}*{text}" for weight, text in terms if weight
    )
