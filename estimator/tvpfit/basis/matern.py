"""The Matérn Gaussian process as a state-space model (Hartikainen and Särkkä, 2010). Requests call it a *walk*.

White noise passes through `order` equal first-order lags, one after the other, which gives the smoothness order − ½.
Order 1 is as rough as Brownian motion, and each further order has one more derivative. The outputs of the lags are the
states, and the first state is the curve. So a Kalman filter handles the process in time linear in the rows.

Between two nodes the curve is the parabola through the process's values at both nodes and midway.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial, gammainc

from tvpfit.arrays import Floats, Ints
from tvpfit.spec.result import Roughness

# From a parabola's values at the start, middle and end of an interval to its Legendre coefficients.
TO_LEGENDRE = np.array([[1 / 6, 2 / 3, 1 / 6], [-1 / 2, 0, 1 / 2], [1 / 3, -2 / 3, 1 / 3]])
# Intervals whose lengths agree to this many binary digits share one transition matrix.
_DIGITS = 26
# The fields of a process that may be estimated.
ROUGHNESS = ("sd", "timescale")


def middles_of(nodes: Floats) -> Floats:
    """The middle of the interval that ends at each node. The first interval is empty."""
    return (np.append(nodes[0], nodes[:-1]) + nodes) / 2


class Path(NamedTuple):
    """One realisation of a process."""

    times: Floats
    values: Floats
    middles: Floats  # the value in the middle of the interval that ends at each time

    def at(self, times: Floats) -> Floats:
        """Outside its own times, a path keeps its end values."""
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        width = self.times[after] - self.times[after - 1]
        share = ((times - self.times[after - 1]) / width).clip(0, 1)
        start = self.values[after - 1]
        stop = self.values[after]
        bulge = 4 * self.middles[after] - 2 * (start + stop)
        return np.asarray(start + share * (stop - start + (1 - share) * bulge))

    def on(self, nodes: Floats) -> "Path":
        if np.array_equal(nodes, self.times):
            return self
        return Path(nodes, self.at(nodes), self.at(middles_of(nodes)))

    def moments(self) -> Floats:
        """Nodes × 4: three Legendre coefficients on the interval that ends at the node, and the value at the node."""
        starts = np.append(self.values[0], self.values[:-1])
        points = np.column_stack([starts, self.middles, self.values])
        return np.column_stack([points @ TO_LEGENDRE.T, self.values])


class Profile(NamedTuple):
    """How roughness changes along the record: the logarithm of a factor on the noise, straight between knots."""

    knots: Floats
    logs: Floats
    # The prior of the logs is a first-order autoregression with this sd and this correlation from knot to knot.
    sd: float
    correlation: float


class Intervals(NamedTuple):
    """The intervals that end at some nodes. Those of one length are of one *kind*."""

    halves: Floats  # kinds × 2: the lengths of the two halves, on the process's clock
    kinds: Ints  # by node
    middles: Floats  # by node


class Discretisation(NamedTuple):
    """For each kind of interval: (the middle value, the new states) = transition @ (the old states) + noise."""

    transitions: Floats  # kinds × (1 + order) × order
    covariances: Floats  # kinds × (1 + order) × (1 + order), for an sd of 1

    def covariance_factors(self) -> Floats:
        """The variances differ by many orders of magnitude, so the Cholesky factor is taken of the correlations."""
        sds = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))[:, :, None]
        correlations = self.covariances / np.maximum(sds * sds.mT, 1e-300)
        jitter = 1e-12 * np.eye(sds.shape[1])
        return np.asarray(sds * np.linalg.cholesky(correlations + jitter))


@cache
def _noise_intensity(order: int) -> float:
    """The spectral density of the white noise that gives the curve an sd of 1, with time counted in lags."""
    return float(2 ** (2 * order - 1) / math.comb(2 * order - 2, order - 1))


@cache
def _stationary_factor(order: int) -> Floats:
    """A factor of the states' stationary covariance, for an sd of 1. It is Pascal's triangle, scaled."""
    depths = np.arange(order)[::-1, None]
    row_scales = np.sqrt(_noise_intensity(order) / 2.0 ** (2 * depths + 1))
    return np.asarray(comb(depths, np.arange(order)) * row_scales)


@dataclass(frozen=True)
class Matern:
    order: int
    sd: float
    timescale: float  # over which it forgets its value
    # With an onset, the process keeps even pace with log(t + onset), as rows that are taken ever more rarely do.
    onset: float | None = None
    profile: Profile | None = None
    # The sd of the first value. With a profile it is set apart, since a curve that starts quietly need not start at
    # its mean level.
    start_sd: float | None = None
    # Which of `sd` and `timescale` come from the data.
    estimated: tuple[str, ...] = ROUGHNESS

    @property
    def may_be_uneven(self) -> bool:
        """An sd or a timescale that was stated holds for the whole record."""
        return self.estimated == ROUGHNESS

    def tuned(self, **roughness: float) -> "Matern":
        """With those of the given values that are not stated."""
        return replace(self, **{key: roughness[key] for key in self.estimated if key in roughness})  # type: ignore[arg-type]

    @property
    def rate(self) -> float:
        """Of each lag: λ = √(2ν)/ℓ, with ν = order − ½."""
        return math.sqrt(2 * self.order - 1) / self.timescale

    @property
    def is_stationary(self) -> bool:
        return self.profile is None and self.onset is None

    def clock(self, times: Floats) -> Floats:
        if self.onset is None:
            return times
        return self.onset * np.log1p(times / self.onset)

    def intervals(self, nodes: Floats) -> Intervals:
        middles = middles_of(nodes)
        stops = self.clock(nodes)
        starts = np.append(stops[0], stops[:-1])
        first_halves = self.clock(middles) - starts
        second_halves = stops - starts - first_halves
        fractions, exponents = np.frexp([first_halves, second_halves])
        rounded = np.ldexp(np.rint(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS)
        # As complex numbers, pairs are sorted far more quickly than as rows.
        pairs, kinds = np.unique(rounded[0] + 1j * rounded[1], return_inverse=True)
        return Intervals(np.column_stack([pairs.real, pairs.imag]), kinds, middles)

    def sds(self, times: Floats) -> Floats:
        """The sd that the process would have if it were everywhere as rough as at each of these times."""
        if self.profile is None:
            return np.full(len(times), self.sd)
        return np.asarray(self.sd * np.exp(np.interp(times, self.profile.knots, self.profile.logs)))

    def start_factor(self) -> Floats:
        """A factor of the states' covariance at the origin. Its last column moves the value alone."""
        factor = _stationary_factor(self.order) * self.sds(np.zeros(1))
        if self.start_sd:
            factor[0, -1] = self.start_sd
        return factor

    def discretised(self, intervals: Intervals) -> Discretisation:
        """Exactly, in two half steps. Over a half of length h, with τ = λh and each state's depth d in the chain,

        A[i, j] = exp(−τ) τ^(j−i) / (j−i)!      Q[i, j] = P∞[i, j] · γ(d_i + d_j + 1, 2τ),

        where P∞ is the stationary covariance and γ the regularised incomplete gamma function.
        """
        order = self.order
        lengths = self.rate * intervals.halves.T[:, :, None]
        powers = np.arange(order)
        distances = powers - powers[:, None]
        impulse_responses = np.exp(-lengths) * lengths**powers / _factorials(order)
        first_move, second_move = impulse_responses[:, :, distances.clip(0)] * (distances >= 0)

        depths = powers[::-1]
        stationary = _stationary_factor(order) @ _stationary_factor(order).T
        reached = gammainc(np.arange(1, 2 * order), 2 * lengths)
        first_noise, second_noise = reached[:, :, depths + depths[:, None]] * stationary

        # From the states in the middle to (the middle value, the states at the end).
        onward = np.zeros((len(first_move), 1 + order, order))
        onward[:, 0, 0] = 1
        onward[:, 1:] = second_move
        covariances = onward @ first_noise @ onward.mT
        covariances[:, 1:, 1:] += second_noise
        return Discretisation(onward @ first_move, covariances)

    def covariance(self, times: Floats) -> Floats:
        """Times × times, of a process with no profile: k(h) = sd² (A(h) P∞)[0, 0]."""
        ticks = self.clock(times)
        lengths = self.rate * np.abs(ticks - ticks[:, None])
        with_value = _stationary_factor(self.order) @ _stationary_factor(self.order)[0]
        polynomial = np.polynomial.polynomial.polyval(lengths, with_value / _factorials(self.order))
        return np.asarray(self.sd**2 * np.exp(-lengths) * polynomial)

    def spectrum(self, frequencies: Floats) -> Floats:
        """The power spectral density at angular frequencies."""
        at_zero = self.sd**2 * _noise_intensity(self.order) / self.rate
        return np.asarray(at_zero / (1 + (frequencies / self.rate) ** 2) ** self.order)

    def described(self) -> Roughness:
        return Roughness(order=self.order, sd=self.sd, timescale=self.timescale, even=self.is_stationary)


@cache
def _factorials(count: int) -> Floats:
    return np.asarray(factorial(np.arange(count)), dtype=np.float64)
