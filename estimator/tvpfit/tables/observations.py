"""A request's observations, filled in from files."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import PurePath
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, Field, PlainValidator

from tvpfit.errors import RequestError, refusal, shorten, suggest
from tvpfit.model.catalogue import catalogue_model
from tvpfit.model.parser import EquationError
from tvpfit.spec.base import validated
from tvpfit.spec.expansion import expanded
from tvpfit.spec.limits import Limits
from tvpfit.spec.noise import Noise
from tvpfit.spec.observations import SECONDS, TimeUnit
from tvpfit.spec.parts import Model
from tvpfit.spec.reading import Reading
from tvpfit.spec.runs import MAIN, place_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unreadable
from tvpfit.tables.headings import name_and_unit
from tvpfit.tables.matching import column_called, headings_of, match
from tvpfit.tables.sheet import Sheet

Table = dict[str, list[Any]]


class File(NamedTuple):
    name: str | None
    content: bytes
    # Where it has been read already.
    sheet: Sheet | None = None


def _heading(value: Any) -> str | int | None:
    if value is None or type(value) in (str, int):
        return value  # type: ignore[no-any-return]
    raise ValueError("give the column's heading or number, or null for no column.")


Heading = Annotated[str | int | None, PlainValidator(_heading)]


class FileOptions(BaseModel):
    """The keys of a request that bear on its file."""

    columns: dict[str, Heading] | None = Field(None, max_length=10_000)
    reading: Reading | None = None
    time_unit: TimeUnit | None = None


def given_model(spec: Mapping[str, Any]) -> Model:
    if "model" not in spec:
        raise refusal(("model",), "this key is required; add it.")
    if isinstance(spec["model"], str):
        return catalogue_model(spec["model"])
    try:
        return validated(Model, spec["model"])
    except RequestError as error:
        raise error.within("model") from None


def _in_unit(times: Column, values: list[Any], unit: str | None) -> list[Any]:
    """Times whose own unit is known, in that of the equations."""
    if unit is None and times.kind == "clock":
        raise refusal(
            ("time_unit",), f"'t' holds clock times, so give the unit of time in the equations: {', '.join(SECONDS)}."
        )
    if unit is None or times.kind == "dates" or times.seconds in (None, SECONDS[unit]):
        return values
    times.note(f"times are converted from {times.unit or 'seconds'} to {unit}s, the request's time_unit.")
    return [value * times.seconds / SECONDS[unit] for value in values]


def _note_order(times: Column, values: list[Any]) -> None:
    """Allowed, but also what several runs or quantities in one table look like."""
    rows = [row for row, time in enumerate(values) if time is not None]
    if repeats := len(rows) - len(set(values) - {None}):
        times.note(f"{repeats:,} of the times come again; their rows count as replicates of one run.")
    if back := next((row for before, row in pairwise(rows) if values[row] < values[before]), None):
        times.note(f"time falls back on {times.place} {times.lines[back]}; rows count in the order of their times.")


def _require_one_clock(sheet: Sheet, matched: dict[str, Column]) -> None:
    """Some instruments give each channel a column of times of its own."""
    times = matched["t"]
    twins = [c for c in sheet.columns if name_and_unit(c.heading)[0] == name_and_unit(times.heading)[0]]
    twins = [twin for twin in twins if twin.seconds == times.seconds and twin.kind == times.kind]
    for name, column in matched.items():
        own = next((twin for twin in reversed(twins) if twin.number <= column.number), times)
        if own.cells != times.cells:
            problem = f"{quoted(column.heading)} has other times, in {quoted(own.heading)}, than those in use."
            raise refusal(("columns", name), f"{problem} Put all rows under one column of times, leaving gaps.")


def _tables(
    sheet: Sheet, matched: dict[str, Column], unit: str | None, naming: Column | None, measured: list[str]
) -> dict[str, Table]:
    """By the run's name in the column `naming`; or one, under the name ""."""
    times = matched["t"]
    table = {name: sheet.values(column) for name, column in matched.items()}
    for name, column in matched.items():
        if name != "t" and column.kind in ("dates", "clock"):
            problem = f"the column {quoted(column.heading)} holds dates or times; give one of numbers."
            raise refusal(("columns", name), problem)
        if name not in measured and column.kind == "numbers" and str in (kinds := list(map(type, table[name]))):
            raise column.bad_cell(kinds.index(str), "is not a number, and only a measured state or output has limits.")
    if naming is None:
        _note_order(times, table["t"])
    rows: dict[str, list[int]] = {}
    for row, time in enumerate(table["t"]):
        if time is None and any(values[row] is not None for values in table.values()):
            raise unreadable(f"{times.at(row)}: the time is missing. Give the row a time, or remove it.")
        if time is not None and naming and not naming.cells[row].strip():
            raise unreadable(f"{naming.at(row)}: the run's name is missing. Give it in every row.")
        if time is not None:
            rows.setdefault(naming.cells[row].strip() if naming else "", []).append(row)
    if sum(map(len, rows.values())) < len(table["t"]):
        times.note("rows without a time are left out, as the other columns in use are empty there too.")
    tables = {run: {name: [cells[row] for row in own] for name, cells in table.items()} for run, own in rows.items()}
    return {run: each | {"t": _in_unit(times, each["t"], unit)} for run, each in tables.items()} or {"": {"t": []}}


