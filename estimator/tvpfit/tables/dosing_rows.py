"""What each row of a dosing table is: a reading, a dose, a reset, or none of these.

A column that bears on that is honoured, or the table is refused. One that the model uses, or that `reading.ignore`
lists, has no such meaning.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from tvpfit.errors import RequestError, refusal, shorten, suggest
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.reading import Route
from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.dosing_terms import Term, amount_columns, term_of
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import folded, seconds_in
from tvpfit.tables.long_table import only_rows
from tvpfit.tables.lookup import column_called
from tvpfit.tables.sheet import Sheet

# The values of EVID.
_READING, _DOSE, _OTHER, _RESET, _RESET_AND_DOSE = range(5)
# Older tables of nlmixr write a plain dose into compartment n as 100 n + 1.
_DOSES_BY_COMPARTMENT = range(101, 10_000, 100)
# These hold in any table. The others could be anything outside one with doses, as a "rate" could.
_OF_ANY_TABLE = (Term.CENSORED, Term.BELOW_LIMIT, Term.LOWER_LIMIT)
# These may be written in words.
_FLAGS = (Term.NO_READING, Term.CENSORED, Term.BELOW_LIMIT)
_ANSWERS = dict.fromkeys(("", "n", "no", "false"), 0.0) | dict.fromkeys(("y", "yes", "true", "blq", "bql"), 1.0)


class Dose(NamedTuple):
    """Lengths of time are in the unit of the equations."""

    row: int
    route: Route
    amount: float
    duration: float  # 0 for a dose that is given at once
    repeats: int  # after the first
    interval: float
    is_steady: bool


class DosingRows:
    """`taken` are the columns that the model has a use for."""

    def __init__(self, sheet: Sheet, taken: Collection[Column]) -> None:
        self.sheet = sheet
        self.amounts = amount_columns(sheet.columns, sheet.reading)
        self.ignored = [
            column_called(sheet.columns, ("reading", "ignore"), heading) for heading in sheet.reading.ignore
        ]
        others = (*taken, *self.ignored, *self.amounts.values(), sheet.naming)
        self.terms: dict[Term, Column] = {}
        self._numbers: dict[Term, list[float]] = {}
        # Those that would have a meaning, if the request named the doses.
        self.unapplied: list[Column] = []
        for column in sheet.columns:
            term = term_of(column)
            if term is None or column in others or column.kind == "empty":
                continue
            if not self.amounts and term not in _OF_ANY_TABLE:
                self.unapplied.append(column)
            elif (rival := self.terms.setdefault(term, column)) is not column:
                problem = f"{quoted(rival.heading)} and {quoted(column.heading)} say the same kind of thing."
                raise unsettled("ignore", f"{problem} List one of them in reading.ignore.")

    @property
    def heeded(self) -> list[Column]:
        return [*self.amounts.values(), *self.terms.values()]

    def numbers(self, column: Column) -> list[float]:
        """With 0 for an empty cell, as in NONMEM."""
        values = self.sheet.values(column)
        for row, value in enumerate(values):
            if isinstance(value, str):
                raise column.bad_cell(row, "is not a plain number. Correct it.")
        return [value or 0.0 for value in values]

    def _of(self, term: Term) -> list[float]:
        if term not in self._numbers:
            column = self.terms.get(term)
            if column is None:
                self._numbers[term] = [0.0] * self.sheet.rows
            elif term in _FLAGS and _ANSWERS.keys() >= set(words := self._labels(term)):
                self._numbers[term] = [_ANSWERS[word] for word in words]
            else:
                self._numbers[term] = self.numbers(column)
        return self._numbers[term]

    def fault(self, term: Term, row: int, problem: str) -> RequestError:
        column = self.terms[term]
        otherwise = "If the column means something else, list it in reading.ignore."
        return refusal(("file",), f"{column.at(row)}: {quoted(column.cells[row])} {problem} {otherwise}")

    @cached_property
    def _dosed(self) -> dict[int, dict[str, float]]:
        """By row, the amount under each key of `reading.doses` that has one."""
        dosed: dict[int, dict[str, float]] = {}
        for key, column in self.amounts.items():
            for row, amount in enumerate(self.numbers(column)):
                if amount:
                    dosed.setdefault(row, {})[key] = amount
        if self.amounts and not dosed:
            raise unsettled("doses", "no row has an amount other than 0 there. Name the column of the doses.")
        for row, amount in enumerate(self._of(Term.AMOUNT)):
            if amount and row not in dosed:
                raise self.fault(Term.AMOUNT, row, "is a dose that would be lost. Name its state in reading.doses.")
        return dict(sorted(dosed.items()))

    @cached_property
    def _events(self) -> list[int]:
        """EVID, as it is or as it would be."""
        if Term.EVENT not in self.terms:
            return [_DOSE if row in self._dosed else _READING for row in range(self.sheet.rows)]
        events = []
        for row, number in enumerate(self._of(Term.EVENT)):
            event = _DOSE if number % 1 == 0 and int(number) in _DOSES_BY_COMPARTMENT else number
            if event not in (_READING, _DOSE, _OTHER, _RESET, _RESET_AND_DOSE):
                problem = "is no kind of row that is known. Write 0 for a reading, 1 for a dose, 2 for neither, 3 for"
                raise self.fault(Term.EVENT, row, f"{problem} a reset, or 4 for both; give other changes as 'events'.")
            if row in self._dosed and event not in (_DOSE, _RESET_AND_DOSE):
                raise self.fault(Term.EVENT, row, "says that this is no dose, but the row has an amount. Correct one.")
            events.append(int(event))
        return events

    @cached_property
    def resets(self) -> list[int]:
        return [row for row, event in enumerate(self._events) if event in (_RESET, _RESET_AND_DOSE)]

    @cached_property
    def readings(self) -> list[int]:
        """The rows that may hold one."""
        marks = zip(self._events, self._of(Term.NO_READING), strict=True)
        rows = [row for row, (event, is_missing) in enumerate(marks) if event == _READING and not is_missing]
        if not rows:
            remedy = "A column that only repeats each subject's dose belongs in reading.constants, and in 'initial'."
            raise unsettled("doses", f"every row is a dose or is marked as no reading. {remedy}")
        return rows

    def _labels(self, term: Term) -> list[str]:
        """Cells as they are compared, so that 2 and 2.0 are one compartment."""
        if term not in self.terms:
            return [""] * self.sheet.rows
        return [_label(cell) for cell in self.sheet.present(self.terms[term].cells)]

    def of_readings(self, name: str, column: Column, stated_low: float | None) -> Column:
        """A measured column with only its readings. Those beyond a limit are written as "<0.01" or ">40"."""
        if not (self.amounts or Term.CENSORED in self.terms or Term.BELOW_LIMIT in self.terms):
            return column
        if column is self.sheet.naming or column in self.amounts.values():
            problem = f"the column {quoted(column.heading)} names the runs or holds the doses; choose another."
            raise refusal(("columns", name), problem)
        limited = self._beyond_limits(name, column, stated_low)
        rows = [row for row in self.readings if row not in limited]
        if column.own_rows is not None:
            rows = [row for row in rows if row in column.own_rows]
        part = only_rows(column, rows)
        self.sheet.classify(part)
        cells: list[Any] = [None] * self.sheet.rows
        for row, value in (*zip(rows, self.sheet.values(part), strict=True), *limited.items()):
            cells[row] = value
        self._require_one_quantity(column, [row for row, value in enumerate(cells) if value is not None])

        read = replace(column, kind=part.kind, values=cells, notes=part.notes)
        if limited:
            read.note(f"{len(limited):,} of its readings are marked as beyond a limit, and are fitted as that.")
        if lost := [row for row, cell in enumerate(column.cells) if cells[row] is None and as_float(cell)]:
            first = f"{column.place} {column.lines[lost[0]]}"
            read.note(
                f"{len(lost):,} of its numbers are left out, as their rows are no readings; the first on {first}."
            )
        return read

    def _beyond_limits(self, name: str, column: Column, stated_low: float | None) -> dict[int, str]:
        """By row. Under CENS the reading's own cell holds the limit. Under BLQ it may hold anything, such as 0."""
        censored = self._of(Term.CENSORED)
        below = self._of(Term.BELOW_LIMIT)
        rows = [row for row in self.readings if censored[row] or below[row]]
        if column.own_rows is not None:
            rows = [row for row in rows if row in column.own_rows]
        limited = {}
        for row in rows:
            term = Term.CENSORED if censored[row] else Term.BELOW_LIMIT
            if (censored[row] or below[row]) not in (1, -1) or below[row] < 0:
                raise self.fault(term, row, "is no known mark. Write 1 below a limit, and under CENS -1 above one.")
            if self._of(Term.OTHER_LIMIT)[row]:
                raise self.fault(Term.OTHER_LIMIT, row, "makes the reading an interval, which is not fitted. Empty it.")
            limit = self.sheet.values(only_rows(column, [row]))[0] if censored[row] else None
            if limit is None and censored[row] >= 0:
                limit = self._of(Term.LOWER_LIMIT)[row] or stated_low
            if limit is None:
                remedy = f"Give it in a column LLOQ, or in noise.observation.{name}.limits."
                raise self.fault(term, row, f"marks a reading beyond a limit, but the limit is not known. {remedy}")
            sign = ">" if censored[row] < 0 else "<"
            limited[row] = limit if isinstance(limit, str) else f"{sign}{limit!r}"
        return limited

    def require_one_marked_column(self, measured: Collection[Column]) -> None:
        """A mark such as BLQ does not say which of several columns side by side it is for."""
        if sum(column.own_rows is None for column in measured) < 2:
            return
        for term in (Term.CENSORED, Term.BELOW_LIMIT):
            marks = self._of(term)
            for row in filter(marks.__getitem__, self.readings):
                problem = "marks a reading beyond a limit, but the row has several. Write that cell as <0.01 instead."
                raise self.fault(term, row, problem)

    def _require_one_quantity(self, column: Column, rows: list[int]) -> None:
        for term in (Term.QUANTITY, Term.COMPARTMENT):
            labels = self._labels(term)
            kinds = list(dict.fromkeys(filter(None, (labels[row] for row in rows))))
            if len(kinds) > 1:
                heading = shorten(self.terms[term].heading)
                raise unsettled(
                    "names",
                    f"'{heading}' sorts the readings into {len(kinds)} quantities. To fit several, set reading.names "
                    f"to '{heading}' and reading.values to {quoted(column.heading)}. To fit one, set reading.where, "
                    f'''as in {{"{heading}": "{shorten(kinds[0])}"}}. To pool them, list it in reading.ignore.''',
                )

    @cached_property
    def _compartments(self) -> list[str]:
        labels = self._labels(Term.COMPARTMENT)
        for row, number in enumerate(self._of(Term.EVENT)):
            if number >= _DOSES_BY_COMPARTMENT.start:
                labels[row] = str(int(number) // 100)
            elif labels[row].startswith("-"):
                raise self.fault(Term.COMPARTMENT, row, "turns a compartment off. Give that in 'events', with 'set'.")
        return labels

    def _routes(self, key: str, row: int, states: Collection[str]) -> list[Route]:
        """Where the amount in this row goes."""
        routes = self.sheet.reading.routes(key)
        label = self._compartments[row]
        fitting = [route for route in routes if route.compartment is None or _label(str(route.compartment)) == label]
        is_unsaid = any(route.compartment is None for route in fitting)
        # A compartment may be given by its name.
        is_another_state = label in map(_label, states) and all(_label(route.state) != label for route in fitting)
        if fitting and not (is_unsaid and (len(self._dosed_compartments[key]) > 1 or is_another_state)):
            return fitting
        column = self.terms.get(Term.COMPARTMENT) or self.terms.get(Term.EVENT)
        if column is None:
            raise refusal(("reading", "doses", key), "the table has no column CMT or ADM; leave 'compartment' out.")
        listed = ", ".join(
            f'{{"compartment": "{shorten(each)}", "state": …}}' for each in self._dosed_compartments[key][:4]
        )
        problem = f"{quoted(column.heading)} says where each dose goes; give each compartment its state"
        raise refusal(("reading", "doses", key), f"{problem}, as in [{listed}].")

    @cached_property
    def _dosed_compartments(self) -> dict[str, list[str]]:
        """By key of `reading.doses`."""
        return {
            key: sorted({self._compartments[row] for row, amounts in self._dosed.items() if key in amounts})
            for key in self.amounts
        }

    def _scale(self, term: Term, times: Column, time_unit: str | None) -> float:
        """From the unit of time in this column, which by default is that of the times, to that of the equations."""
        column = self.terms.get(term)
        if column is None:
            return 1.0
        # A rate is per unit of time, as in mg/h.
        own = seconds_in(column.unit.rpartition("/")[2])
        wanted = SECONDS[time_unit] if time_unit else times.seconds
        if own is None and times.kind == "numbers":
            own = times.seconds
        elif own is None and wanted != SECONDS["hour"] and any(self._of(term)):
            # Beside dates and clock times NONMEM counts in hours, and other programs do not.
            problem = f"the unit of time in {quoted(column.heading)} is not known"
            raise refusal(("file",), f"{problem}; put it in the heading, as in 'II (h)' or 'RATE (mg/h)'.")
        return own / wanted if own and wanted else 1.0

    def doses(self, states: Collection[str], times: Column, time_unit: str | None) -> list[Dose]:
        """In the order of the rows."""
        for key in self.amounts:
            for route in self.sheet.reading.routes(key):
                if route.state not in states:
                    problem = f"'{shorten(route.state)}' is not a state. {suggest(route.state, states)}"
                    raise refusal(("reading", "doses", key), problem)
        of_doses = (Term.RATE, Term.DURATION, Term.MORE_DOSES, Term.INTERVAL, Term.STEADY)
        cells = {term: self._of(term) for term in of_doses}
        scales = {term: self._scale(term, times, time_unit) for term in (Term.RATE, Term.DURATION, Term.INTERVAL)}
        doses = []
        for row in range(self.sheet.rows):
            if row not in self._dosed:
                if cells[Term.STEADY][row] and cells[Term.RATE][row]:
                    problem = "without an amount is an endless infusion. Write it in the equations, and set 'steady'."
                    raise self.fault(Term.STEADY, row, problem)
                if cells[Term.RATE][row] and self._events[row] == _DOSE:
                    raise self.fault(Term.RATE, row, "is the rate of an infusion with no amount. Give the amount.")
                continue
            given = {term: cells[term][row] for term in of_doses}
            self._check_dose(row, given)
            for key, amount in self._dosed[row].items():
                duration = given[Term.DURATION] * scales[Term.DURATION]
                if given[Term.RATE] > 0:
                    duration = abs(amount) / given[Term.RATE] * scales[Term.RATE]
                repeats = int(given[Term.MORE_DOSES])
                interval = given[Term.INTERVAL] * scales[Term.INTERVAL]
                for route in self._routes(key, row, states):
                    doses.append(Dose(row, route, amount, duration, repeats, interval, bool(given[Term.STEADY])))
        return doses

    def _check_dose(self, row: int, given: Mapping[Term, float]) -> None:
        for term in (Term.DURATION, Term.RATE):
            if given[term] < 0 and given[Term.DURATION] <= 0:
                problem = "leaves the length of an infusion to the model, which is not supported. Give its number."
                raise self.fault(term, row, problem)
        if given[Term.MORE_DOSES] < 0 or given[Term.MORE_DOSES] % 1:
            raise self.fault(Term.MORE_DOSES, row, "is no count of further doses. Give a whole number, from 0.")
        if given[Term.STEADY] not in (0, 1):
            raise self.fault(Term.STEADY, row, "is not supported. Write 1, or list the earlier doses with ADDL.")
        for term in (Term.MORE_DOSES, Term.STEADY):
            if given[term] and given[Term.INTERVAL] <= 0:
                raise self.fault(term, row, "needs the time between the doses. Give it in a column II.")


def _label(cell: str) -> str:
    number = as_float(cell)
    if number is not None:
        return f"{number:g}"
    return "-" * cell.startswith("-") + folded(cell)
