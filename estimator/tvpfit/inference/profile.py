"""Roughness that changes along the record: the most probable profile of a Gaussian process.

A profile has up to a knot for every other row, which is too many for finite differences. Its gradient comes from one
backward pass, and its prior is a first-order autoregression, so its information is taken to be tridiagonal.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.basis.matern import Profile
from tvpfit.inference.freedom import Freedom
from tvpfit.inference.linear_posterior import LinearPosterior, linear_posterior
from tvpfit.inference.optimiser import Quadratic, maximise

# The priors that the data choose from: the sd of the change from knot to knot, and over how many knots it is forgotten.
_STEP_SDS = np.geomspace(0.04, 2.5, 13).tolist()
_MEMORIES = (2, 6, 20, 100)
# A degree of freedom near a process's finest detail is partly noise, and so says less about its variance.
_CLEAR_SHARE = 0.6
# The doubt about a profile is shown by waves of this many knots.
_WAVELENGTH = 8


@dataclass(frozen=True)
class Tridiagonal:
    diagonal: Floats
    beside: Floats

    def factorised(self, damping: float = 0.0) -> "TridiagonalFactor":
        pivots, multipliers, _ = lapack.dpttrf(self.diagonal + damping, self.beside)
        return TridiagonalFactor(pivots, multipliers)

    def times(self, vector: Floats) -> Floats:
        product = self.diagonal * vector
        product[:-1] += self.beside * vector[1:]
        product[1:] += self.beside * vector[:-1]
        return product

    def plus(self, diagonal: Floats) -> "Tridiagonal":
        return Tridiagonal(self.diagonal + diagonal, self.beside)

    def inverse_diagonal(self) -> Floats:
        """From the pivots of the elimination in each direction."""
        backward = Tridiagonal(self.diagonal[::-1], self.beside[::-1]).factorised().pivots[::-1]
        return np.asarray(1 / (self.factorised().pivots + backward - self.diagonal))


@dataclass(frozen=True)
class TridiagonalFactor:
    """L D Lᵀ."""

    pivots: Floats
    multipliers: Floats

    def solve(self, right: Floats) -> Floats:
        return np.asarray(lapack.dpttrs(self.pivots, self.multipliers, right)[0])

    @property
    def half_log_determinant(self) -> float:
        return float(np.log(self.pivots).sum() / 2)


def _prior_precision(profile: Profile) -> Tridiagonal:
    innovation_variance = profile.sd**2 * (1 - profile.correlation**2)
    diagonal = np.full(len(profile.knots), 1 + profile.correlation**2)
    diagonal[[0, -1]] = 1
    beside = np.full(len(profile.knots) - 1, -profile.correlation)
    return Tridiagonal(diagonal / innovation_variance, beside / innovation_variance)


def _by_knot(profile: Profile, times: Floats, amounts: Floats) -> Floats:
    """Each amount, shared between the knots either side of its time."""
    count = len(profile.knots)
    places = np.interp(times, profile.knots, np.arange(count))
    before = np.minimum(places.astype(np.int64), count - 2)
    later_part = (places - before) * amounts
    earlier = np.bincount(before, amounts - later_part, count)
    return np.asarray(earlier + np.bincount(before + 1, later_part, count), dtype=np.float64)


@dataclass(frozen=True)
class ProfilePosterior:
    """The log evidence of one run plus the log prior of one curve's profile, as the optimiser climbs it."""

    posterior: LinearPosterior
    index: int  # of the curve

    @property
    def profile(self) -> Profile:
        profile = self.posterior.regressions[0].hypothesis.processes[self.index].profile
        assert profile
        return profile

    @cached_property
    def value(self) -> float:
        logs = self.profile.logs
        return self.posterior.log_evidence - float(logs @ _prior_precision(self.profile).times(logs)) / 2

    @cached_property
    def _of_data(self) -> tuple[Floats, Floats]:
        """By knot: the gradient of the log evidence, and its information."""
        (regression,) = self.posterior.regressions
        freedom = Freedom(regression, self.posterior.means[0], self.posterior.covariance_factor(0))
        use = freedom.of_process(self.index)
        times = regression.observable_space.processes[self.index].intervals.middles
        gradient = _by_knot(self.profile, times, use.energy - use.freedom)
        # The expected information has twice the freedom. With the energy in it, a burst is not overshot.
        return gradient, _CLEAR_SHARE * _by_knot(self.profile, times, (use.energy + use.freedom).clip(0))

    @cached_property
    def information(self) -> Tridiagonal:
        return _prior_precision(self.profile).plus(self._of_data[1])

    @cached_property
    def quadratic(self) -> Quadratic:
        return Quadratic(self._of_data[0] - _prior_precision(self.profile).times(self.profile.logs), self.information)

    def moved(self, step: Floats) -> "ProfilePosterior | None":
        return self._with(self.profile._replace(logs=self.profile.logs + step))

    def _with(self, profile: Profile) -> "ProfilePosterior | None":
        (regression,) = self.posterior.regressions
        hypothesis = regression.hypothesis
        process = replace(hypothesis.processes[self.index], profile=profile)
        changed = regression.under(hypothesis.with_process(self.index, process))
        if changed is None:
            return None
        posterior = linear_posterior([changed], self.posterior.coordinates, self.posterior.position)
        return ProfilePosterior(posterior, self.index)

    def with_best_prior(self) -> "ProfilePosterior":
        """The prior with the most evidence, where the likelihood of the knots is taken as normal."""
        gradient, information = self._of_data
        score = gradient + information * self.profile.logs

        def log_evidence(profile: Profile) -> float:
            prior = _prior_precision(profile)
            posterior = prior.plus(information).factorised()
            narrowing = posterior.half_log_determinant - prior.factorised().half_log_determinant
            return float(score @ posterior.solve(score) / 2 - narrowing)

        correlations = [math.exp(-1 / memory) for memory in _MEMORIES]
        trials = [
            self.profile._replace(sd=step_sd / math.sqrt(1 - correlation**2), correlation=correlation)
            for step_sd in _STEP_SDS
            for correlation in correlations
        ]
        best = max(trials, key=log_evidence)
        if (best.sd, best.correlation) == (self.profile.sd, self.profile.correlation):
            return self
        return self._with(best) or self

    @property
    def cost(self) -> float:
        """What integrating the profile out takes from the log evidence, by Laplace's approximation."""
        prior = _prior_precision(self.profile)
        narrowing = self.information.factorised().half_log_determinant - prior.factorised().half_log_determinant
        return self.posterior.log_evidence - self.value + narrowing + odds.PROFILE_COST

    def deviations(self) -> list[Floats]:
        """Three changes of the knots. Over them, each knot's mean square change is its posterior variance."""
        sds = np.sqrt(self.information.inverse_diagonal())
        phases = 2 * np.pi * np.arange(len(sds)) / _WAVELENGTH
        return [sds, math.sqrt(2) * sds * np.cos(phases), math.sqrt(2) * sds * np.sin(phases)]


def profiled_curves(posterior: LinearPosterior, only: str | None = None) -> list[int]:
    """Profiles are tried one run at a time, so only a lone run can have any."""
    hypothesis = posterior.regressions[0].hypothesis
    return [
        index
        for index, process in hypothesis.processes.items()
        if process.profile and process.estimated and only in (None, hypothesis.curves[index].name)
    ]


def with_best_profile(posterior: LinearPosterior, index: int) -> tuple[LinearPosterior, float]:
    """With the gain in log posterior, in units of what is negligible over so many knots."""
    start = ProfilePosterior(posterior, index).with_best_prior()
    tolerance = 0.05 + 0.003 * len(start.profile.knots)
    best, _ = maximise(start, tolerance=tolerance, most_trials=6)
    return best.posterior, (best.value - start.value) / tolerance
