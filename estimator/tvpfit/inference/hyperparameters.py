"""The hyperparameters of a hypothesis: the sizes of its noise, the roughness of its curves, and the spreads between
runs. All are logarithms.

A new kind of noise or of prior is estimated once a function here lists it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvpfit.noise.kind import LONGEST_MEMORY, USUAL_MEMORY
from tvpfit.problem.curve import Curve
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.population import is_deviation

# A size is expected to within a factor of twenty of its guess, which is two such sds of the logarithm.
_PRIOR_SD = 1.5
# The prior of a level that the request leaves wholly to the data is flat. This only keeps its steps finite.
_FLAT_SD = math.inf
# A relative part of the noise that is below this is as good as absent.
LEAST_RELATIVE = 1e-3
# Added process noise stays above this share, which bounds the growth of errors in an unstable system.
LEAST_ADDED = 1e-5


class Hyperparameter(NamedTuple):
    key: tuple[str, ...]
    value: float
    applied: Callable[[Hypothesis, float], Hypothesis]
    # Whether all runs have the same value under this key.
    pooled: bool = False
    # The log prior is −½ ((value − mean)/sd)² + tilt × value. A tilt of 1 is a prior that is even in the size itself,
    # and keeps the best size off 0, from where it could not come back.
    prior_mean: float = 0.0
    prior_sd: float = _FLAT_SD
    tilt: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    # Whether its prior and its Occam factor count in the evidence. They do not where all rivals have it alike.
    is_charged: bool = False


class Scope(NamedTuple):
    """Which hyperparameters are estimated."""

    noise: bool = True
    curve: str | None = None  # if given, only this curve's
    scales: bool = False  # whether a shrunk curve's prior may grow or shrink as a whole
    spreads: bool = False  # whether the spreads are, which needs their constants to be integrated out


def hyperparameters_of(hypothesis: Hypothesis, scope: Scope) -> list[Hyperparameter]:
    found: list[Hyperparameter] = []
    if scope.noise:
        if not hypothesis.apart:
            found += _reading_noise(hypothesis)
            found += _common_noise(hypothesis)
            found += _process_noise(hypothesis)
        found += _correlated_noise(hypothesis)
        found += _added_noise(hypothesis)
    if scope.spreads and not hypothesis.apart:
        found += _spreads(hypothesis)
    for index, curve in enumerate(hypothesis.curves):
        if scope.curve in (None, curve.name) and not (_is_pooled(curve) and hypothesis.apart):
            found += _roughness(hypothesis, index)
            if scope.scales and curve.shrunk is not None and curve.shrunk.size:
                applied = partial(_with_scale, curve.name)
                key = ("scale", curve.name)
                found.append(Hyperparameter(key, math.log(curve.scale), applied, curve.shared, prior_sd=_PRIOR_SD))
    return found


def _is_pooled(curve: Curve) -> bool:
    """Whether its roughness is the same in all runs."""
    return curve.shared or is_deviation(curve.name)


def _reading_noise(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    noise = hypothesis.noise
    for index, name in enumerate(hypothesis.record.columns):
        if noise.estimates_sd[index]:
            applied = partial(_with_noise_entry, "sd", index)
            low = math.log(noise.floors[index])
            yield Hyperparameter(("sd", name), math.log(noise.sd[index]), applied, pooled=True, tilt=1.0, low=low)
        if noise.estimates_relative[index]:
            applied = partial(_with_noise_entry, "relative", index)
            value = math.log(noise.relative[index])
            low = math.log(LEAST_RELATIVE)
            yield Hyperparameter(("relative", name), value, applied, pooled=True, tilt=1.0, low=low, high=math.log(10))


def _common_noise(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    record = hypothesis.record
    for index, name in enumerate(record.columns):
        if part := hypothesis.noise.common[index]:
            yield Hyperparameter(
                ("common", name),
                math.log(abs(part)),
                partial(_with_noise_entry, "common", index),
                pooled=True,
                prior_mean=math.log(record.rough_noise[index]),
                prior_sd=_PRIOR_SD,
                is_charged=True,
            )


def _process_noise(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    noise = hypothesis.noise
    for kind, row in np.argwhere(noise.estimates_process).tolist():
        applied = partial(_with_noise_entry, "process", (kind, row))
        key = ("process", hypothesis.system.states[row])
        yield Hyperparameter(key, math.log(noise.process[kind, row]), applied, pooled=True)


def _correlated_noise(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    noise = hypothesis.noise
    record = hypothesis.record
    for index, (name, series) in enumerate(record.columns.items()):
        if not noise.correlated_sd[index]:
            continue
        yield Hyperparameter(
            ("correlated sd", name),
            math.log(noise.correlated_sd[index]),
            partial(_with_noise_entry, "correlated_sd", index),
            prior_mean=math.log(record.rough_noise[index]) + 1,
            prior_sd=2 * _PRIOR_SD,
            is_charged=True,
        )
        if noise.kinds[index].window:
            continue
        if noise.kinds[index].is_correlated:
            expected = USUAL_MEMORY * series.spacing
            prior_sd = 1.0
            longest = LONGEST_MEMORY * series.spacing
        else:
            expected = math.sqrt(record.span * record.spacing)
            prior_sd = _timescale_sd(hypothesis)
            # An error that outlasts the record would be an offset, and take the curve's level with it.
            longest = record.span / 4
        yield Hyperparameter(
            ("correlation time", name),
            math.log(noise.correlation_time[index]),
            partial(_with_noise_entry, "correlation_time", index),
            prior_mean=math.log(expected),
            prior_sd=prior_sd,
            high=math.log(longest),
            is_charged=True,
        )


def _added_noise(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    if hypothesis.noise.added:
        value = math.log(hypothesis.noise.added)
        yield Hyperparameter(("added",), value, _with_added_noise, low=math.log(LEAST_ADDED), high=0.0)


def _spreads(hypothesis: Hypothesis) -> Iterator[Hyperparameter]:
    for name, prior in hypothesis.run.population.items():
        if prior.sd:
            yield Hyperparameter(
                ("spread", name),
                math.log(hypothesis.spreads[name]),
                partial(_with_spread, name),
                pooled=True,
                prior_mean=prior.mean,
                prior_sd=prior.sd,
                is_charged=True,
            )


def _roughness(hypothesis: Hypothesis, index: int) -> Iterator[Hyperparameter]:
    curve = hypothesis.curves[index]
    process = hypothesis.process_of(index)
    if process is None:
        return
    span = process.clock(hypothesis.record.times[-1:])[0]
    priors = {"sd": (curve.level.swing, _PRIOR_SD), "timescale": (span / 2, _timescale_sd(hypothesis))}
    for field in process.estimated:
        expected, prior_sd = priors[field]
        yield Hyperparameter(
            ("roughness", field, curve.name),
            math.log(getattr(process, field)),
            partial(_with_process_field, field, curve.name),
            pooled=_is_pooled(curve),
            prior_mean=math.log(expected),
            prior_sd=prior_sd,
            is_charged=True,
        )


def _timescale_sd(hypothesis: Hypothesis) -> float:
    """Three of these span the logarithms from one row to the whole record."""
    return max(_PRIOR_SD, math.log(hypothesis.record.span / hypothesis.record.spacing) / 3)


def _with_noise_entry(field: str, place: int | tuple[int, int], hypothesis: Hypothesis, value: float) -> Hypothesis:
    levels = getattr(hypothesis.noise, field).copy()
    levels[place] = math.copysign(math.exp(value), levels[place])
    return hypothesis.with_noise(**{field: levels})


def _with_added_noise(hypothesis: Hypothesis, value: float) -> Hypothesis:
    return hypothesis.with_noise(added=math.exp(value))


def _with_spread(name: str, hypothesis: Hypothesis, value: float) -> Hypothesis:
    return hypothesis.with_spreads({name: math.exp(value)})


def _with_process_field(field: str, name: str, hypothesis: Hypothesis, value: float) -> Hypothesis:
    index = hypothesis.system.curves.index(name)
    process = hypothesis.process_of(index)
    assert process
    return hypothesis.with_process(index, process.tuned(**{field: math.exp(value)}))


def _with_scale(name: str, hypothesis: Hypothesis, value: float) -> Hypothesis:
    index = hypothesis.system.curves.index(name)
    return hypothesis.with_curve(index, replace(hypothesis.curves[index], scale=math.exp(value)))
