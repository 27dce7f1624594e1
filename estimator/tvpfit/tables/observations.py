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
from tvpfit.tables.cells import Kind, kind_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unreadable
from tvpfit.tables.headings import folded, is_unit, name_and_unit
from tvpfit.tables.long_table import several_series
from tvpfit.tables.lookup import column_called, headings_of
from tvpfit.tables.matching import match, require_whole_times
from tvpfit.tables.sheet import Heading, Sheet
from tvpfit.tables.time_parts import is_part_of_time

Table = dict[str, list[Any]]


class File(NamedTuple):
    name: str | None
    content: bytes
    # Where it has been read already.
    sheet: Sheet | None = None


def _heading(value: Any) -> Any:
    if value is None or all(type(each) in (str, int) for each in (value if isinstance(value, list) else [value])):
        return value
    raise ValueError("give the column's heading or number, or null for no column.")


class FileOptions(BaseModel):
    """The keys of a request that bear on its file."""

    columns: dict[str, Annotated[Heading, PlainValidator(_heading)]] | None = Field(None, max_length=10_000)
    reading: Reading | None = None
    time_unit: TimeUnit | None = None

    def sheet_of(self, file: File, limits: Limits | None) -> Sheet:
        times = (self.columns or {}).get("t")
        return file.sheet or Sheet(file.content, file.name, self.reading or Reading(), limits, times)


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
        if name != "t" and column is times and name in measured:
            raise refusal(("columns", name), f"the column {quoted(column.heading)} gives the times; choose another.")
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
            f'as in {{"{name}": "{shorten(example.heading)}"}}.{_other_layout(sheet, name, observable)}',
        )


def _other_layout(sheet: Sheet, lacking: str, observable: list[str]) -> str:
    """What else the file may be, where it seems to lack a column."""
    texts = [column for column in sheet.columns if column.kind == "text"]
    naming = [column for column in texts if set(map(folded, observable)) & set(map(folded, column.cells[:1_000]))]
    if lacking != "t" and naming:
        return f" It seems to be a long table: set reading.names to {quoted(naming[0].heading)}, and reading.values."
    numbered = sum(kind_of(column.heading) is Kind.VALUE for column in sheet.columns) > 2
    if lacking == "t" and (numbered or sheet.columns[0] in texts):
        return " If it lies on its side, with a row for each quantity, set reading.transposed."
    parts = list(filter(is_part_of_time, sheet.columns))
    return f" For 't' you may list several, such as {headings_of(parts)}." * (lacking == "t" and len(parts) > 1)


def _require_one_series(
    sheet: Sheet, matched: dict[str, Column], unused: list[Column], naming: Column | None, stated: bool
) -> None:
    """Times that come again are replicates only if nothing else tells the rows apart."""
    times, first, *_ = matched.values()
    if not stated:
        require_whole_times(sheet, times, unused, naming)
    if refused := several_series(sheet.values(times), sheet.values(first), unused, naming):
        raise refused


def _names_in_noise(spec: Mapping[str, Any]) -> list[str]:
    """Such as a column that holds each row's sd. A fault in the noise is told later, with its place."""
    try:
        return validated(Noise, spec.get("noise", {})).names()
    except (RequestError, EquationError):
        return []


def _read(
    spec: Mapping[str, Any], file: File, recorded: list[str], limits: Limits | None
) -> tuple[dict[str, Table], list[str], dict[str, str]]:
    """The tables by run, the notes, and the units that the headings state."""
    options, model = validated(FileOptions, spec), expanded(given_model(spec))
    names, reading = [*model.equations, *model.outputs, *model.inputs, *recorded], options.reading or Reading()
    varying = _mapping(spec.get("varying"))
    taken = ("t", *names, *model.definitions, *varying, *_mapping(spec.get("constants")))
    names += [name for name in _names_in_noise(spec) if name not in taken]
    for name in options.columns or {}:
        if name != "t" and name not in names and not (name in varying and spec.get("runs")):
            problem = f"'{shorten(name)}' is not t, a state, an output or an input; our name comes first."
            raise refusal(("columns", name), f"{problem} {suggest(name, ['t', *names])}")
    sheet = options.sheet_of(file, limits)
    given = {name: heading for name, heading in (options.columns or {}).items() if name in ("t", *names)}
    naming = None if reading.runs is None else column_called(sheet.columns, ("reading", "runs"), reading.runs)
    parameters = [name for name in (*_mapping(spec.get("constants")), *varying) if name not in recorded]
    found = match(sheet, names, given, parameters + ([naming.heading] if naming else []))
    _require_columns(sheet, found, model)
    # In the model's order, so that the order of the file's columns cannot change the result.
    matched = {name: found[name] for name in ("t", *names) if name in found}
    _require_one_clock(sheet, matched)
    unused = [column for column in sheet.columns if column not in matched.values() and column is not naming]
    if not reading.replicates:
        _require_one_series(sheet, matched, unused, naming, stated="t" in given)
    tables = _tables(sheet, matched, options.time_unit, naming, [*model.equations, *model.outputs])
    used = ", ".join(f"{name} from {quoted(column.heading)}" for name, column in matched.items())
    notes = [*sheet.notes, f"Using {used}.", *dict.fromkeys(n for column in matched.values() for n in column.notes)]
    if naming:
        notes.append(f"{quoted(naming.heading)} names {len(tables):,} run{'s' * (len(tables) > 1)}.")
    if unused:
        notes.append(f"Not used: {headings_of(unused)}.")
    units = {
        name: c.unit for name, c in matched.items() if c.kind == "numbers" and len(c.unit) < 40 and is_unit(c.unit)
    }
    known = ("t",) * (not options.time_unit) + (*model.equations, *model.outputs, *model.inputs, *recorded)
    return tables, notes, {name: unit for name, unit in units.items() if name in known}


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
            tables, more, units = _read(spec, file, logged, limits)
        except RequestError as error:
            raise error.within(place=f"in {quoted(file.name or '')}, " * (len(files) > 1)) from None
        if units and isinstance(model := parts[MAIN]["model"], Mapping):
            parts[MAIN]["model"] = {**model, "units": units | dict(_mapping(model.get("units")))}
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
