"""What the form offers for each warning: a change to the request where one follows from it, or else the row to look at.

It is worked out from the warning's text, so that it serves the results of every release.
"""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from tvpfit.spec.noise import Noise
from tvpfit.spec.warnings import ResultWarning

Patch = dict[str, Any]
_FREE: Patch = dict.fromkeys(
    ("basis", "period", "increment", "terms", "change_points", "trend", "walk", "prior", "shrink")
)
_PLACES = {
    "correlated_residuals": ("Give doubtful constants a range", "constants"),
    "priors_kept": ("Add calibration runs", "file"),
    "thin_calibration": ("Add calibration runs", "file"),
    "outside_calibration": ("Choose another calibration", "calibration"),
    "forecast_blew_up": ("Predict less far", "more"),
    "undefined": ("Predict less far", "more"),
    "outside_record": ("Change the times asked for", "more"),
    "noise_unknown": ("Give the noise of {}", "noise.observation.{}"),
    "unresolved": ("Give {} a resolution", "varying.{}"),
    "input_missing": ("Choose a file with the missing values", "file"),
    "unobserved": ("Choose what was measured", "columns"),
    "confounded": ("Give {} a value or a range", "constants.{}"),
    "no_scale": ("Give {} a range", "constants.{}"),
    "rival_periods": ("Give the period of {}", "constants.{}"),
    "several_solutions": ("Narrow the range of {}", "constants.{}"),
    "search_cut_short": ("Narrow the ranges", "constants"),
    "few_draws": ("Fix some constants", "constants"),
    "stopped_short": ("Narrow the ranges", "constants"),
    "replaced": ("Narrow the ranges", "constants"),
}


class Remedy(NamedTuple):
    words: str
    # A JSON merge patch, in which null removes a key.
    patch: Patch | None = None
    field: str = "model"


def _named(warning: ResultWarning, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.search(rf"'{re.escape(name)}['.]", warning.message)]


def _of_noise(warning: ResultWarning, request: Mapping[str, Any], column: str) -> Remedy | None:
    stated = re.search(r'"(limits|wrap)": (\{.*?\}|[\d.e+]*\d)', warning.message)
    changes: dict[str | None, tuple[str, Patch]] = {
        "outliers": ("Keep those readings of {}", {"outliers": False}),
        "wild_reading": ("Set wild readings of {} aside", {"outliers": True}),
        "counting_interval": ("Let each count of {} hold the empty rows before it", {"since": "reading"}),
        "uneven_noise": ("Let the noise of {} grow with its value", {"sd": "auto", "relative": "auto"}),
    }
    if stated:
        change = {stated[1]: json.loads(stated[2])}
        changes |= {"clipped": ("Treat that as a limit of {}", change), "wrapped": ("Treat {} as an angle", change)}
    noise = Noise.model_validate(request.get("noise", {}))
    how = noise.of(column).model_dump()
    if noise.is_open(column):
        # Stated, it would mean white noise of one size.
        del how["sd"]
    if any(isinstance(how.get(key), float) for key in ("sd", "relative")):
        levels: Patch = {key: "auto" for key in ("sd", "relative") if key in how}
        changes["large_residuals"] = ("Estimate the noise of {}", levels)
    if warning.reason not in changes:
        return None
    words, change = changes[warning.reason]
    return Remedy(words.format(column), {"noise": {"observation": {column: how | change}}})


def _widened(prior: Mapping[str, Any]) -> Patch:
    low, high = prior["low"], prior["high"]
    ends = (low / 10, high * 10) if low > 0 else (low - (high - low) * (low < 0), high + (high - low))
    return {"low": float(f"{ends[0]:.6g}"), "high": float(f"{ends[1]:.6g}")}


def _change(warning: ResultWarning, request: Mapping[str, Any], columns: Iterable[str]) -> Remedy | None:
    reason, varying, constants = (
        warning.reason or warning.code,
        request.get("varying", {}),
        request.get("constants", {}),
    )
    curves = _named(warning, varying)
    if curves and "too stiff" in warning.message:
        return Remedy(f"Let the data choose the shape of {curves[0]}", {"varying": dict.fromkeys(curves, _FREE)})
    if reason == "start_is_a_reading" and (states := _named(warning, request.get("initial", {}))):
        return Remedy(f"Estimate the start of {states[0]}", {"initial": {states[0]: None}})
    if (named := _named(warning, columns)) and (remedy := _of_noise(warning, request, named[0])):
        return remedy
    if curves and reason == "too_many_terms":
        return Remedy(f"Let {curves[0]} be rough", {"varying": {curves[0]: _FREE | {"basis": "walk"}}})
    if curves and reason == "no_period":
        return Remedy(f"Drop the period of {curves[0]}", {"varying": {curves[0]: _FREE}})
    if curves and reason == "past_bounds":
        return Remedy(f"Drop the bounds of {curves[0]}", {"varying": {name: {"bounds": None} for name in curves}})
    ranged = [
        name for name in _named(warning, constants) if isinstance(constants[name], dict) and "low" in constants[name]
    ]
    if ranged and reason == "at_bound":
        return Remedy(
            f"Widen the range of {', '.join(ranged)}", {"constants": {n: _widened(constants[n]) for n in ranged}}
        )
    if reason == "still_moving":
        return Remedy("Use the whole record", {"filter": {"refine": None}})
    if warning.code == "ensemble_collapse":
        return Remedy("Use the default filter", {"filter": None})
    if reason == "outside_record" and "grid" in request and "predictions" not in request:
        return Remedy("Report only within the record", {"grid": None})
    return None


def remedy_for(warning: ResultWarning, request: Mapping[str, Any]) -> Remedy:
    tables = (part.get("observations", {}) for part in (request, *request.get("runs", {}).values()))
    columns = [name for table in tables for name in table if name != "t"]
    if change := _change(warning, request, columns):
        return change
    words, field = _PLACES.get(warning.reason or "", ("Check the equations and constants", "model"))
    if "{}" not in field:
        return Remedy(words, field=field)
    names = _named(
        warning, columns if field.startswith("noise") else [*request.get("constants", {}), *request.get("varying", {})]
    )
    return (
        Remedy(words.format(names[0]), field=field.format(names[0]))
        if names
        else Remedy("Check the start values", field="columns")
    )
