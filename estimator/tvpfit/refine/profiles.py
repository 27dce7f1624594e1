"""Roughness that changes along the record: the algebra of a profile's knots.

Their prior is a first-order autoregression, so its precision is tridiagonal. It is kept as two *bands*: the diagonal,
and the entries below it.
"""

import math

import numpy as np
from scipy.linalg import cholesky_banded, solveh_banded

from tvpfit.arrays import Floats
from tvpfit.basis.walk import Profile

PATTERNS = 3
# Of the waves by which the doubt about a profile is shown, in knots.
_WAVELENGTH = 8
# The priors that the data choose from: the sd of the change from knot to knot, and over how many knots it is forgotten.
_STEPS, _MEMORIES = np.geomspace(0.04, 2.5, 13).tolist(), (2, 6, 20, 100)
# In log evidence, of that choice.
_CHOICE_COST = 2.0


def precision(profile: Profile) -> Floats:
    bands = np.array([[1 + profile.correlation**2], [-profile.correlation]]).repeat(len(profile.knots), axis=1)
    bands[0, [0, -1]] = 1
    return np.asarray(bands / (profile.sd**2 * (1 - profile.correlation**2)))


def precision_times(profile: Profile, logs: Floats) -> Floats:
    diagonal, beside = precision(profile)
    return np.asarray(diagonal * logs + beside * (np.append(logs[1:], 0) + np.append(0, logs[:-1])))


def solve(bands: Floats, vector: Floats) -> Floats:
    return np.asarray(solveh_banded(bands, vector, lower=True, check_finite=False), dtype=np.float64)


def by_knot(profile: Profile, times: Floats, amounts: Floats) -> Floats:
    """Each amount, shared between the knots either side of its time."""
    count = len(profile.knots)
    places = np.interp(times, profile.knots, np.arange(count))
    before = np.minimum(places.astype(np.int64), count - 2)
    later = (places - before) * amounts
    return np.asarray(np.bincount(before, amounts - later, count) + np.bincount(before + 1, later, count), np.float64)


def _pivots(bands: Floats) -> Floats:
    return np.asarray(cholesky_banded(bands, lower=True, check_finite=False)[0] ** 2, dtype=np.float64)


def cost(profile: Profile, bands: Floats) -> float:
    """In log evidence, given the posterior's precision."""
    narrowing = np.log(_pivots(bands) / _pivots(precision(profile))).sum()
    return float(profile.logs @ precision_times(profile, profile.logs) + narrowing) / 2 + _CHOICE_COST


def with_best_prior(profile: Profile, bands: Floats, gradient: Floats) -> Profile:
    """By the evidence, with the likelihood taken as normal. `bands` and `gradient` are the present posterior's."""
    information = bands[0] - precision(profile)[0]
    pulls = information * profile.logs + gradient + precision_times(profile, profile.logs)

    def log_evidence(trial: Profile) -> float:
        prior = precision(trial)
        posterior = prior + np.outer([1, 0], information)
        return float(pulls @ solve(posterior, pulls) - np.log(_pivots(posterior) / _pivots(prior)).sum()) / 2

    kept = [math.exp(-1 / memory) for memory in _MEMORIES]
    trials = (
        profile._replace(sd=step / math.sqrt(1 - share**2), correlation=share) for step in _STEPS for share in kept
    )
    return max(trials, key=log_evidence)


def pattern(bands: Floats, number: int) -> Floats:
    """A change of the knots. Over all the patterns, each knot's mean square change is its posterior variance."""
    sds = (_pivots(bands) + _pivots(bands[:, ::-1])[::-1] - bands[0]) ** -0.5
    phases = 2 * np.pi * np.arange(len(sds)) / _WAVELENGTH
    return np.asarray(sds * (1.0, math.sqrt(2) * np.cos(phases), math.sqrt(2) * np.sin(phases))[number % PATTERNS])
