"""The best fit near a posterior mode: what a user reruns the model with, and compares with other tools.

It is the mode with the priors of intervals taken as flat. In working coordinates those are standard normal, which
would draw a loosely determined constant to the middle of its interval.
"""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.coordinates import Part
from tvpfit.inference.fit import JointFit
from tvpfit.inference.laplace import Constants, usual_role
from tvpfit.inference.likelihood import states_in_noise
from tvpfit.inference.mode import LogPosterior, posterior_mode
from tvpfit.inference.refine import regressions_at
from tvpfit.inference.regression import Regression
from tvpfit.problem.measured import column_of
from tvpfit.progress import Progress

# The weight that is left to those priors. It keeps a constant that rests on its bound at a finite coordinate.
_FLAT = 0.003
# A constant can rest on its bound only in the outer fiftieth of its interval.
_OUTER = 2.0


class BestFit(NamedTuple):
    """Of one run."""

    values: Floats  # of the initial states and the constants, in their own units
    log_likelihood: float | None  # None with process noise, which leaves no one trajectory
    at_bound: list[str]


def best_fit(fit: JointFit, progress: Progress) -> list[BestFit]:
    """By run. Beside curves the constants stay at their marginal mode, as the joint one would mislead."""
    regressions = regressions_at(fit.hypotheses, fit.trajectories, progress)
    if regressions is None:
        return [BestFit(each.values[: each.hypothesis.unknowns.constants.stop], None, []) for each in fit.runs]
    sds = [each.sds for each in fit.runs]
    weight = 1.0
    if usual_role(fit.hypotheses) is Constants.INNER and any(each.unknowns.bounded.any() for each in fit.hypotheses):
        weight = _FLAT
        mode, _ = posterior_mode(LogPosterior.at(regressions, Part.ALL, weight), tolerance=1e-4, most_trials=200)
        regressions = list(mode.regressions)
        information = mode.information.factorised()
        factors = mode.coordinates.factors
        sds = [np.linalg.norm(own @ information.covariance_factor(run), axis=1) for run, own in enumerate(factors)]
    return [_of_run(*each, weight) for each in zip(regressions, sds, strict=True)]


def _of_run(regression: Regression, sds: Floats, prior_weight: float) -> BestFit:
    unknowns = regression.hypothesis.unknowns
    values = unknowns.natural(regression.point)[: unknowns.constants.stop]
    resting = _resting(unknowns.names, regression.point, sds, _candidates(regression), prior_weight)
    return BestFit(values, _log_likelihood(regression), resting)


def _candidates(fit: Regression) -> list[int]:
    unknowns = fit.hypothesis.unknowns
    return np.flatnonzero(unknowns.bounded[: unknowns.constants.stop]).tolist()


def _resting(names: list[str], point: Floats, sds: Floats, places: list[int], prior_weight: float) -> list[str]:
    """At the coordinate w, the prior of weight λ holds against the data with the force λw. Without it they would move
    on by λw over their own precision, and the bound is about 1/w away."""
    resting = []
    for place in places:
        squared = point[place] ** 2
        of_data = 1 / max(sds[place] ** 2, 1e-300) - prior_weight * (1 + squared)
        if squared > _OUTER**2 and of_data < prior_weight * squared:
            resting.append(names[place])
    return resting


def _log_likelihood(regression: Regression) -> float | None:
    """Of every cell, given the trajectory."""
    hypothesis = regression.hypothesis
    if hypothesis.process_noise.any():
        return None
    constants = hypothesis.unknowns.constants_at(regression.point)
    states = states_in_noise(hypothesis, regression.linearisation)
    total = -hypothesis.record.log_jacobian
    for index, block in enumerate(hypothesis.record.blocks):
        column = column_of(hypothesis, index, constants, states)
        total += column.log_likelihoods(regression.linearisation.predictions[block]).sum()
    return float(total) if np.isfinite(total) else None
