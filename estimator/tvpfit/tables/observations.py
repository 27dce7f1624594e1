"""A request's observations, filled in from files."""

import re
from collections.abc import Collection, Mapping, Sequence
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
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.parts import Model
from tvpfit.spec.reading import Reading
from tvpfit.spec.runs import MAIN, place_of
from tvpfit.tables.column import Column
from tvpfit.tables.dosing_rows import DosingRows
from tvpfit.tables.dosing_terms import amount_columns
from tvpfit.tables.grid import quoted
from tvpfit.tables.headings import is_unit, name_and_unit
from tvpfit.tables.lookup import headings_of
from tvpfit.tables.matching import match
from tvpfit.tables.record import Table, require_columns, require_one_record, tables_by_run, unused_columns
from tvpfit.tables.regimen import infusion_into, with_infusions
from tvpfit.tables.run_constants import constant_columns
from tvpfit.tables.sheet import Heading, Sheet
from tvpfit.tables.subjects import (
    Inheritance,
    Subjects,
    add_constants,
    as_mapping,
    dosed_subjects,
    unapplied_notes,
    with_keys,
)
from tvpfit.tables.time_choice import time_column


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


def _names_in_noise(spec: Mapping[str, Any]) -> list[str]:
    """Such as a column that holds each row's sd. A fault in the noise is told later, with its place."""
    try:
        return validated(Noise, spec.get("noise", {})).names()
    except (RequestError, EquationError):
        return []


class _Read(NamedTuple):
    subjects: Subjects
    notes: list[str]
    # Those that the headings state.
    units: dict[str, str]


def _given_columns(spec: Mapping[str, Any], columns: Mapping[str, Heading], names: list[str]) -> dict[str, Heading]:
    """Those that this file may have. A curve that is recorded in some runs has no column in the files of others."""
    of_other_runs = as_mapping(spec.get("varying")) if spec.get("runs") else {}
    for name in columns:
        if name not in ("t", *names, *of_other_runs):
            problem = f"'{shorten(name)}' is not t, a state, an output or an input; our name comes first."
            raise refusal(("columns", name), f"{problem} {suggest(name, ['t', *names])}")
    return {name: heading for name, heading in columns.items() if name in ("t", *names)}


def _notes(sheet: Sheet, matched: dict[str, Column], heeded: list[Column], subjects: Subjects) -> list[str]:
    runs = len(subjects.tables) + len(subjects.left_out)
    used = ", ".join(f"{name} from {quoted(column.heading)}" for name, column in matched.items())
    notes = [*sheet.notes, f"Using {used}."]
    notes += dict.fromkeys(note for column in matched.values() for note in column.notes)
    if sheet.naming:
        notes.append(f"{quoted(sheet.naming.heading)} names {runs:,} run{'s' * (runs > 1)}.")
    notes += subjects.notes
    if unused := unused_columns(sheet, matched, heeded):
        notes.append(f"Not used: {headings_of(unused)}.")
    return notes


def _units(matched: dict[str, Column], names: list[str]) -> dict[str, str]:
    units = {name: column.unit for name, column in matched.items() if name in names and column.kind == "numbers"}
    return {name: unit for name, unit in units.items() if len(unit) < 40 and is_unit(unit)}


def _parameters(spec: Mapping[str, Any]) -> list[str]:
    return [*as_mapping(spec.get("constants")), *as_mapping(spec.get("varying"))]


def column_names(spec: Mapping[str, Any], recorded: list[str]) -> list[str]:
    """All that a column may stand for, besides `t`."""
    model = expanded(given_model(spec))
    quantities = [*model.equations, *model.outputs, *model.inputs, *recorded]
    taken = ("t", *quantities, *model.definitions, *_parameters(spec))
    return quantities + [name for name in _names_in_noise(spec) if name not in taken]


def _possible_constants(spec: Mapping[str, Any], model: Model, names: list[str]) -> set[str]:
    """Generously: the words of its expressions that nothing else claims. A fault in those is told later."""
    texts = [*model.equations.values(), *model.outputs.values(), *as_mapping(spec.get("initial")).values()]
    words = {word for text in texts if isinstance(text, str) for word in re.findall(r"\w+", text)}
    return {*words, *as_mapping(spec.get("constants"))} - {"t", *names, *as_mapping(spec.get("varying"))}


