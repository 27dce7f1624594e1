"""The conventions of a dosing table, as NONMEM, nlmixr2 and Monolix write it: its headings and its comment rows.

Each row is a dose, a reading, or something else. Columns of fixed names say which, and what kind.
"""

import re
from collections.abc import Iterable, Sequence
from enum import Enum

from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import MISSING, as_float
from tvpfit.tables.column import Column
from tvpfit.tables.grid import LONGEST_PREAMBLE, Grid, Row
from tvpfit.tables.headings import folded, name_and_unit
from tvpfit.tables.lookup import column_called


class Term(Enum):
    """What a column says of its row, with the headings that it goes by."""

    AMOUNT = ("amt",)
    EVENT = ("evid",)
    NO_READING = ("mdv",)
    MORE_DOSES = ("addl",)
    INTERVAL = ("ii",)
    STEADY = ("ss",)
    RATE = ("rate",)
    DURATION = ("dur", "tinf")
    COMPARTMENT = ("cmt", "adm", "admid")
    QUANTITY = ("dvid", "ytype", "obsid")
    CENSORED = ("cens",)
    BELOW_LIMIT = ("blq", "bql", "bloq")
    LOWER_LIMIT = ("lloq", "loq")
    OTHER_LIMIT = ("limit",)


_TERMS = {heading: term for term in Term for heading in term.value}
# Those by which `reading.where` chooses among the readings.
_OF_READINGS = (Term.EVENT, Term.NO_READING, Term.COMPARTMENT, Term.QUANTITY, Term.CENSORED, Term.BELOW_LIMIT)
# Beside TIME, any of these marks the headings of such a table.
_TELLING = frozenset({"amt", "dv", "evid", "mdv"})
# Under a first heading C, any word leaves a row out. Among numbers, it is C, # or @ before the row's own first cell.
_ANY_MARK = re.compile(r"[#@]|[^\W\d_]")
_USUAL_MARK = re.compile(r"[#@]|[Cc](?![^\W\d_])")


def _name(heading: str) -> str:
    return folded(name_and_unit(heading)[0])


def term_of(column: Column) -> Term | None:
    return _TERMS.get(_name(column.own_heading or column.heading))


def amount_columns(columns: list[Column], reading: Reading) -> dict[str, Column]:
    """By their keys in `reading.doses`."""
    return {heading: column_called(columns, ("reading", "doses", heading), heading) for heading in reading.doses}


def rows_kept_by_where(column: Column, columns: list[Column], reading: Reading) -> set[int]:
    """The doses and resets, if this column tells readings apart: whoever keeps one quantity still needs those."""
    if not reading.doses or term_of(column) not in _OF_READINGS:
        return set()
    marking = [*amount_columns(columns, reading).values(), *(each for each in columns if term_of(each) is Term.EVENT)]
    return {row for each in marking for row, cell in enumerate(each.cells) if as_float(cell)}


def are_dosing_headings(headings: Iterable[str]) -> bool:
    names = set(map(_name, headings))
    return "time" in names and not names.isdisjoint(_TELLING)


def comment_rows(heading: str, cells: Sequence[str]) -> list[int]:
    """By the first column of a dosing table."""
    if _name(heading) == "c":
        mark = _ANY_MARK
    elif 2 * sum(as_float(cell) is not None for cell in cells) > len(cells):
        mark = _USUAL_MARK
    else:
        # The subjects have names, and C7 may well be one.
        return [row for row, cell in enumerate(cells) if cell.startswith("@")]
    return [row for row, cell in enumerate(cells) if mark.match(cell) and cell.casefold() not in MISSING]


def without_comment_rows(grid: Grid) -> Grid:
    """Before the table is looked for, since such a row may look like headings, or like the start of another table."""
    if grid.headings is not None:
        top = -1
        headings: Row = grid.headings
    else:
        # The last of several, as a comment above the table may list its headings too.
        found = [index for index, row in enumerate(grid.rows[:LONGEST_PREAMBLE]) if _may_be_headings(row)]
        if not found:
            return grid
        top = next(index for index in found if index + 1 not in found)
        headings = grid.rows[top]
    if not are_dosing_headings(headings):
        return grid
    below = range(top + 1, len(grid.rows))
    comments = comment_rows(headings[0], [grid.rows[index][0] for index in below])
    return grid.without({"marked as comments": [below[row] for row in comments]})


def _may_be_headings(row: Row) -> bool:
    """With a quick test first, as this is asked of the rows of every file."""
    return any("time" in cell.casefold() for cell in row[:50]) and are_dosing_headings(row)
