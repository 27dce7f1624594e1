"""A request's observations, filled in from a file."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BaseModel, Field, PlainValidator

from tvpfit.errors import Fault, RequestError, refusal, shorten, suggest
from tvpfit.model.catalogue import catalogue_model
from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import SECONDS, TimeUnit
from tvpfit.spec.parts import Model
from tvpfit.spec.reading import Reading
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unreadable
from tvpfit.tables.headings import name_and_unit
from tvpfit.tables.matching import headings_of, match
from tvpfit.tables.sheet import Sheet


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


def model_of(spec: Mapping[str, Any]) -> Model:
    if "model" not in spec:
        raise refusal(("model",), "this key is required; add it.")
    if isinstance(spec["model"], str):
        return catalogue_model(spec["model"])
    try:
        return validated(Model, spec["model"])
    except RequestError as error:
        raise RequestError(*(Fault(("model", *fault.path), fault.message) for fault in error.faults)) from None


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


def _observations(sheet: Sheet, matched: dict[str, Column], unit: str | None) -> dict[str, list[Any]]:
    times = matched["t"]
    table = {name: sheet.values(column) for name, column in matched.items()}
    for name, column in matched.items():
        if name != "t" and column.kind in ("dates", "clock"):
            problem = f"the column {quoted(column.heading)} holds dates or times; give one of numbers."
            raise refusal(("columns", name), problem)
    _note_order(times, table["t"])
    if timeless := {row for row, time in enumerate(table["t"]) if time is None}:
        for row in sorted(timeless):
            if any(values[row] is not None for values in table.values()):
                raise unreadable(f"{times.at(row)}: the time is missing. Give the row a time, or remove it.")
        times.note("rows without a time are left out, as the other columns in use are empty there too.")
        table = {name: [cell for row, cell in enumerate(cells) if row not in timeless] for name, cells in table.items()}
    return {"t": _in_unit(times, table.pop("t"), unit), **table}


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


def with_file(
    spec: Mapping[str, Any], content: bytes, filename: str | None, limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The request `spec` with its observations from a file, and notes on how that was read."""
    options = validated(FileOptions, spec)
    if spec.get("observations"):
        raise refusal(("observations",), "there is a file too; remove either the file or 'observations'.")
    model = model_of(spec)
    names = [*model.equations, *model.outputs, *model.inputs]
    for name in options.columns or {}:
        if name != "t" and name not in names:
            problem = f"'{shorten(name)}' is not t, a state, an output or an input; our name comes first."
            raise refusal(("columns", name), f"{problem} {suggest(name, ['t', *names])}")
    sheet = Sheet(content, filename, options.reading or Reading(), limits)
    parameters = [name for key in ("constants", "varying") if isinstance(spec.get(key), Mapping) for name in spec[key]]
    found = match(sheet, names, options.columns or {}, parameters)
    _require_columns(sheet, found, model)
    # In the model's order, so that the order of the file's columns cannot change the result.
    matched = {name: found[name] for name in ("t", *names) if name in found}
    _require_one_clock(sheet, matched)
    observations = _observations(sheet, matched, options.time_unit)
    used = ", ".join(f"{name} from {quoted(column.heading)}" for name, column in matched.items())
    notes = [*sheet.notes, f"Using {used}.", *(note for column in matched.values() for note in column.notes)]
    if unused := [column for column in sheet.columns if column not in matched.values()]:
        notes.append(f"Not used: {headings_of(unused)}.")
    rest = {key: value for key, value in spec.items() if key not in ("columns", "reading")}
    return rest | {"observations": observations}, notes