def _stated_low(spec: Mapping[str, Any], name: str) -> float | None:
    """The column's detection limit. A fault in the noise is told later, with its place."""
    try:
        limits = validated(Noise, spec.get("noise", {})).of(name).limits
    except RequestError:
        return None
    return limits.low if limits else None


def _inherited(spec: Mapping[str, Any], sheet: Sheet, home: str) -> dict[str, Inheritance]:
    """By the names that the sheet's runs have in it."""
    runs = as_mapping(spec.get("runs"))
    homes = {cell.strip(): cell.strip() for cell in sheet.naming.cells} if sheet.naming else {"": home}
    return {name: Inheritance(spec, as_mapping(runs.get(run))) for name, run in homes.items()}


def _read(spec: Mapping[str, Any], home: str, file: File, recorded: list[str], limits: Limits | None) -> _Read:
    """`home` is the file's run, unless a column names its runs."""
    options = validated(FileOptions, spec)
    model = expanded(given_model(spec))
    measured = [*model.equations, *model.outputs]
    quantities = [*measured, *model.inputs, *recorded]
    names = column_names(spec, recorded)
    columns = options.columns or {}
    of_constants: dict[str, Heading] = {}
    parameters = _possible_constants(spec, model, names)
    if options.reading and options.reading.constants:
        of_constants = {name: heading for name, heading in columns.items() if name in parameters}
    given = _given_columns(spec, {name: columns[name] for name in columns if name not in of_constants}, names)

    sheet = options.sheet_of(file, limits)
    constants = constant_columns(sheet, of_constants, parameters)
    spoken_for = [*constants.values(), *amount_columns(sheet.columns, sheet.reading).values()]
    reserved = [name for name in _parameters(spec) if name not in recorded]
    reserved += [name_and_unit(column.heading)[0] for column in spoken_for]
    if sheet.naming:
        reserved.append(sheet.naming.heading)
    found = match(sheet, names, given, reserved)
    # In the model's order, so that the order of the file's columns cannot change the result.
    matched = {name: found[name] for name in ("t", *names) if name in found}
    if times := time_column(sheet, matched, options.time_unit):
        matched = {"t": times} | matched
    require_columns(sheet, matched, model)

    rows = DosingRows(sheet, [*matched.values(), *constants.values()])
    heeded = [*matched.values(), *constants.values(), *rows.heeded]
    readings = {name: column for name, column in matched.items() if name in measured and column is not matched["t"]}
    rows.require_one_marked_column(readings.values())
    matched |= {name: rows.of_readings(name, column, _stated_low(spec, name)) for name, column in readings.items()}
    require_one_record(sheet, matched, measured, [*heeded, *rows.ignored])

    inherited = _inherited(spec, sheet, home)
    if sheet.reading.doses:
        subjects = dosed_subjects(rows, matched, model, options.time_unit, inherited)
    else:
        subjects = Subjects(tables_by_run(sheet, matched, options.time_unit), notes=unapplied_notes(rows))
    if constants:
        add_constants(subjects, sheet, constants, inherited)
    # Times that have been converted no longer have the unit of their heading.
    with_units = quantities if options.time_unit else ["t", *quantities]
    return _Read(subjects, _notes(sheet, matched, heeded, subjects), _units(matched, with_units))


def column_by_run(spec: Mapping[str, Any], file: File, heading: Heading, limits: Limits | None) -> dict[str, Table]:
    """Any one column of a request's file as `values`, beside its times as the request reads them."""
    options = validated(FileOptions, spec)
    sheet = options.sheet_of(file, limits)
    matched = sheet.named({"t": (options.columns or {}).get("t"), "values": heading})
    times = time_column(sheet, matched, options.time_unit)
    if times is None:
        raise refusal(("columns", "t"), "this column gives the times; choose another.")
    return tables_by_run(sheet, matched | {"t": times}, options.time_unit)


