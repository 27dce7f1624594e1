"""Options that settle how an ambiguous file is read."""

from typing import Annotated, Literal

from pydantic import Field

from tvpfit.spec.base import NUMERIC, Part, Real

Line = Annotated[int, Field(ge=1, le=10**12), NUMERIC]


class Reading(Part):
    """How to read an uploaded file. Needed only where the file itself is ambiguous."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year: with `dmy`, 01/02/2024 is the first of February."""
    clock: Literal["h:m", "m:s"] | None = None
    """Whether 01:30 is hours and minutes, or minutes and seconds."""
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
    runs: str | None = None
    """The heading of the column whose values name the runs."""
