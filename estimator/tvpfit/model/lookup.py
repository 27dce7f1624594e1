"""A function that is given as a table of points, as a polynomial on each piece."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from tvpfit.arrays import Floats


@dataclass(frozen=True, eq=False)
class Lookup:
    """f(x) = Σ coefficients[k, piece] × (x − starts[piece])^k, where `piece` counts the knots at or below x.

    The first and the last piece lie beyond the knots, and are level.
    """

    name: str
    knots: Floats
    coefficients: Floats  # powers × (knots + 1), from the power 0 up

    @cached_property
    def starts(self) -> Floats:
        return np.append(self.knots[0], self.knots)

    @cached_property
    def digest(self) -> str:
        """Of its points and its degree. The other coefficients may round differently on another machine."""
        points = (self.knots.tolist(), self.coefficients[0].tolist(), len(self.coefficients))
        return hashlib.sha256(repr(points).encode()).hexdigest()

    @cached_property
    def derivative(self) -> Lookup:
        powers = np.arange(1, len(self.coefficients))[:, None]
        return Lookup(self.name, self.knots, powers * self.coefficients[1:])

    @cached_property
    def piece_number(self) -> Lookup:
        """A function that jumps at every knot."""
        return Lookup(self.name, self.knots, np.arange(len(self.starts), dtype=np.float64)[None])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lookup) and (self.name, self.digest) == (other.name, other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, x: Any) -> Any:
        piece = np.searchsorted(self.knots, x, side="right")
        offset = np.clip(x, self.knots[0], self.knots[-1]) - self.starts[piece]
        return np.polynomial.polynomial.polyval(offset, self.coefficients[:, piece], tensor=False)


@lru_cache(maxsize=256)
def lookup_through(name: str, x: tuple[float, ...], y: tuple[float, ...], smooth: bool) -> Lookup:
    """`x` rises or falls throughout.

    The smooth curve is the monotone cubic of Fritsch and Butland (1984). A spline would overshoot at a knee, and so
    give a falling voltage where every measured one rises.
    """
    order = np.argsort(x)
    knots = np.array(x)[order]
    values = np.array(y)[order]
    if smooth:
        # Loading this takes a third of a second, which most requests can be spared.
        from scipy.interpolate import PchipInterpolator

        inner = PchipInterpolator(knots, values).c[::-1]
    else:
        inner = np.array([values[:-1], np.diff(values) / np.diff(knots)])
    coefficients = np.pad(inner, [(0, 0), (1, 1)])
    coefficients[0, 0] = values[0]
    coefficients[0, -1] = values[-1]
    return Lookup(name, knots, coefficients)
