"""Text whose cells are parted by spaces, where headings hold spaces too and a missing cell leaves no trace."""

import re
from collections.abc import Sequence

from tvpfit.tables.cells import Kind, is_comment, kind_of
from tvpfit.tables.dates import DATE, is_date
from tvpfit.tables.grid import Grid, Row, unreadable

_CLOCK = r"\d\d?:\d\d\S*(?: [AP]M)?"
_CELL = re.compile(rf'"[^"]*"(?!\S)|(?:{DATE})(?: +{_CLOCK})?(?!\S)|{_CLOCK}(?!\S)|\S+', re.IGNORECASE)
_NUMBERS_ONLY = re.compile(r"[-+.,\deE\s]*")
_HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]{0,40}[)\]]| / \S+)*|[(\[][^)\]]{0,40}[)\]]')


def split_spaced(line: str) -> Row:
    """A quoted text is one cell, and so is a date with its time."""
    if _NUMBERS_ONLY.fullmatch(line):
        return tuple(line.split())
    return tuple(cell.strip('"') for cell in _CELL.findall(line))


def columns_taken(cells: Sequence[str], heading: str, line: str) -> int:
    """How many of the file's columns a cell spans. A date and its time are two, unless they have one heading."""
    first = cells[0]
    if not (":" in first and is_date(first)) or f'"{first}"' in line:
        return 1
    return min(len(first.split()), len(heading.split())) if heading else len(first.split())


def headings_for(line: str, model: Row) -> Row | None:
    """The line split into as many headings as the row `model` has cells, if there is a way."""
    line = line[:100_000].lstrip("#%/! \t").rstrip()
    words = [word.strip('"') for word in _HEADING.findall(line)]
    splits = [re.split(r"\s{2,}|\t", line), words, line.split(), re.split(r"[,;]", line)]
    for column, cell in enumerate(model):
        if ":" in cell and is_date(cell):
            splits.append([*words[:column], " ".join(words[column : column + 2]), *words[column + 2 :]])
    return next((tuple(map(str.strip, split)) for split in splits if len(split) == len(model)), None)


def fill_gaps(grid: Grid, data: Sequence[int], model: int, values: Sequence[int]) -> None:
    """Puts the cells of short rows in their columns, going by their place under those of the row `model`."""
    assert grid.texts is not None
    width = len(grid.rows[model])
    spans = [match.span() for match in _CELL.finditer(grid.texts[model])]
    for index in data:
        row = grid.rows[index]
        line = grid.texts[index]
        if len(row) >= width or is_comment(row[0]):
            continue
        if len(row) > values[-1] and all(kind_of(row[column]) is not Kind.WORDS for column in values):
            continue
        if "  " not in grid.texts[model] and len(single := line.split(" ")) == width:
            grid.rows[index] = tuple(single)
            continue
        under = [
            [column for column, (start, end) in enumerate(spans) if start < match.end() and match.start() < end]
            for match in _CELL.finditer(line)
        ]
        placed = {columns[0]: cell for columns, cell in zip(under, row, strict=True) if len(columns) == 1}
        if len(placed) < len(row) or "  " not in grid.texts[model].strip():
            raise unreadable(
                f"{grid.where(index)} has {len(row)} of {width} cells, and spaces do not show which is missing. "
                "Write NA in the gap, or end the table earlier with reading.last_line."
            )
        grid.rows[index] = tuple(placed.get(column, "") for column in range(width))
