"""A curve with no fixed number of terms: white noise passed through `order` equal lags, one after the other.

That is the Matérn Gaussian process of smoothness order − ½. Order 1 is as rough as Brownian motion, and each further
order has one more derivative. The lags' outputs are its states, the first being the curve, so a Kalman filter handles
it in time linear in the rows. Between two nodes the curve is the parabola through the walk's values at both and midway.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial, gammainc

from tvpfit.arrays import Floats, Ints
from tvpfit.spec.result import Roughness

# From a parabola's values at the start, middle and end of an interval to its Legendre coefficients.
TO_LEGENDRE = np.array([[1 / 6, 2 / 3, 1 / 6], [-1 / 2, 0, 1 / 2], [1 / 3, -2 / 3, 1 / 3]])
# Intervals whose lengths agree to this many binary digits share their arithmetic.
_DIGITS = 26


class Path(NamedTuple):
    """One course of a walk."""

    times: Floats
    values: Floats
    middles: Floats  # of the interval that ends at each time

    def at(self, times: Floats) -> Floats:
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        share = ((times - self.times[after - 1]) / (self.times[after] - self.times[after - 1])).clip(0, 1)
        start, stop = self.values[after - 1], self.values[after]
        bulge = 4 * self.middles[after] - 2 * (start + stop)
        return np.asarray(start + share * (stop - start + (1 - share) * bulge))

    def on(self, nodes: Floats) -> "Path":
        if np.array_equal(nodes, self.times):
            return self
        return Path(nodes, self.at(nodes), self.at(middles_of(nodes)))

    def moments(self) -> Floats:
        """Nodes × 4: three Legendre coefficients on the interval that ends there, and the end value."""
        points = np.column_stack([np.append(self.values[0], self.values[:-1]), self.middles, self.values])
        return np.column_stack([points @ TO_LEGENDRE.T, self.values])


def middles_of(nodes: Floats) -> Floats:
    return (np.append(nodes[0], nodes[:-1]) + nodes) / 2


class Profile(NamedTuple):
    """How roughness changes along the record: the logarithm of a factor on the walk's noise, straight between knots."""

    knots: Floats
    logs: Floats
    # The logs' prior: their sd, and the correlation of each with the next.
    sd: float
    correlation: float


class Intervals(NamedTuple):
    """The interval that ends at each node. The first is empty."""

    halves: Floats  # kinds × 2: the lengths of its two halves on the walk's clock
    kinds: Ints
    middles: Floats


class Strides(NamedTuple):
    """For each kind of interval: (the middle value, the new states) = transition @ the old states + noise."""

    transitions: Floats
    covariances: Floats  # for an sd of 1

    def roots(self) -> Floats:
        sds = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))[:, :, None]
        correlations = self.covariances / np.maximum(sds * sds.transpose(0, 2, 1), 1e-300)
        return np.asarray(sds * np.linalg.cholesky(correlations + 1e-12 * np.eye(sds.shape[1])))


@dataclass(frozen=True)
class Walk:
    order: int
    sd: float
    timescale: float  # over which it forgets its value
    # With this, the walk keeps even pace with log(t + onset), as rows that are taken ever more rarely do.
    onset: float | None = None
    profile: Profile | None = None
    # The sd of its first value. With a profile it is set apart, as a curve
    # that starts quietly need not start at its level.
    start_sd: float | None = None
    # Whether `sd` and `timescale` come from the data.
    open: bool = True
    # What the last fit gave: its best course, how many degrees of freedom that took, and the log evidence that the
    # freedom to choose `sd`, `timescale` and `profile` costs.
    path: Path | None = None
    freedom: float = 0.0
    cost: float = 0.0

    @property
    def rate(self) -> float:
        """Of each lag."""
        return math.sqrt(2 * self.order - 1) / self.timescale

    def clock(self, times: Floats) -> Floats:
        return times if self.onset is None else self.onset * np.log1p(times / self.onset)

    def intervals(self, nodes: Floats) -> Intervals:
        middles, ticks = middles_of(nodes), self.clock(nodes)
        first = self.clock(middles) - np.append(ticks[0], ticks[:-1])
        fractions, exponents = np.frexp([first, np.diff(ticks, prepend=ticks[0]) - first])
        first, second = np.ldexp(np.rint(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS)
        pairs, kinds = np.unique(first + 1j * second, return_inverse=True)
        return Intervals(np.column_stack([pairs.real, pairs.imag]), kinds, middles)

    def sds(self, times: Floats) -> Floats:
        """The sd that the walk would have if it were everywhere as rough as at each of these times."""
        if self.profile is None:
            return np.full(len(times), self.sd)
        return np.asarray(self.sd * np.exp(np.interp(times, self.profile.knots, self.profile.logs)))

    @property
    def _intensity(self) -> float:
        """Of the white noise that gives the curve an sd of 1, with time counted in lags."""
        return float(2 ** (2 * self.order - 1) / math.comb(2 * self.order - 2, self.order - 1))

    def start_root(self) -> Floats:
        """A root of the states' covariance at the origin. It is Pascal's triangle, scaled."""
        lags = np.arange(self.order)[::-1, None]
        root = (
            comb(lags, np.arange(self.order)) * np.sqrt(self._intensity / 2.0 ** (2 * lags + 1)) * self.sds(np.zeros(1))
        )
        # The last column moves the value alone.
        root[0, -1] = self.start_sd or root[0, -1]
        return np.asarray(root)

    def strides(self, intervals: Intervals) -> Strides:
        order, lengths = self.order, self.rate * intervals.halves.T[:, :, None]
        steps = np.arange(order)
        ahead, lags = steps - steps[:, None], steps[::-1]
        responses = np.exp(-lengths) * lengths**steps / factorial(steps)
        first, second = responses[:, :, ahead.clip(0)] * (ahead >= 0)
        both = lags + lags[:, None]
        stationary = self._intensity * comb(both, lags) / 2.0 ** (both + 1)
        early, late = gammainc(np.arange(1, 2 * order), 2 * lengths)[:, :, both] * stationary
        onward = np.concatenate([np.broadcast_to(np.eye(1, order), (len(first), 1, order)), second], axis=1)
        covariances = onward @ early @ onward.transpose(0, 2, 1)
        covariances[:, 1:, 1:] += late
        return Strides(onward @ first, covariances)

    def spectrum(self, frequencies: Floats) -> Floats:
        """The power spectral density at angular frequencies."""
        return np.asarray(self.sd**2 * self._intensity / self.rate / (1 + (frequencies / self.rate) ** 2) ** self.order)

    def described(self) -> Roughness:
        even = self.profile is None and self.onset is None
        return Roughness(order=self.order, sd=self.sd, timescale=self.timescale, even=even)

    def scaled(self, factor: float) -> "Walk":
        path = self.path and Path(self.path.times, factor * self.path.values, factor * self.path.middles)
        return replace(self, sd=factor * self.sd, start_sd=self.start_sd and factor * self.start_sd, path=path)
