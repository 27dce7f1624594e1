"""The settings that a fit used, as keys of a request."""

import math
from typing import Any

import numpy as np

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import ROUGHNESS
from tvpfit.inference.fit import RunFit
from tvpfit.problem.forms import is_stated
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.resolve import log_normal
from tvpfit.problem.settings import Settings
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE
from tvpfit.spec.noise import Measurement, Noise, ObservationNoise
from tvpfit.spec.parts import Normal, Varying

# A prior made from a fit is this many posterior sds wide, so that fitting again hardly counts the data twice.
_ROOM = 6
# That of a positive initial state allows at least this sd in its logarithm.
_LEAST_LOG_SD = 0.5


def choices_as_stated(settings: Settings, hypothesis: Hypothesis, members: int) -> Settings:
    """Where no fit was needed to choose anything."""
    changes = {"initial": hypothesis.run.stated_initial, "noise": _noise(hypothesis, settings.noise)}
    return settings.with_filter(members=members).model_copy(update=changes)


def choices_of(settings: Settings, fit: RunFit, members: int) -> Settings:
    """`settings` are those of the request, which may be for a single pass."""
    varying = {
        name: _varying(spec, fit, index, settings.filter.refine)
        for index, (name, spec) in enumerate(settings.varying.items())
    }
    initial = {
        state: value if state in settings.initial else _initial(state, fit)
        for state, value in fit.hypothesis.run.stated_initial.items()
    }
    return choices_as_stated(settings, fit.hypothesis, members).model_copy(
        update={"varying": varying, "initial": initial}
    )


def _noise(hypothesis: Hypothesis, given: Noise) -> Noise:
    observation = {
        name: _observation(hypothesis, index, given.observation.get(name, "auto"))
        for index, name in enumerate(hypothesis.record.columns)
    }
    process = {
        state: sds[ABSOLUTE] or {"relative": sds[RELATIVE]}
        for state, sds in zip(hypothesis.system.states, hypothesis.process_noise.T.tolist(), strict=True)
        if any(sds)
    }
    return Noise.model_validate({"observation": observation, "process": process})


def _observation(hypothesis: Hypothesis, index: int, given: ObservationNoise) -> Any:
    """In the form in which it was given, with what was found in place of "auto"."""
    how = hypothesis.record.measurements[index]
    sd = float(hypothesis.noise.sensor_sd[index])
    if not isinstance(given, Measurement):
        return {"relative": sd} if how.is_log_normal else sd
    levels = {"sd": sd, "relative": sd if how.is_log_normal else float(hypothesis.noise.relative[index])}
    found = {key: level for key, level in levels.items() if getattr(how, key) == "auto"}
    return given.model_copy(update=found | {"counts": how.counts})


def _varying(spec: Varying, fit: RunFit, index: int, refine: bool) -> Varying:
    """What the request said prevails over what was chosen."""
    hypothesis = fit.hypothesis
    curve, process = hypothesis.form(index)
    chosen = curve.basis.settings() | {"shrink": curve.shrink}
    if process and spec.basis != "walk" and curve.basis.terms:
        chosen["trend"] = True
    if not spec.prior:
        ends = [curve.level.centre - curve.level.swing, curve.level.centre + curve.level.swing]
        low, high = map(math.exp if curve.name in hypothesis.system.positive else float, ends)
        if curve.name in hypothesis.run.resting_on_zero:
            low = 0.0
            high = max(high, curve.level.swing)
        chosen["range"] = {"low": low, "high": high}

    replaced = set()
    if curve.process or curve.basis.name == "walk":
        # A process stands in for whatever form was asked for. One that runs share is written as its spline.
        replaced = {"period", "increment", "basis", "terms", "trend", "walk", "change_points"}
    elif spec.period == "auto":
        replaced = {"period"}
    chosen |= spec.model_dump(exclude_none=True, exclude=replaced)

    if process:
        walk: dict[str, float] = {"order": process.order}
        # Like the scales of shrinkage, a refined fit finds the roughness anew, and lets it change along the record.
        walk |= {key: getattr(process, key) for key in ROUGHNESS if not (refine and key in process.estimated)}
        chosen["walk"] = walk
    if not is_stated(spec, refine):
        chosen |= _shape(fit, index)
    return Varying.model_validate(chosen)


def _shape(fit: RunFit, index: int) -> dict[str, Any]:
    """Priors about the change points or the period that were found."""
    unknowns = fit.hypothesis.unknowns
    curve = unknowns.curves[index]
    found = fit.shape(index).tolist()
    reaches = (_ROOM * fit.sds * unknowns.derivatives(fit.mean))[unknowns.shape(index)].tolist()
    if curve.basis.jumps:
        origin = fit.hypothesis.record.origin
        each = zip(found, reaches, curve.shape, strict=True)
        return {"change_points": [{"mean": origin + t, "sd": min(reach, float(prior.sd))} for t, reach, prior in each]}
    if isinstance(curve.basis, Fourier) and curve.shape:
        (period,) = found
        (window,) = curve.shape
        reach = max(reaches[0], 1e-9 * period)
        return {
            "period": {"low": max(period - reach, window.low), "high": min(period + reach, window.low + window.width)}
        }
    return {}


def _initial(state: str, fit: RunFit) -> Normal:
    """About the estimate, and at least as wide as the state's swings; but no wider than the default was."""
    run = fit.hypothesis.run
    place = list(run.initial).index(state)
    mean = float(fit.mean[place])
    sd = _ROOM * float(fit.sds[place])
    widest = run.initial[state].sd
    if state in run.system.positive:
        return log_normal(math.exp(mean), float(np.clip(sd, min(_LEAST_LOG_SD, widest), widest)))
    spread = float(run.spreads[run.system.states.index(state)])
    return Normal(mean=mean, sd=min(max(sd, spread), widest))
