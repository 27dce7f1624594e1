"""A file as rows of text cells, before anything is known of what they mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.spec.limits import Limits

Row = tuple[str, ...]
FILE = ("file",)
# A cell as text, as a number, and as a number again in the checked request.
BYTES_PER_CELL = 150
# Room above the limit on rows for what surrounds a table.
SPARE_LINES = 10_000


class Exact(str):
    """A number that the file stored as a number, so that its decimal mark is beyond doubt."""

    __slots__ = ()


@dataclass
class Grid:
    """The rows that are not empty, each with its number in the file."""

    rows: list[Row]
    lines: list[int]
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    place: str = "line"
    # Where cells are parted by spaces, only a line's own text tells a gap from a missing cell.
    texts: list[str] | None = None
    # JSON says outright what its headings are.
    headings: Row | None = None

    def where(self, index: int) -> str:
        return f"{self.place} {self.lines[index]}"

    def listing(self, indices: Sequence[int]) -> str:
        """Such as "lines 3, 8, 9 and 12 more"."""
        shown = ", ".join(str(self.lines[index]) for index in indices[:5])
        more = f" and {len(indices) - 5:,} more" if len(indices) > 5 else ""
        return f"{self.place}{'s' * (len(indices) > 1)} {shown}{more}"

    def excerpt(self, index: int) -> str:
        return quoted(" ".join(filter(None, self.rows[index][:30])))


def cell_at(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def quoted(text: str) -> str:
    return repr(shorten(str(text), 40))


def unreadable(message: str) -> RequestError:
    return refusal(FILE, message)


def unsettled(option: str, message: str) -> RequestError:
    return refusal(("reading", option), message)


def hold_size(limits: Limits | None, rows: int, cells: int) -> None:
    if limits:
        if rows > SPARE_LINES + limits.rows:
            limits.hold("rows", rows, FILE, "thin or split the record")
        remedy = "reading the file would need that many MB, so remove rows or unused columns"
        limits.hold("memory_mb", cells * BYTES_PER_CELL / 2**20, FILE, remedy)


def as_cell(value: object) -> str:
    """A value from JSON or a workbook as a cell."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
