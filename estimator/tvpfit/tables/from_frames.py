"""A request's observations, filled in from data frames by the rules for files."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from tvpfit.errors import Fault, RequestError
from tvpfit.spec.base import validated
from tvpfit.spec.reading import Reading
from tvpfit.spec.runs import MAIN, place_of
from tvpfit.tables.frames import Table, columns_of, is_frame, sheet_of_frame
from tvpfit.tables.grid import FILE
from tvpfit.tables.observations import File, FileOptions, column_names, with_sources
from tvpfit.tables.subjects import as_mapping


def _keys(part: Any) -> Any:
    """A part of a request may be given as a model, such as one of an earlier request's runs."""
    return {key: getattr(part, key) for key in part.model_fields_set} if isinstance(part, BaseModel) else part


def _parts(spec: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    runs = {name: as_mapping(_keys(run)) for name, run in as_mapping(spec.get("runs")).items()}
    return {MAIN: spec} | runs


def _labels(parts: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {heading for part in parts.values() for heading, _ in columns_of(part["observations"])}


def _has_strangers(spec: Mapping[str, Any], part: Mapping[str, Any], renamed: Mapping[str, Any]) -> bool:
    """Whether a table lacks `t`, or has a column of no known name, once headings are `renamed` letter for letter."""
    headings = [heading for heading, _ in columns_of(part["observations"], renamed.get("t"))]
    names = {str(heading): name for name, heading in renamed.items()}
    found = [names.get(heading, heading) for heading in headings]
    try:
        ours = {"t", *column_names(spec, list(as_mapping(part.get("recorded"))))}
    except RequestError:
        # A fault in the model is told later, with any others. A later service may even know a model that we do not.
        return False
    return "t" not in found or len(set(found)) < len(found) or not ours.issuperset(found)


def _needs_reading(spec: Mapping[str, Any], part: Mapping[str, Any]) -> bool:
    table = part["observations"]
    times = table.origin("t") if isinstance(table, Table) else None
    may_be_in_another_unit = times and times.seconds and spec.get("time_unit")
    return bool(spec.get("columns") or spec.get("reading") or may_be_in_another_unit or _has_strangers(spec, part, {}))


def _is_spelt_out(spec: Mapping[str, Any], parts: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether the request names every column exactly, and so leaves no question for the reader to ask."""
    columns = as_mapping(spec.get("columns"))
    if spec.get("reading") or not _labels(parts).issuperset(map(str, columns.values())):
        return False
    return not any(_has_strangers(spec, part, columns) for part in parts.values())


def _with_labels(columns: Any, parts: Mapping[str, Mapping[str, Any]]) -> Any:
    """A frame's labels may be numbers. Such a label goes before the column of that number."""
    if not isinstance(columns, Mapping):
        return columns
    labels = _labels(parts)
    return {
        name: str(heading) if heading is not None and str(heading) in labels else heading
        for name, heading in columns.items()
    }


def _placed(error: RequestError, run: str) -> RequestError:
    """There is no file to lay a fault to."""
    place = place_of(run, "observations")
    return RequestError(*(Fault(place, fault.message) if fault.path == FILE else fault for fault in error.faults))


def _read(spec: Mapping[str, Any], framed: Mapping[str, Mapping[str, Any]]) -> tuple[dict[str, Any], list[str]]:
    parts = {run: dict(part) for run, part in _parts(spec).items()}
    for run in framed:
        del parts[run]["observations"]
    bare = parts.pop(MAIN)
    bare |= {"columns": _with_labels(spec.get("columns"), framed), "reading": _keys(spec.get("reading"))}
    if parts:
        bare["runs"] = parts
    options = validated(FileOptions, bare)
    times = (options.columns or {}).get("t")
    try:
        sheets = {
            run: sheet_of_frame(part["observations"], options.reading or Reading(), times, options.time_unit)
            for run, part in framed.items()
        }
        return with_sources(bare, {run: File(run or "observations", b"", sheet) for run, sheet in sheets.items()})
    except RequestError as error:
        raise _placed(error, next(iter(framed)) if len(framed) == 1 else MAIN) from None


def with_frames(spec: Mapping[str, Any]) -> tuple[Mapping[str, Any], list[str]]:
    """The request `spec` with its frames as columns of our names, and notes on how they were read."""
    tabled = {
        run: part
        for run, part in _parts(spec).items()
        if is_frame(table := part.get("observations")) or (isinstance(table, Mapping) and table)
    }
    reading = as_mapping(_keys(spec.get("reading")))
    # These keys would otherwise be lost on plain columns, which are not read.
    gives_keys = tabled and (reading.get("doses") or reading.get("constants"))
    has_frames = any(is_frame(part["observations"]) and _needs_reading(spec, part) for part in tabled.values())
    if not (gives_keys or has_frames):
        return spec, []
    try:
        return _read(spec, tabled)
    except RequestError:
        # Such a request is valid with plain columns, and a frame has always been as good as those.
        if _is_spelt_out(spec, tabled):
            return spec, []
        raise
