"""Options that settle how an ambiguous file is read."""

import math
from functools import cache
from typing import Annotated, Any, Literal
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field

from tvpfit.errors import suggest
from tvpfit.spec.base import NUMERIC, Part, Real, branch
from tvpfit.spec.experiment import Amount

Line = Annotated[int, Field(ge=1, le=10**12), NUMERIC]


def _name(value: Any) -> Any:
    if type(value) not in (str, int):
        raise ValueError("give its name, or its number.")
    return value


def _cell(value: Any) -> Any:
    if type(value) not in (str, int, float) or value != value or value in (math.inf, -math.inf):
        raise ValueError("give text or a number, or a list of them.")
    return value


def _cells(value: Any) -> Any:
    return list(map(_cell, value)) if isinstance(value, list) else _cell(value)


@cache
def _zones() -> list[str]:
    return sorted(available_timezones())


def _zone(name: str) -> str:
    if name not in _zones():
        raise ValueError(f"give a zone by its place, such as 'Europe/Berlin', or 'UTC'. {suggest(name, _zones())}")
    return name


Name = Annotated[str | int, BeforeValidator(_name)]
Cell = str | int | float


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Headings = Annotated[list[Name], BeforeValidator(_as_list), Field(max_length=1_000)]


class Route(Part):
    """Where the doses in a column go."""

    shape_hint = 'give a state, or {"state": …} with any "compartment" and "after".'
    state: str
    """The state that each amount is added to."""
    compartment: Name | None = None
    """Only the doses that have this under `CMT` or `ADM`."""
    after: Amount | None = None
    """A lag, as in an event."""


def _route_form(value: Any) -> str:
    if isinstance(value, str):
        return "<state>"
    return "<list>" if isinstance(value, list | tuple) else "<object>"


Routes = Annotated[
    Annotated[str, branch("state")]
    | Annotated[Route, branch("object")]
    | Annotated[list[Route], Field(min_length=1, max_length=20), branch("list")],
    Discriminator(_route_form),
]


class Reading(Part):
    """How to read an uploaded file: what it leaves ambiguous, and which columns hold runs, doses and constants."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year: with `dmy`, 01/02/2024 is the first of February."""
    clock: Literal["h:m", "m:s", "hhmm", "hhmmss"] | None = None
    """Whether 01:30 is hours and minutes, or minutes and seconds; or that 1345, or 134500, is a quarter to two."""
    time_numbers: Literal["plain", "serial"] | None = None
    """That the times are plain numbers though they look like dates or clock times, or are a spreadsheet's dates."""
    time_zone: Annotated[str, AfterValidator(_zone)] | None = None
    """The zone of dates that state none, such as `"Europe/Berlin"`. It matters where summer time begins or ends."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    missing: list[str | Real] = Field(default_factory=list, max_length=100)
    """More cells that stand for a missing value, such as `"OVER"` or `-9999`."""
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n\x00]$')] | None = None
    """The character between cells. A space stands for any run of spaces and tabs."""
    encoding: Annotated[str, Field(pattern=r"^[A-Za-z0-9_ -]{1,40}$")] | None = None
    """The encoding of a text file, such as `"shift_jis"`."""
    sheet: str | None = None
    """The name of the sheet in a workbook, or the key that holds the table in JSON."""
    header_line: Annotated[int, Field(ge=0, le=10**12), NUMERIC] | None = None
    """The line of the headings, counted from 1; 0 where there is none."""
    first_line: Line | None = None
    """The first line of data."""
    last_line: Line | None = None
    """The last line of data."""
    table: Name | None = None
    """Which of several tables in a file or sheet: its title, or its number from 1."""
    transposed: bool | None = None
    """Whether the table has one row for each quantity. It is recognised where its times show it."""
    where: dict[str, Annotated[Cell | list[Cell], BeforeValidator(_cells)]] = Field(default_factory=dict, max_length=20)
    """Heading → a value, or a list of them: only those rows are read."""
    names: Name | None = None
    """In a long table, the heading of the column that says which quantity each row is of."""
    values: Name | None = None
    """In a long table, the heading of the column of numbers."""
    runs: str | None = None
    """The heading of the column whose values name the runs."""
    replicates: bool = False
    """That rows with the same time are repeated readings of one run, though a column tells them apart."""
    doses: dict[str, Routes] = Field(default_factory=dict, max_length=20)
    """Heading → state. A row with an amount there, other than 0, is an event of its run, and no reading. Columns such
    as `EVID`, `ADDL` and `RATE` then mean what they do in NONMEM."""
    constants: Headings = Field(default_factory=list)
    """The headings of columns that give each run's own constants, such as a weight."""
    ignore: Headings = Field(default_factory=list)
    """The headings of columns that do not mean what they seem to, such as a `Rate` that is no infusion's."""

    def routes(self, heading: str) -> list[Route]:
        """Those of one key of `doses`, in the form that the others are short for."""
        given = self.doses[heading]
        return [Route(state=given)] if isinstance(given, str) else list(_as_list(given))
