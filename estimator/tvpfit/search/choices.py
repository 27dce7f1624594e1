"""The settings that were used, as keys of a request."""

import math
from typing import Any

import numpy as np

from tvpfit.problem.forms import is_stated
from tvpfit.problem.priors import link_slopes
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Posed, log_normal
from tvpfit.problem.settings import Settings
from tvpfit.refine.local import LocalPosterior
from tvpfit.search.periods import period_of
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE
from tvpfit.spec.noise import Measurement, Noise, ObservationNoise
from tvpfit.spec.parts import Normal, Varying

# A prior made from a fit is this many posterior sds wide, so that fitting again hardly counts the data twice.
_ROOM = 6


def _observation(problem: Problem, index: int, given: ObservationNoise) -> Any:
    """In the form in which it was given, with what was found in place of "auto"."""
    how, sd = problem.record.measurements[index], float(problem.noise.observation[index])
    if not isinstance(given, Measurement):
        return {"relative": sd} if how.is_log_normal else sd
    found = {"sd": sd, "relative": sd if how.is_log_normal else float(problem.noise.relative[index])}
    found = {key: level for key, level in found.items() if getattr(how, key) == "auto"}
    return given.model_copy(update=found | {"counts": how.counts})


def noise_settings(problem: Problem, given: Noise) -> dict[str, Any]:
    columns = enumerate(problem.record.columns)
    process = dict(zip(problem.system.states, problem.noise.total_process.T.tolist(), strict=True))
    return {
        "observation": {name: _observation(problem, i, given.observation.get(name, "auto")) for i, name in columns},
        "process": {state: sds[ABSOLUTE] or {"relative": sds[RELATIVE]} for state, sds in process.items() if any(sds)},
    }


def _varying(spec: Varying, fit: LocalPosterior, index: int, refine: bool) -> Varying:
    problem, curve = fit.problem, fit.problem.curves[index]
    chosen = curve.basis.settings() | {"shrink": curve.shrink}
    if curve.walk and spec.basis != "walk" and curve.basis.terms:
        chosen["trend"] = True
    if not spec.prior:
        ends = [curve.level.centre - curve.level.swing, curve.level.centre + curve.level.swing]
        low, high = map(math.exp, ends) if curve.name in problem.system.positive else map(float, ends)
        chosen["range"] = {"low": low, "high": high}
    # A walk or a trend that runs share has become a spline.
    recast = curve.shared and curve.basis.name == "spline"
    left_out = (
        {"period", "basis", "terms", "trend", "walk"} if recast else {"period"} if spec.period == "auto" else None
    )
    chosen |= spec.model_dump(exclude_none=True, exclude=left_out)
    if curve.walk:
        # Like the scales of shrinkage, a refined walk's levels are found anew, and may change along the record.
        levels = {} if refine and curve.walk.open else {"sd": curve.walk.sd, "timescale": curve.walk.timescale}
        chosen["walk"] = {"order": curve.walk.order} | levels
    if is_stated(spec, refine):
        return Varying.model_validate(chosen)
    shape = problem.shape(index)
    sds = (np.linalg.norm(fit.root, axis=1) * link_slopes(problem.links, fit.mean))[shape].tolist()
    if curve.basis.jumps:
        times = (problem.record.origin + fit.shape(index)).tolist()
        widths = [min(_ROOM * sd, float(each.sd)) for sd, each in zip(sds, curve.shape, strict=True)]
        chosen["change_points"] = [{"mean": time, "sd": sd} for time, sd in zip(times, widths, strict=True)]
    elif curve.shape and (period := period_of(fit, index)):
        window, reach = curve.shape[0], max(_ROOM * sds[0], 1e-9 * period)
        chosen["period"] = {
            "low": max(period - reach, window.low),
            "high": min(period + reach, window.low + window.width),
        }
    return Varying.model_validate(chosen)


def _initial(state: str, fit: LocalPosterior) -> Normal:
    """About the estimate, and as wide as the state's swings."""
    problem, index = fit.problem, list(fit.problem.initial).index(state)
    mean, sd = float(fit.mean[index]), _ROOM * float(np.linalg.norm(fit.root[index]))
    if state in problem.system.positive:
        return log_normal(math.exp(mean), min(max(sd, 0.5), problem.initial[state].sd))
    return Normal(
        mean=mean,
        sd=min(max(sd, float(problem.spreads[problem.system.states.index(state)])), problem.initial[state].sd),
    )


def choices_of(settings: Settings, posed: Posed, fit: LocalPosterior | None, members: int) -> Settings:
    varying = {
        name: _varying(spec, fit, index, settings.filter.refine) if fit else spec
        for index, (name, spec) in enumerate(settings.varying.items())
    }
    initial = {
        state: _initial(state, fit) if fit and state not in settings.initial else value
        for state, value in posed.initial.items()
    }
    noise = Noise.model_validate(noise_settings(fit.problem if fit else posed.problem, settings.noise))
    return settings.with_filter(members=members).model_copy(
        update={"varying": varying, "initial": initial, "noise": noise}
    )
