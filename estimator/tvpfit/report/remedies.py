"""The changes to a request that warnings carry. Each function gives None where its change does not apply.

A patch is written for one run as if that were the whole request. `placed_in_run` then moves it to where it belongs.
"""

from collections.abc import Collection, Mapping
from typing import Any

from tvpfit.problem.problem import Run
from tvpfit.spec import runs
from tvpfit.spec.parts import Between
from tvpfit.spec.request import Request
from tvpfit.spec.warnings import Remedy

Patch = dict[str, Any]
# All keys of a curve that say what form it has.
_FORM = ("basis", "period", "increment", "terms", "change_points", "trend", "walk", "prior", "shrink")
# A guessed constant is taken to be within this factor of the truth.
_GUESS_IS_WITHIN = 5
# A range that proved too narrow grows by this factor at each end.
_WIDENING = 10


def merged(base: Mapping[str, Any], patch: Mapping[str, Any]) -> Patch:
    """Two patches as one."""
    both = dict(base)
    for key, change in patch.items():
        if isinstance(change, dict) and isinstance(both.get(key), dict):
            both[key] = merged(both[key], change)
        else:
            both[key] = change
    return both


def placed_in_run(remedy: Remedy, name: str, run: runs.Run) -> Remedy:
    """What a run gives for itself is changed there, since it would hide a change to the request's."""
    if name == runs.MAIN or remedy.patch is None:
        return remedy
    shared = dict(remedy.patch)
    own: Patch = {key: shared.pop(key) for key in ("recorded", "grid") if key in shared}
    for key, given in (("constants", run.constants), ("initial", run.initial)):
        changes = shared.get(key, {})
        if in_run := {each: change for each, change in changes.items() if each in given}:
            own[key] = in_run
            # What is removed must not be inherited instead.
            shared[key] = {each: change for each, change in changes.items() if each not in given or change is None}
    if own:
        shared["runs"] = {name: own}
    return remedy.model_copy(update={"patch": shared})


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _ranges_about_guesses(request: Request) -> Patch:
    """Of the constants that are given as numbers. A 0 has no size to go by, and is seldom a guess."""
    ranges: Patch = {}
    for name, value in request.constants.items():
        if isinstance(value, float) and value:
            low, high = sorted((value / _GUESS_IS_WITHIN, value * _GUESS_IS_WITHIN))
            ranges[name] = {"low": _rounded(low), "high": _rounded(high)}
            if value > 0:
                ranges[name]["scale"] = "log"
    return ranges


def estimate_constants(run: Run) -> Remedy | None:
    """Only where there is no curve: one would make up for any constant, and the estimates would mislead."""
    ranges = _ranges_about_guesses(run.request)
    if run.request.varying or not ranges:
        return None
    then = "If you do know one of them, set it back to its value."
    return Remedy(words="Estimate the constants", field="constants", patch={"constants": ranges}, then=then)


def calibrate(run: Run) -> Remedy | None:
    """Turns the request into that of a calibration, but for the rows."""
    curves = list(run.request.varying)
    if not curves or not run.request.filter.refine:
        return None
    names = " and ".join(curves)
    patch: Patch = {"recorded": dict.fromkeys(curves, "linear"), "grid": None, "predictions": None}
    then = f"Give the data of runs in which {names} was recorded too, three or more if you can."
    if run.calibrated:
        then = f"Give the data of further runs in which {names} was recorded too. They extend the calibration."
    elif ranges := _ranges_about_guesses(run.request):
        patch["constants"] = ranges
        then += " The constants are now to be estimated; if you do know one, set it back to its value."
    return Remedy(words=f"Calibrate on runs with known {names}", field="observations", patch=patch, then=then)