def _require_columns(sheet: Sheet, matched: dict[str, Column], model: Model) -> None:
    observable = [*model.equations, *model.outputs]
    lacking = [name for name in ("t", *model.inputs) if name not in matched]
    if not lacking and not matched.keys() & observable:
        lacking = observable[:1]
    if lacking:
        name = lacking[0]
        what = "the times" if name == "t" else f"the input '{name}'" if name in model.inputs else None
        what = what or f"a state or output ({shorten(', '.join(observable))})"
        example = next((c for c in sheet.columns if c not in matched.values()), sheet.columns[0])
        raise refusal(
            ("columns", name),
            f"no heading matches {what}. The file has {headings_of(sheet.columns)}; name the right one in 'columns', "
            f'as in {{"{name}": "{shorten(example.heading)}"}}.',
        )


def _names_in_noise(spec: Mapping[str, Any]) -> list[str]:
    """Such as a column that holds each row's sd. A fault in the noise is told later, with its place."""
    try:
        return validated(Noise, spec.get("noise", {})).names()
    except (RequestError, EquationError):
        return []


def _read(
    spec: Mapping[str, Any], file: File, recorded: list[str], limits: Limits | None
) -> tuple[dict[str, Table], list[str]]:
    options, model = validated(FileOptions, spec), expanded(given_model(spec))
    names, reading = [*model.equations, *model.outputs, *model.inputs, *recorded], options.reading or Reading()
    varying = _mapping(spec.get("varying"))
    taken = ("t", *names, *model.definitions, *varying, *_mapping(spec.get("constants")))
    names += [name for name in _names_in_noise(spec) if name not in taken]
    for name in options.columns or {}:
        if name != "t" and name not in names and not (name in varying and spec.get("runs")):
            problem = f"'{shorten(name)}' is not t, a state, an output or an input; our name comes first."
            raise refusal(("columns", name), f"{problem} {suggest(name, ['t', *names])}")
    sheet = file.sheet or Sheet(file.content, file.name, reading, limits)
    given = {name: heading for name, heading in (options.columns or {}).items() if name in ("t", *names)}
    naming = None if reading.runs is None else _naming_column(sheet, reading.runs)
    parameters = [name for name in (*_mapping(spec.get("constants")), *varying) if name not in recorded]
    found = match(sheet, names, given, parameters + ([naming.heading] if naming else []))
    _require_columns(sheet, found, model)
    # In the model's order, so that the order of the file's columns cannot change the result.
    matched = {name: found[name] for name in ("t", *names) if name in found}
    _require_one_clock(sheet, matched)
    tables = _tables(sheet, matched, options.time_unit, naming, [*model.equations, *model.outputs])
    used = ", ".join(f"{name} from {quoted(column.heading)}" for name, column in matched.items())
    notes = [*sheet.notes, f"Using {used}.", *dict.fromkeys(n for column in matched.values() for n in column.notes)]
    if naming:
        notes.append(f"{quoted(naming.heading)} names {len(tables):,} run{'s' * (len(tables) > 1)}.")
    if unused := [column for column in sheet.columns if column not in matched.values() and column is not naming]:
        notes.append(f"Not used: {headings_of(unused)}.")
    return tables, notes


def _naming_column(sheet: Sheet, heading: str) -> Column:
    try:
        return column_called(sheet, "runs", heading)
    except RequestError as error:
        raise refusal(("reading", "runs"), error.faults[0].message) from None


def _mapping(value: Any) -> Mapping[str, Any]:
    """A key of the wrong kind is refused later, with the rest of the request."""
    return value if isinstance(value, Mapping) else {}


def _run_names(spec: Mapping[str, Any], files: Sequence[File]) -> list[str]:
    """Each file is the run of its name. If just one names none of the request's runs, it has the request's own rows."""
    names, runs = [PurePath(file.name or "").stem for file in files], _mapping(spec.get("runs"))
    if len(set(names)) < len(names) or (len(names) > 1 and not all(names)):
        raise refusal(("file",), "a file is given twice, or two have one name; each names its run, so rename one.")
    unknown = [name for name in names if name not in runs]
    lone = len(unknown) == 1 and (len(names) == 1 or not spec.get("observations"))
    return [MAIN if lone and name in unknown else name for name in names]


def with_files(
    spec: Mapping[str, Any], files: Sequence[File], limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The request `spec` with its observations from files, and notes on how those were read."""
    parts = {MAIN: {key: value for key, value in spec.items() if key not in ("columns", "reading", "runs")}}
    parts |= {name: dict(_mapping(run)) for name, run in _mapping(spec.get("runs")).items()}
    named = _mapping(spec.get("reading")).get("runs") is not None
    notes: list[str] = []

    def recorded_in(run: str) -> Mapping[str, Any]:
        return _mapping(parts.get(run, parts[MAIN]).get("recorded"))

    for file, home in zip(files, _run_names(spec, files), strict=True):
        logged = list(dict.fromkeys(name for run in (parts if named else [home]) for name in recorded_in(run)))
        try:
            tables, more = _read(spec, file, logged, limits)
        except RequestError as error:
            raise error.within(place=f"in {quoted(file.name or '')}, " * (len(files) > 1)) from None
        notes += [f"{shorten(file.name or '')}: " * (len(files) > 1) + note for note in more]
        for run, table in tables.items() if named else [(home, tables[""])]:
            own = parts.setdefault(run, {"recorded": dict(recorded_in(run))})
            if own.get("observations"):
                problem = "there is a file too; remove either the file or 'observations'."
                raise refusal(place_of(run, "observations"), problem)
            own["observations"] = {
                key: cells for key, cells in table.items() if key not in logged or key in recorded_in(run)
            }
    request = parts.pop(MAIN)
    if parts and not request.get("observations"):
        # It has been handed on to the runs that the files made.
        request.pop("recorded", None)
    return request | ({"runs": parts} if parts else {key: spec[key] for key in spec.keys() & {"runs"}}), notes


def with_file(
    spec: Mapping[str, Any], content: bytes, filename: str | None, limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    return with_files(spec, [File(filename, content)], limits)
