"""Curves as they are reported: inside their bounds, and averaged to their resolution.

A curve is fitted freely, and then taken to rest on a bound wherever it would pass it. A band that held the truth still
does. A prior that only kept the curve inside would push it off the bound, though a heater that is off is exactly there.
"""

from dataclasses import replace

import numpy as np

from tvpfit.draws import generator
from tvpfit.posterior.averages import with_averages
from tvpfit.posterior.bands import within
from tvpfit.posterior.members import Draws
from tvpfit.posterior.subjects import as_subject, own_curves
from tvpfit.posterior.summary import Summary
from tvpfit.progress import Progress

# The data contradict a bound if the free curve is beyond it by so many sds, over this share of the record.
_BEYOND = 4.0
_SHARE = 0.05


def as_reported(summary: Summary, draws: Draws, seed: int, progress: Progress) -> Summary:
    """`draws` are the summary's, without the states that the derivative form adds."""
    hypothesis = summary.hypothesis
    times = summary.times.local
    # Averages come first, so that noise to either side of a bound cancels.
    curves = with_averages(own_curves(hypothesis, summary.curves, summary.seen), draws, times, seed, progress)
    common_curves = {}
    if hypothesis.deviations:
        typical = [as_subject(members, "typical", generator(seed, 8)) for members in draws]
        common = _bounded(replace(summary, curves=with_averages(summary.curves, typical, times, seed, progress)))
        common_curves = {index: common.curves[index] for index in hypothesis.deviations}
    return _bounded(replace(summary, curves=curves, common_curves=common_curves))


def _bounded(summary: Summary) -> Summary:
    run = summary.hypothesis.run
    if not run.bounds:
        return summary
    curves = list(summary.curves)
    passed = []
    count = len(summary.times.within)
    for name, (low, high) in run.bounds.items():
        index = run.system.curves.index(name)
        mean, sd = curves[index][:2, :count]
        if count and np.mean(np.maximum(low - mean, mean - high) > _BEYOND * sd) > _SHARE:
            passed.append(name)
        curves[index] = within(curves[index], low, high)
    return replace(summary, curves=curves, doubts=replace(summary.doubts, past_bounds=passed))