def let_vary(run: Run, name: str) -> Remedy:
    """What the request said of the constant now says how large the curve is."""
    given = run.request.constants[name]
    curve: Patch = {}
    if isinstance(given, Between):
        curve["range"] = {"low": given.low, "high": given.high}
    elif size := given if isinstance(given, float) else given.mean:
        low, high = sorted((size / 2, size * 2))
        curve["range"] = {"low": _rounded(low), "high": _rounded(high)}
    patch = {"constants": {name: None}, "varying": {name: curve}}
    return Remedy(words=f"Let {name} vary with time", field=f"varying.{name}", patch=patch)


def reshape(words: str, curves: Collection[str], **form: Any) -> Remedy | None:
    """Gives the curves this form, or with none leaves it to the data."""
    if not curves:
        return None
    patch = {"varying": {name: dict.fromkeys(_FORM) | form for name in curves}}
    return Remedy(words=words.format(", ".join(curves)), field=f"varying.{next(iter(curves))}", patch=patch)


def change_curves(words: str, curves: Collection[str], **change: Any) -> Remedy:
    patch = {"varying": dict.fromkeys(curves, change)}
    return Remedy(words=words.format(", ".join(curves)), field=f"varying.{next(iter(curves))}", patch=patch)


def change_noise(words: str, run: Run, column: str, **change: Any) -> Remedy:
    """The column's noise is spelt out, since a patch would replace a bare number."""
    noise = run.request.noise
    given = noise.of(column).model_dump()
    if noise.is_open(column):
        # Stated, it would mean white noise of one size.
        del given["sd"]
    if given.get("counts") and given.get("relative") == "auto":
        given |= {"counts": "auto", "relative": None}
    patch = {"noise": {"observation": {column: given | change}}}
    return Remedy(words=words.format(column), field=f"noise.observation.{column}", patch=patch)


def estimate_noise(run: Run, column: str) -> Remedy | None:
    given = run.request.noise.of(column)
    if given.counts and given.relative != "auto":
        return change_noise("Let the counts of {} scatter more", run, column, counts="auto", relative=None)
    stated = [key for key in ("sd", "relative") if isinstance(getattr(given, key), float)]
    if not stated:
        return None
    return change_noise("Estimate the noise of {}", run, column, **dict.fromkeys(stated, "auto"))


def let_noise_grow(run: Run, column: str) -> Remedy | None:
    given = run.request.noise.of(column)
    if given.counts or given.wrap or (given.sd and given.relative):
        return None
    return change_noise("Let the noise of {} grow with its value", run, column, sd="auto", relative="auto")


def widen(run: Run, names: Collection[str]) -> Remedy | None:
    """A range keeps its sign, and an end at 0 stays there."""
    ranges = {}
    for name in names:
        prior = run.request.constants.get(name)
        if not isinstance(prior, Between):
            continue
        low = prior.low / _WIDENING if prior.low > 0 else prior.low * _WIDENING
        high = prior.high * _WIDENING if prior.high > 0 else prior.high / _WIDENING
        ranges[name] = {"low": _rounded(low), "high": _rounded(high)}
    if not ranges:
        return None
    words = f"Widen the range of {', '.join(ranges)}"
    return Remedy(words=words, field=f"constants.{next(iter(ranges))}", patch={"constants": ranges})


def look_at(words: str, run: Run, name: str) -> Remedy:
    """Leads to where the request gives an unknown, which may be named as `force.period` or `x.initial`."""
    name = name.partition(".")[0]
    if name in run.request.varying:
        key = "varying"
    elif name in run.system.states:
        key = "initial"
    else:
        key = "constants"
    return Remedy(words=words.format(name), field=f"{key}.{name}")


def estimate_start(state: str) -> Remedy:
    return Remedy(words=f"Estimate the start of {state}", field=f"initial.{state}", patch={"initial": {state: None}})


def stay_within_record() -> Remedy:
    return Remedy(words="Report only within the record", field="grid", patch={"grid": None})


def use_whole_record() -> Remedy:
    return Remedy(words="Use the whole record", field="filter", patch={"filter": {"refine": None}})


def use_default_filter() -> Remedy:
    return Remedy(words="Use the default filter", field="filter", patch={"filter": None})
