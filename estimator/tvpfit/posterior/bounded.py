"""Curves with bounds.

A curve is fitted freely, and then taken to rest on a bound wherever it would pass it. A band that held the truth still
does. A prior that only kept the curve inside would push it off the bound, though a heater that is off is exactly there.
"""

from dataclasses import replace

import numpy as np

from tvpfit.posterior.bands import within
from tvpfit.posterior.posterior import Posterior

# The data contradict a bound if the free curve is beyond it by so many sds, over this share of the record.
_BEYOND, _SHARE = 4.0, 0.05


def bounded(posterior: Posterior) -> Posterior:
    problem, curves, passed = posterior.problem, list(posterior.curves), []
    count = len(posterior.times.within(problem))
    for name, (low, high) in problem.bounds.items():
        index = problem.system.curves.index(name)
        mean, sd = curves[index][:2, :count]
        passed += [name] * bool(count and np.mean(np.maximum(low - mean, mean - high) > _BEYOND * sd) > _SHARE)
        curves[index] = within(curves[index], low, high)
    return (
        replace(posterior, curves=curves, doubts=replace(posterior.doubts, past_bounds=passed))
        if problem.bounds
        else posterior
    )
