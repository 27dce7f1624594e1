"""A file as rows of text cells, before anything is known of what they mean."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.spec.limits import Limits

Row = tuple[str, ...]
FILE = ("file",)
# A cell as text, as a number, and as a number again in the checked request.
BYTES_PER_CELL = 150
# Room above the limit on rows for what surrounds a table.
SPARE_LINES = 10_000
# A table is looked for among so many of the first rows.
LONGEST_PREAMBLE = 2_000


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
    # JSON says outright what its headings are, and so does a table that has been turned.
    headings: Row | None = None
    # Of a table that has been turned: what the file calls its columns, and the number of each.
    across: str = "column"
    numbers: list[int] | None = None
    # By the line of some headings: the text of the merged cells over each.
    groups: dict[int, Row] = field(default_factory=dict)

    def only(self, indices: Iterable[int]) -> "Grid":
        kept = list(indices)
        texts = None if self.texts is None else [self.texts[index] for index in kept]
        rows = [self.rows[index] for index in kept]
        lines = [self.lines[index] for index in kept]
        return replace(self, rows=rows, lines=lines, texts=texts, notes=list(self.notes))

    def without(self, parts: Mapping[str, Sequence[int]]) -> "Grid":
        """`parts` has the rows to leave out, by the reason."""
        if not (gone := {index for indices in parts.values() for index in indices}):
            return self
        rest = self.only(index for index in range(len(self.rows)) if index not in gone)
        rest.notes += [
            f"Left out {self.listing(own)} ({self.excerpt(own[0])}): {why}." for why, own in parts.items() if own
        ]
        return rest

    def follows_gap(self, index: int) -> bool:
        """Whether more lines are empty above it than are between all rows."""
        return index > 0 and self.lines[index] - self.lines[index - 1] > self._least_step

    @cached_property
    def _least_step(self) -> int:
        return min((after - before for before, after in pairwise(self.lines[:500])), default=1)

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
