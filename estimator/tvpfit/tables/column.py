"""One column of a table: its cells as text, and what they turn out to be."""

from dataclasses import dataclass, field
from typing import Any, Literal

from tvpfit.errors import RequestError
from tvpfit.tables.grid import quoted, unreadable


@dataclass(eq=False)
class Column:
    heading: str
    unit: str
    # Counted from 1; 0 for a column that the reader made.
    number: int
    cells: list[str]
    lines: list[int]
    place: str
    kind: Literal["numbers", "dates", "clock", "text", "empty"] = "text"
    # Other headings that it answers to, such as those of the columns that it was joined from.
    aliases: tuple[str, ...] = ()
    # Its heading as it stands in its own cell, where `heading` has more: a group before it, or its number after it.
    own_heading: str = ""
    # The numbers of the file's other columns that it takes in.
    other_numbers: tuple[int, ...] = ()
    # What the file calls it: in a table on its side, it is a line.
    across: str = "column"
    # What has to be settled before it can be read.
    doubt: RequestError | None = None
    # Whether the file itself marks it as the time axis.
    is_time: bool = False
    # Whether `reading.where` chooses rows by it.
    is_filtered: bool = False
    # For one quantity of a dosing table: the rows that are of that quantity.
    own_rows: frozenset[int] | None = None
    # The length of its unit, where that is a unit of time.
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    values: list[Any] | None = None

    @property
    def headings(self) -> list[str]:
        """All that it answers to."""
        return list(filter(None, (self.heading, self.own_heading, *self.aliases)))

    def at(self, row: int) -> str:
        position = f"{self.across} {self.number}" if self.number else self.across
        named = "" if self.heading == position else f" {quoted(self.heading)}"
        return f"{self.place} {self.lines[row]}, {position}{named}"

    def bad_cell(self, row: int, problem: str) -> RequestError:
        # That is where a stray line of the preamble or the footer shows.
        bounds = f" If the {self.place} is no part of the table, set reading.first_line or reading.last_line."
        bounds *= self.across == "column"
        return unreadable(
            f"{self.at(row)}: {quoted(self.cells[row])} {problem}{bounds * (row == 0 or self.number == 1)}"
        )

    def note(self, text: str) -> None:
        if (note := f"{quoted(self.heading)}: {text}") not in self.notes:
            self.notes.append(note)
