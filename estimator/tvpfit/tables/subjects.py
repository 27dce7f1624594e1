"""What a table says of each run besides its readings: its doses, its start and its own constants."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.spec.parts import Model
from tvpfit.tables.column import Column
from tvpfit.tables.dosing_rows import Dose, DosingRows
from tvpfit.tables.dosing_terms import Term, term_of
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.lookup import headings_of
from tvpfit.tables.record import Table, rows_by_run, times_in_unit
from tvpfit.tables.regimen import Regimen, Stated, infusion_into
from tvpfit.tables.run_constants import constant_of
from tvpfit.tables.sheet import Sheet

_RUNS_SHOWN = 5


def as_mapping(value: Any) -> Mapping[str, Any]:
    """A key of the wrong kind is refused later, with the rest of the request."""
    return value if isinstance(value, Mapping) else {}


@dataclass
class Inheritance:
    """The keys of a request that a run has, or takes from the request. `own` is empty for the request's own rows."""

    request: Mapping[str, Any]
    own: Mapping[str, Any]

    def get(self, key: str) -> Any:
        return self.request.get(key) if self.own.get(key) is None else self.own[key]

    def merged(self, key: str) -> dict[str, Any]:
        return {**as_mapping(self.request.get(key)), **as_mapping(self.own.get(key))}


@dataclass
class Subjects:
    """The runs of one table, each by its name."""

    tables: dict[str, Table]
    # What is to be added to each run's keys.
    keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The states that have an infusion.
    infused: list[str] = field(default_factory=list)
    # The runs that have nothing to fit.
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _listed(runs: Collection[str]) -> str:
    shown = [quoted(run) for run in runs][:_RUNS_SHOWN]
    more = f" and {len(runs) - len(shown):,} more" if len(runs) > len(shown) else ""
    return ", ".join(shown) + more


def dosed_subjects(
    source: DosingRows,
    matched: Mapping[str, Column],
    model: Model,
    time_unit: str | None,
    inherited: Mapping[str, Inheritance],
) -> Subjects:
    """A run keeps the rows in which the model's columns have a value. Its other rows become events, or nothing."""
    sheet = source.sheet
    times = matched["t"]
    values = {name: sheet.values(column) for name, column in matched.items()}
    measured = [name for name in matched if name in model.equations or name in model.outputs]
    doses = source.doses(model.equations, times, time_unit)
    for row in (*(dose.row for dose in doses), *source.resets):
        if values["t"][row] is None:
            raise refusal(("file",), f"{times.at(row)}: the time is missing. Give the dose a time, or remove it.")

    regimens = {}
    by_row: dict[int, Regimen] = {}
    for run, rows in rows_by_run(sheet, times, values).items():
        keys = inherited[run]
        stated = Stated(keys.get("start"), keys.get("steady"), keys.merged("initial"))
        stamps = times_in_unit(times, [values["t"][row] for row in rows], time_unit)
        regimens[run] = Regimen(source, model, stated, dict(zip(rows, stamps, strict=True)), time_unit)
        by_row |= dict.fromkeys(rows, regimens[run])
    for dose in doses:
        by_row[dose.row].doses.append(dose)
    for row in source.resets:
        by_row[row].resets.append(row)

    subjects = Subjects({}, infused=list(dict.fromkeys(dose.route.state for dose in doses if dose.duration)))
    moved = 0
    for run, regimen in regimens.items():
        rows = [row for row in regimen.stamps if any(values[name][row] is not None for name in values if name != "t")]
        read = [row for row in rows if any(values[name][row] is not None for name in measured)]
        first = regimen.times[regimen.first_row]
        if sheet.naming and all(regimen.times[row] == first for row in read):
            subjects.left_out.append(run)
            continue
        table = {name: [cells[row] for row in rows] for name, cells in values.items()}
        table["t"] = regimen.reading_times(rows, measured)
        moved += sum(stamp != regimen.stamps[row] for row, stamp in zip(rows, table["t"], strict=True))
        subjects.tables[run] = table
        subjects.keys[run] = regimen.keys()
    if not subjects.tables:
        raise unsettled("runs", "no run has a reading after its first time. Name the column of the subjects.")

    subjects.notes += _dose_notes(source, doses, subjects.infused)
    if moved:
        subjects.notes.append(f"{moved:,} rows follow a dose or reset at the same time, and are taken just after it.")
    if subjects.left_out:
        subjects.notes.append(
            f"Left out the runs with no reading after their first time: {_listed(subjects.left_out)}."
        )
    if undosed := [run for run in subjects.tables if not regimens[run].doses]:
        subjects.notes.append(f"These runs have no dose: {_listed(undosed)}.")
    subjects.notes += _unstated_starts(model, [regimens[run] for run in subjects.tables])
    return subjects


