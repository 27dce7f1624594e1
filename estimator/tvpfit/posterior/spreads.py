"""The posterior of each spread between runs.

With few runs it is far from normal, even in its logarithm: the data may allow any spread below some size. So its
density is worked out on a grid, along the line on which the other hyperparameters follow it (Martins et al., 2013).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tvpfit.arrays import Floats
from tvpfit.inference.coordinates import Part
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.fit import JointFit
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.refine import regressions_at
from tvpfit.posterior.bands import log_normal_band
from tvpfit.progress import Progress

# The grid's step is the posterior's sd at its mode, but at most this much in the logarithm.
_LONGEST_STEP = 0.7
_MOST_STEPS = 12
# The grid ends where the log density has fallen by this much, which leaves out about a thousandth of the mass.
_FAINT = 5.0
_FINE_POINTS = 400


class SpreadPosterior(NamedTuple):
    band: Floats
    # With the doubt about the spread, a further run's deviation is not normal but like Student's t. This is the sd of
    # the normal distribution that has the same 95 % interval.
    predictive: float


def spread_posteriors(fit: JointFit, progress: Progress) -> dict[str, SpreadPosterior]:
    """By constant or curve. Constants that are held are let go for this: it is their differences that count."""
    priors = {name: prior for each in fit.hypotheses for name, prior in each.run.population.items()}
    found = {}
    for name, prior in priors.items():
        band = log_normal_band(np.array(prior.mean), np.array(prior.sd))
        found[name] = SpreadPosterior(band, math.exp(prior.mean))
    keys: dict[str, tuple[str, ...]] = {name: ("spread", name) for name, prior in priors.items() if prior.sd}
    first = fit.hypotheses[0]
    for index, deviation in first.deviations.items():
        keys[first.curves[index].name] = ("roughness", "sd", first.curves[deviation].name)
    if not keys:
        return found

    regressions = regressions_at([replace(each, held={}) for each in fit.hypotheses], fit.trajectories, progress)
    if regressions is None:
        return found
    evidence = Evidence.at(regressions, Scope(), Part.ALL)
    indices = {each.key: index for own in evidence.space.hyperparameters for index, each in own}
    for name, key in keys.items():
        found[name] = _summarised(*_log_density(evidence, indices[key]))
    return found


def _log_density(mode: Evidence, index: int) -> tuple[Floats, Floats]:
    """Logarithms of one spread, in rising order, and the log posterior at each."""
    unit = np.zeros(mode.space.size)
    unit[index] = 1.0
    covariances = mode.information.factorised().solve(unit)
    slopes = covariances / covariances[index]
    length = min(math.sqrt(covariances[index]), _LONGEST_STEP)

    values = {0.0: mode.value}
    for sign in (-1, 1):
        for count in range(1, _MOST_STEPS + 1):
            change = sign * count * length
            # The others take over the variance that this spread gives up, and that has an end as it nears 0.
            step = slopes * (change if sign > 0 else math.expm1(2 * change) / 2)
            step[index] = change
            there = mode.moved(step)
            if there is None:
                break
            values[change] = there.value
            if there.value < max(values.values()) - _FAINT:
                break
    changes = sorted(values)
    return mode.position[index] + np.array(changes), np.array([values[each] for each in changes])


def _summarised(logs: Floats, log_densities: Floats) -> SpreadPosterior:
    fine = np.linspace(logs[0], logs[-1], _FINE_POINTS)
    density = np.exp(CubicSpline(logs, log_densities - log_densities.max())(fine))
    weights = density / density.sum()
    spreads = np.exp(fine)

    mean = weights @ spreads
    sd = math.sqrt(weights @ (spreads - mean) ** 2)
    below = cumulative_trapezoid(density, fine, initial=0)
    lower, upper = np.interp([0.025, 0.975], below / below[-1], spreads)
    # The 97.5 % quantile of a mixture of normal distributions lies between those of its narrowest and widest part.
    quantile = brentq(lambda x: weights @ ndtr(x / spreads) - 0.975, spreads[0], 2 * spreads[-1], xtol=1e-6 * mean)
    return SpreadPosterior(np.array([mean, sd, lower, upper]), float(quantile / ndtri(0.975)))