def _run_names(spec: Mapping[str, Any], files: Sequence[File]) -> list[str]:
    """Each file is the run of its name. If just one names none of the request's runs, it has the request's own rows."""
    names = [PurePath(file.name or "").stem for file in files]
    runs = as_mapping(spec.get("runs"))
    if len(set(names)) < len(names) or (len(names) > 1 and not all(names)):
        raise refusal(("file",), "a file is given twice, or two have one name; each names its run, so rename one.")
    unknown = [name for name in names if name not in runs]
    lone = len(unknown) == 1 and (len(names) == 1 or not spec.get("observations"))
    return [MAIN if lone and name in unknown else name for name in names]


def with_files(
    spec: Mapping[str, Any], files: Sequence[File], limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The request `spec` with its observations from files, and notes on how those were read."""
    return with_sources(spec, dict(zip(_run_names(spec, files), files, strict=True)), limits)


def _add_infusions(parts: dict[str, dict[str, Any]], states: Collection[str]) -> None:
    """Each rate starts from 0. In a run with a cycle of its own, that is where it sets out from."""
    request = parts[MAIN]
    request["model"] = with_infusions(given_model(request), states)
    rates = {infusion_into(state): 0.0 for state in states}
    request["initial"] = rates | dict(as_mapping(request.get("initial")))


def with_sources(
    spec: Mapping[str, Any], files: Mapping[str, File], limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    """As `with_files`, with each file under the name of its run."""
    parts = {MAIN: {key: value for key, value in spec.items() if key not in ("columns", "reading", "runs")}}
    parts |= {name: dict(as_mapping(run)) for name, run in as_mapping(spec.get("runs")).items()}
    named = as_mapping(spec.get("reading")).get("runs") is not None
    notes: list[str] = []
    infused: dict[str, None] = {}

    def recorded_in(run: str) -> Mapping[str, Any]:
        return as_mapping(parts.get(run, parts[MAIN]).get("recorded"))

    for home, file in files.items():
        logged = list(dict.fromkeys(name for run in (parts if named else [home]) for name in recorded_in(run)))
        try:
            subjects, more, units = _read(spec, home, file, logged, limits)
        except RequestError as error:
            raise error.within(place=f"in {quoted(file.name or '')}, " * (len(files) > 1)) from None
        if units and isinstance(model := parts[MAIN]["model"], Mapping):
            parts[MAIN]["model"] = {**model, "units": units | dict(as_mapping(model.get("units")))}
        notes += [f"{shorten(file.name or '')}: " * (len(files) > 1) + note for note in more]
        infused |= dict.fromkeys(subjects.infused)
        for run in subjects.left_out:
            parts.pop(run, None)
        for name, table in subjects.tables.items():
            run = name if named else home
            own = parts.setdefault(run, {"recorded": dict(recorded_in(run))})
            if own.get("observations"):
                problem = "there is a file too; remove either the file or 'observations'."
                raise refusal(place_of(run, "observations"), problem)
            own["observations"] = {
                key: cells for key, cells in table.items() if key not in logged or key in recorded_in(run)
            }
            added = subjects.keys.get(name, {})
            if added and run == MAIN and (len(files) > 1 or spec.get("runs")):
                problem = f"other runs would inherit the doses and constants in {quoted(file.name or '')}"
                raise refusal(("runs",), f"{problem}; list that file's run here too.")
            own |= with_keys(Inheritance(spec, {} if run == MAIN else own), added, is_main=run == MAIN)
    if infused:
        _add_infusions(parts, infused)
    request = parts.pop(MAIN)
    if parts and not request.get("observations"):
        # It has been handed on to the runs that the files made.
        request.pop("recorded", None)
    return request | ({"runs": parts} if parts else {key: spec[key] for key in spec.keys() & {"runs"}}), notes


def with_file(
    spec: Mapping[str, Any], content: bytes, filename: str | None, limits: Limits | None = None
) -> tuple[dict[str, Any], list[str]]:
    return with_files(spec, [File(filename, content)], limits)