def _dose_notes(source: DosingRows, doses: list[Dose], infused: list[str]) -> list[str]:
    counts: dict[str, int] = {}
    for dose in doses:
        counts[dose.route.state] = counts.get(dose.route.state, 0) + 1 + dose.repeats
    given = ", ".join(f"{count:,} into {state}" for state, count in counts.items())
    notes = [f"Doses from {headings_of(source.amounts.values())}: {given}."]
    if source.terms:
        notes.append(f"Read by the conventions of NONMEM: {headings_of(source.terms.values())}.")
    notes += [
        f"The rate of the infusions into {state} is a further state, {infusion_into(state)}." for state in infused
    ]
    return notes


def _unstated_starts(model: Model, regimens: Iterable[Regimen]) -> list[str]:
    """Other programs start every compartment empty, so a user may expect that."""
    unstated = {
        state: None
        for regimen in regimens
        if not (regimen.stated.steady or any(dose.is_steady for dose in regimen.doses))
        for state in model.equations
        if regimen.stated.start_of(state) is None and state not in model.counters
    }
    if not unstated:
        return []
    return [
        f"The start of {shorten(', '.join(unstated))} is estimated. If there was none before a dose, set 'initial'."
    ]


def unapplied_notes(source: DosingRows) -> list[str]:
    """For a request that does not name the doses, and may have given them as events."""
    if not any(term_of(column) in (Term.AMOUNT, Term.MORE_DOSES) for column in source.unapplied):
        return []
    return [f"The doses in this file ({headings_of(source.unapplied)}) are not applied. For that, set reading.doses."]


def add_constants(
    subjects: Subjects, sheet: Sheet, columns: Mapping[str, Column], inherited: Mapping[str, Inheritance]
) -> None:
    """A run that has no value in the file keeps the request's."""
    rows: dict[str, list[int]] = {}
    for row, cell in enumerate(sheet.naming.cells if sheet.naming else [""] * sheet.rows):
        rows.setdefault(cell.strip(), []).append(row)
    for name, column in columns.items():
        lacking = []
        for run in subjects.tables:
            value = constant_of(sheet, name, column, rows[run])
            if value is not None:
                subjects.keys.setdefault(run, {}).setdefault("constants", {})[name] = value
            elif name in inherited[run].merged("constants"):
                lacking.append(run)
            else:
                problem = f"{quoted(column.heading)} is empty{f' in the run {quoted(run)}' if run else ''}."
                raise unsettled("constants", f"{problem} Fill it in, or give '{name}' in 'constants' for such runs.")
        subjects.notes.append(f"Each run has its own {name}, from {quoted(column.heading)}.")
        if lacking:
            subjects.notes.append(f"{quoted(column.heading)} is empty for {_listed(lacking)}; the request's is used.")


def with_keys(inherited: Inheritance, added: Mapping[str, Any], is_main: bool) -> dict[str, Any]:
    """The keys to put into a run, or into the request itself, so that it has both its own and the `added`."""
    keys = dict(added)
    if "events" in added:
        stated = inherited.get("events") or []
        keys["events"] = [*stated, *added["events"]] if isinstance(stated, list | tuple) else stated
    if "constants" in added and is_main:
        keys["constants"] = inherited.merged("constants") | added["constants"]
    elif "constants" in added:
        keys["constants"] = added["constants"] | dict(as_mapping(inherited.own.get("constants")))
    if "steady" in added and is_main:
        # As in a run, the request's start is where the states set out from, and is not laid over the cycle.
        seeds = {state: value for state, value in inherited.merged("initial").items() if not isinstance(value, Mapping)}
        keys["steady"] = added["steady"] | {"initial": seeds}
        keys["initial"] = {}
    return keys
