"""A workbook's merged cells. The file keeps their text in the top left cell only.

    |  Time  |    Inlet    |   Outlet    |
    |        | Temp | Flow | Temp | Flow |

Here the lower row becomes the headings, and gets `Time` too. The upper row is kept aside as their groups, which make
`Inlet Temp` and `Outlet Temp` of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tvpfit.tables.cells import Kind, kind_of
from tvpfit.tables.grid import Grid, Row, cell_at

# ((top, left), (bottom, right)), counted from 0.
Range = Sequence[Sequence[int]]
# The cells of each row that is not empty, by its number from 1.
Rows = dict[int, list[str]]


class _Merge(NamedTuple):
    text: str
    lines: range
    columns: range


def _merges(rows: Rows, ranges: list[Range]) -> list[_Merge]:
    """Those that hold something, cut to the sheet's cells, from the top down."""
    last_line = max(rows)
    # Ranges cannot overlap, so only in a damaged file do they cover more than the sheet.
    room = last_line * max(map(len, rows.values()))
    merges = []
    for (top, left), (bottom, right) in sorted(ranges, key=lambda corners: tuple(corners[0])):
        row = rows.get(top + 1, [])
        lines = range(top + 1, min(bottom + 1, last_line) + 1)
        columns = range(left, min(right + 1, len(row)))
        room -= len(lines) * len(columns)
        if lines and columns and row[left] and room >= 0:
            merges.append(_Merge(row[left], lines, columns))
    return merges


def _filled(row: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(row) if cell]


def _holds_words(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) is Kind.WORDS for cell in cells)


def _fill_down(rows: Rows, merges: list[_Merge]) -> None:
    """A label or a time holds for each of its rows. A reading, which stands after those, counts only once."""
    for merge in sorted(merges, key=lambda merge: merge.columns.start):
        column = merge.columns.start
        first, *others = (rows[line] for line in merge.lines if line in rows)
        if not others:
            continue
        # Nothing before it tells its rows apart.
        leads = all(row[:column] == first[:column] for row in others)
        if leads or _holds_words([merge.text]):
            for row in others:
                row[column] = merge.text


def _spanning(rows: Rows, merges: list[_Merge]) -> dict[int, list[_Merge]]:
    """The merges that stand over several cells of the next row, by their last line. A table's title is none."""
    found: dict[int, list[_Merge]] = {}
    for merge in merges:
        below = rows.get(merge.lines.stop, [])
        if len(_filled(below[merge.columns.start : merge.columns.stop])) < 2:
            continue
        is_title = not any(below[: merge.columns.start]) and len(_filled(rows[merge.lines.start])) == 1
        if not is_title and merge.lines[-1] in rows:
            found.setdefault(merge.lines[-1], []).append(merge)
    return found


def _are_headings(lower: list[str], upper: list[str], merges: list[_Merge]) -> bool:
    """Headings may be numbers, such as those of replicates. They then have no time before them."""
    if any(_holds_words(lower[merge.columns.start : merge.columns.stop]) for merge in merges):
        return True
    first = _filled(upper)[0]
    return first < merges[0].columns.start and lower[first] in ("", upper[first])


def _spread(row: list[str], merges: list[_Merge]) -> list[str]:
    texts = {column: merge.text for merge in merges for column in merge.columns}
    return [texts.get(column, cell) for column, cell in enumerate(row)]


def _groups(higher: Row, upper: list[str], lower: list[str]) -> Row:
    """What stands over each of the `lower` headings: in the `upper` row, and in any `higher` ones."""
    own = ["" if above == cell else above for above, cell in zip(upper, lower, strict=True)]
    return tuple(f"{cell_at(higher, column)} {group}".strip() for column, group in enumerate(own))


def with_merged_cells(grid: Grid, ranges: list[Range]) -> Grid:
    if not ranges or not grid.rows:
        return grid
    rows = {line: list(row) for line, row in zip(grid.lines, grid.rows, strict=True)}
    merges = _merges(rows, ranges)
    _fill_down(rows, merges)
    groups: dict[int, Row] = {}
    for line, own in sorted(_spanning(rows, merges).items()):
        upper = rows[line]
        lower = rows[line + 1]
        spread = _spread(upper, own)
        if _are_headings(lower, upper, own):
            rows[line + 1] = [cell or above for cell, above in zip(lower, upper, strict=True)]
            groups[line + 1] = _groups(groups.pop(line, ()), spread, rows[line + 1])
            del rows[line]
        elif len(_filled(upper)) > 1 and _holds_words([merge.text for merge in own]):
            # One heading over several columns of readings.
            rows[line] = [text if below else cell for cell, text, below in zip(upper, spread, lower, strict=True)]
    return replace(grid, rows=list(map(tuple, rows.values())), lines=list(rows), groups=groups)
