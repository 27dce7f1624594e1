"""What the form starts from: a model, or an earlier job or batch with its files."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import PurePath
from typing import Any

from tvpfit.errors import refusal
from tvpfit.export.report import model_of, summaries_of
from tvpfit.export.typeset import typeset
from tvpfit.model.catalogue import Entry, catalogue
from tvpfit.model.indices import rows_of, stem_of
from tvpfit.spec.expansion import expanded
from tvpfit.spec.lists import flattened
from tvpfit.spec.noise import Noise
from tvpfit.spec.parts import Model
from tvpfit.spec.result import Result
from tvpfit.spec.warnings import Remedy
from tvpfit_api.pages.typed_model import lists_of, parameters_of, ranges_of, text_of
from tvpfit_api.sources import PLATE, Source
from tvpfit_store.documents import Documents
from tvpfit_store.records import JobRecord

ADVICE = "If a constant is only a guess, the curve makes up for it unseen. Calibrating finds the constants."


def advice_of(result: Result) -> list[Remedy]:
    """Without what a warning offers already."""
    return [remedy for remedy in result.advice if all(remedy not in each.remedies for each in result.warnings)]


def described(model: Model, expressions: Sequence[str] = ()) -> dict[str, Any]:
    full = expanded(model)
    ranges = ranges_of(model)
    letters = {letter for each in ranges.values() for letter in each["letters"]}
    parameters = [name for name in parameters_of(full, expressions) if name not in letters]
    lists = lists_of(full, parameters, expressions)
    return {
        "model": model.model_dump(),
        "states": list(full.equations),
        "rows": {stem: row for stem, row in rows_of(full.equations).items() if row != [stem]},
        "ranges": ranges,
        "outputs": list(full.outputs),
        "drivers": parameters_of(full),
        "parameters": [name for name in parameters if stem_of(name) not in lists],
        "lists": lists,
        "typeset": typeset(model),
    }


def filled_in(model: Model, request: Mapping[str, Any]) -> dict[str, Any]:
    """All that the script needs to fill the form."""
    settings = {key: value for key, value in request.items() if key not in ("observations", "model")}
    parts = (request, *request.get("runs", {}).values())
    names = [name for part in parts for name in flattened(part.get("constants", {}))]
    names += Noise.model_validate(request.get("noise", {})).names()
    return described(model, names) | {"text": text_of(model), "spec": settings}


def _for_other_data(entry: Entry) -> dict[str, Any]:
    """Without what was done in the example's experiment, and without the limits of its instrument."""
    request: dict[str, Any] = entry.request | {"time_unit": entry.time_unit, "summaries": entry.summaries}
    request["events"] = [event | {"at": []} for event in request.get("events", []) if entry.needs_events]
    if noise := request.get("noise"):
        columns = {
            name: {key: value for key, value in how.items() if key != "limits"} if isinstance(how, dict) else how
            for name, how in noise.get("observation", {}).items()
        }
        request["noise"] = noise | {"observation": columns}
    return request


@cache
def entries() -> dict[str, Any]:
    return {
        name: entry.model_dump(include={"title", "description", "units"})
        | filled_in(entry.model, _for_other_data(entry))
        for name, entry in catalogue().items()
    }


def _files(source: Source) -> list[dict[str, str]]:
    path = f"/new/from/{source.job_id}/files"
    query = "?plate=true" if source.kept_as == PLATE else ""
    return [{"name": name, "path": f"{path}/{number}{query}"} for number, name in enumerate(source.filenames)]


def _spec(source: Source) -> dict[str, Any]:
    """The form spells out a catalogue model, which then brings no summaries by itself."""
    spec = source.spec()
    return spec | {"summaries": summaries_of(spec)}


def of_job(source: Source, has_result: bool, calibrated: bool) -> dict[str, Any]:
    """A job to be edited; or if `calibrated`, its model and settings with its calibration in place of its runs."""
    spec = _spec(source)
    files = _files(source)
    result = source.documents.get(source.job_id, "result").load(Result) if has_result else None
    told = [(each.message, each.offered) for each in result.warnings] if result else []
    if result and (advice := advice_of(result)):
        told.append((ADVICE, advice))
    if calibrated and result and result.calibration:
        spec = {key: value for key, value in spec.items() if key not in ("runs", "recorded", "label", "predictions")}
        spec["calibration"] = result.calibration.model_dump(mode="json")
        files = []
        told = []
    notices = [{"message": text, "remedies": [each.model_dump() for each in remedies]} for text, remedies in told]
    return filled_in(model_of(spec), spec) | {"job": source.job_id, "files": files, "notices": notices}


def of_batch(documents: Documents, jobs: list[JobRecord], label: str | None) -> dict[str, Any]:
    """From its plate if that is kept, and otherwise with a file for each job."""
    first = Source(documents, jobs[0].id, PLATE)
    if first.is_upload:
        files = _files(first)
    else:
        first = Source(documents, jobs[0].id)
        files = [_only_file(Source(documents, job.id), job.label or f"job {n}", first) for n, job in enumerate(jobs, 1)]
    spec: dict[str, Any] = _spec(first) | {"label": label}
    spec["columns"] = {name: ["*"] if given == "*" else given for name, given in spec["columns"].items()}
    return filled_in(model_of(spec), spec) | {"job": None, "files": files, "notices": []}


def _settings(source: Source) -> dict[str, Any]:
    return {key: value for key, value in source.spec().items() if key not in ("label", "seed")}


def _only_file(source: Source, label: str, first: Source) -> dict[str, str]:
    """A job is named after its file. Uploaded files came with one spec, whatever each then added to its request."""
    if len(source.filenames) > 1 or not (source.is_upload or _settings(source) == _settings(first)):
        raise refusal((), "The jobs of this batch differ in more than their data, so edit them one by one.")
    (file,) = _files(source)
    return file if source.is_upload else file | {"name": label.replace("/", "_") + PurePath(file["name"]).suffix}
