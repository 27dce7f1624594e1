"""A fit as one HTML file that needs nothing else. The service's page is made of the same parts."""

import base64
import json
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from tvpfit import plots
from tvpfit.export import estimates
from tvpfit.export.answers import answer_rows
from tvpfit.export.calibration import calibration_tables
from tvpfit.export.methods import methods
from tvpfit.export.typeset import typeset
from tvpfit.model.catalogue import catalogue_model, usual_summaries
from tvpfit.spec.parts import Model
from tvpfit.spec.result import Result

LOADER = PackageLoader("tvpfit.export")
OPTIONS: dict[str, Any] = {"autoescape": True, "undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
# Browsers refuse much longer links.
_LARGEST_LINKED_REQUEST = 20 * 2**20


def model_of(request: Mapping[str, Any]) -> Model:
    """As it was written, of a request that has been checked."""
    model = request["model"]
    return catalogue_model(model) if isinstance(model, str) else Model.model_validate(model)


def without_rows(request: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: value for key, value in request.items() if key != "observations"}
    runs = {name: without_rows(run) for name, run in request.get("runs", {}).items()}
    return settings | ({"runs": runs} if runs else {})


def summaries_of(request: Mapping[str, Any]) -> dict[str, str]:
    """Of a request that has been checked."""
    refines = request.get("filter", {}).get("refine", True)
    return request.get("summaries") or usual_summaries(request["model"], refines)


def makes_calibration(request: Mapping[str, Any]) -> bool:
    return any(part.get("recorded") for part in (request, *request.get("runs", {}).values()))


def findings(whole: Result, request: Mapping[str, Any], run: str | None = None) -> dict[str, Any]:
    """What `findings.html` shows."""
    result = whole if run is None else whole.of_run(run)
    asked = summaries_of(request) if whole.summaries or any(each.summaries for each in whole.runs.values()) else {}
    return {
        "run": run,
        "calibration": calibration_tables(whole) if run is None else None,
        "made_calibration": makes_calibration(request),
        "answers": answer_rows(result),
        "asked": asked,
        "runs": estimates.run_lines(result),
        "assumptions": estimates.assumption_lines(result),
        "solutions": estimates.solution_table(result),
        "warnings": result.warnings,
        "figures": [(name, *plots.FIGURES[name][:2]) for name in plots.figures_for_report(result)],
        "curves": [
            (name, words, estimates.curves_of(result)[name].formula, estimates.coefficient_lines(result, name))
            for name, words in estimates.curve_lines(result).items()
        ],
        "estimates": estimates.estimate_lines(result),
        "columns": estimates.column_lines(result),
        "provenance": result.provenance,
        "clock": result.epoch and f"Model time is in {result.time_unit}s since {result.epoch.replace('T', ' ')}.",
        "equations": typeset(model_of(request)),
        "methods": methods(whole),
    }


def _link(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def html_report(
    result: Result,
    request: Mapping[str, Any],
    svg_of: Callable[[plots.FigureName], bytes],
    notes: list[str],
    run: str | None = None,
) -> bytes:
    """`notes` tell how the file was read."""
    found = findings(result, request, run)
    whole = json.dumps(request, ensure_ascii=False).encode(errors="replace")
    values = {
        "title": " · ".join(filter(None, [result.label or "A fit", run])),
        "style": (files("tvpfit.export") / "static/report.css").read_text(encoding="utf-8"),
        "found": found,
        "notes": notes,
        "images": {name: _link("image/svg+xml", svg_of(name)) for name, *_ in found["figures"]},
        "settings": json.dumps(without_rows(request), indent=1, ensure_ascii=False),
        "request": len(whole) <= _LARGEST_LINKED_REQUEST and _link("application/json", whole),
    }
    return Environment(loader=LOADER, **OPTIONS).get_template("whole.html").render(values).encode(errors="replace")
