"""Coordinates in which to search and sample: logarithmic wherever a prior spans decades, whatever its scale."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from tvpfit.arrays import Floats
from tvpfit.problem.priors import Scalar
from tvpfit.solve.ensemble import BOUNDED, LOG_BOUNDED, LOGGED, PLAIN

# An interval that reaches 0 is logarithmic down to this share of its width; one that holds both signs, to the second.
_FINEST_FROM_ZERO, _FINEST_ABOUT_ZERO = 1e-8, 1e-2
# No start lies further out in a normal prior than this many sds.
_REACH = 2.5


def decades(scalar: Scalar) -> float:
    """How many a prior spans. One that holds 0 spans them all."""
    if scalar.kind in (LOGGED, LOG_BOUNDED):
        return (4 * scalar.sd if scalar.kind == LOGGED else scalar.width) / math.log(10)
    low, width = (
        (scalar.low, scalar.width) if scalar.kind == BOUNDED else (scalar.centre - 2 * scalar.sd, 4 * scalar.sd)
    )
    return abs(math.log10((low + width) / low)) if low * (low + width) > 0 else math.inf


class Coordinates:
    """Points have unknowns on their last axis. A value is `offset + scale × x`, its exp, or `scale × sinh x`."""

    def __init__(self, scalars: Sequence[Scalar]) -> None:
        kinds = np.array([each.kind for each in scalars], dtype=np.int64)
        centres, sds, lows, widths = np.array([[s.centre, s.sd, s.low, s.width] for s in scalars]).reshape(-1, 4).T
        self.even, self.bounded = kinds == BOUNDED, kinds >= BOUNDED
        self.logged, highs = (kinds == LOGGED) | (kinds == LOG_BOUNDED), lows + widths
        finest = np.where(lows * highs < 0, _FINEST_ABOUT_ZERO, _FINEST_FROM_ZERO) * widths
        # Away from 0, sinh is an exponential, in which a product of constants makes a straight ridge.
        finest = np.where(lows * highs > 0, 1e-3 * np.minimum(np.abs(lows), np.abs(highs)), finest)
        self.scales = np.where(self.even, finest, np.where(kinds == PLAIN, sds, 1.0))
        self.offsets = np.where(self.bounded, 0.0, centres)
        self.sds = np.where(self.bounded, np.inf, sds / self.scales)
        self.ends = np.array([lows, highs])
        ends = np.where(self.even, np.arcsinh(self.ends / self.scales), self.ends)
        self.low, self.high = np.where(self.bounded, ends, [[-np.inf], [np.inf]])
        # Of a normal distribution as wide as the prior.
        self.precisions = np.where(self.bounded, 12 / (self.high - self.low) ** 2, self.sds**-2)
        self._log_volume = float(np.log(np.where(self.bounded, widths, self.sds * math.sqrt(2 * math.pi))).sum())

    def values(self, points: Floats) -> Floats:
        line = self.offsets + self.scales * np.where(self.even, np.sinh(points), points)
        return np.asarray(np.where(self.logged, np.exp(np.minimum(line, 300)), line))

    def points(self, values: Floats) -> Floats:
        line = (np.where(self.logged, np.log(np.maximum(values, 1e-300)), values) - self.offsets) / self.scales
        return np.asarray(np.where(self.even, np.arcsinh(line), line).clip(self.low, self.high))

    def log_preference(self, points: Floats) -> Floats:
        """What the priors add to the log likelihood in a best fit: nothing inside an interval."""
        return np.asarray(-((points / self.sds) ** 2).sum(axis=-1) / 2)

    def log_prior(self, points: Floats) -> Floats:
        """The density in these coordinates."""
        stretch = np.where(self.even, np.log(self.scales * np.cosh(points)), 0.0).sum(axis=-1)
        inside = ((self.low <= points) & (points <= self.high)).all(axis=-1)
        return np.where(inside, self.log_preference(points) + stretch - self._log_volume, -np.inf)

    def spread(self, shares: Floats, as_stated: bool) -> Floats:
        """Starts, from numbers between 0 and 1: even in these coordinates, or `as_stated` by the prior."""
        evenly = self.low + shares * (self.high - self.low)
        stated = np.arcsinh((self.ends[0] + shares * np.diff(self.ends, axis=0)) / self.scales)
        normal = self.sds * ndtri(shares).clip(-_REACH, _REACH)
        return np.asarray(np.where(self.bounded, np.where(self.even & as_stated, stated, evenly), normal))
