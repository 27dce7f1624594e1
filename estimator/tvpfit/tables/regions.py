"""The tables in a grid, upright or on their side, and the choice of one.

A table shows by its times: a heading for them over a column of values, or a row of them after a label.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from tvpfit.errors import shorten
from tvpfit.spec.reading import Reading
from tvpfit.tables import sideways
from tvpfit.tables.cells import Kind, is_comment, kind_of
from tvpfit.tables.clutter import filler
from tvpfit.tables.grid import LONGEST_PREAMBLE, Grid, Row, cell_at, quoted, unsettled
from tvpfit.tables.headings import folded, speaks_of_time

# Rows of units and of formats that may stand between the headings and the data.
_MOST_UNDER_HEADINGS = 3
_STARTS_AS_VALUE = re.compile(r"[-+.]?\d")


@dataclass
class _Region:
    """Rows are given by their index in the grid."""

    # The row of headings; or on its side, the row of times.
    anchor: int
    # The column of times, if a heading names one; or on its side, the column of the first time.
    column: int | None
    top: int
    stop: int = 0
    title: str = ""


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def _is_value(grid: Grid, index: int, column: int) -> bool:
    return index < len(grid.rows) and kind_of(cell_at(grid.rows[index], column)) is Kind.VALUE


def _openings(grid: Grid) -> list[int]:
    """The rows that could be headings: those that start with words, where the row below or above is of another make."""

    def make(index: int) -> list[bool]:
        return [cell[:1].isalpha() for cell in grid.rows[index][:8]] if index < len(grid.rows) else []

    worded = (index for index, row in enumerate(grid.rows) if not _STARTS_AS_VALUE.match(row[0]))
    return [i for i in worded if not i or make(i) != make(i - 1) or make(i) != make(i + 1) or grid.follows_gap(i)]


def _upright(grid: Grid) -> list[_Region]:
    """Those with a heading for their times; or if none has, all that have headings."""
    timed = list[_Region]()
    untimed = list[_Region]()
    for index in _openings(grid):
        row = grid.rows[index]
        if len(_filled(row)) < 2 or (grid.texts is not None and is_comment(row[0])):
            continue
        below = range(index + 1, index + 2 + _MOST_UNDER_HEADINGS)
        column = next((c for c, cell in enumerate(row[:50]) if cell[:1].isalpha() and speaks_of_time(cell)), None)
        kinds = list(map(kind_of, row[:50]))
        if column is None:
            if Kind.VALUE not in kinds and sum(_is_value(grid, index + 1, c) for c in range(len(kinds))) > 1:
                untimed.append(_Region(index, None, index))
        # Headings may be numbers, but "Time, 12:30" is a setting.
        elif kinds.count(Kind.WORDS) > 1 or len(_filled(row)) > 2:
            data = next((i for i in below if _is_value(grid, i, column) and _is_value(grid, i + 1, column)), index)
            listed = any(_is_value(grid, i, column + 1) for i in range(index + 1, data))
            # A row of units may name the time again.
            if data > index and not listed and (not timed or index > timed[-1].stop):
                timed.append(_Region(index, column, index, stop=data))
    return timed or untimed


def _on_their_side(grid: Grid, reading: Reading) -> list[_Region]:
    found: list[_Region] = []
    for index, row in enumerate(grid.rows):
        if index > LONGEST_PREAMBLE and not found:
            break
        if len(row) > 2 and (column := sideways.first_time(grid, index, row := sideways.in_one_unit(row))):
            grid.rows[index] = row
            top = index
            while top and not grid.follows_gap(top) and sideways.is_quantity(grid.rows[top - 1], row, column):
                top -= 1
            # A second row of times, as of dates under elapsed hours, belongs to the same table.
            if not found or top > found[-1].anchor or index - found[-1].anchor > _MOST_UNDER_HEADINGS:
                found.append(_Region(index, column, top if not found or top > found[-1].anchor else index))
    if reading.transposed and (not found or reading.header_line):
        grid.rows[:LONGEST_PREAMBLE] = map(sideways.in_one_unit, grid.rows[:LONGEST_PREAMBLE])
        index, column = sideways.stated_times(grid, reading)
        return [_Region(index, column, index)]
    return found


def _delimit(grid: Grid, regions: list[_Region]) -> None:
    """A title is a lone cell just above its table."""
    for region in regions:
        above = _filled(grid.rows[region.top - 1]) if region.top else []
        is_data = region.top > 1 and not grid.follows_gap(region.top - 1) and _is_value(grid, region.top - 1, 0)
        if above and (len(above) == 1 or grid.texts is not None) and not is_data:
            region.title = " ".join(above)
            region.top = region.top - 1
        region.stop = len(grid.rows)
    for region, following in pairwise(regions):
        region.stop = following.top


def _listed(grid: Grid, regions: list[_Region]) -> str:
    each = [
        f"{number}, {f'{quoted(region.title)} ' * bool(region.title)}on {grid.where(region.anchor)}"
        for number, region in enumerate(regions[:8], 1)
    ]
    return "; ".join(each) + "; …" * (len(regions) > len(each))


def _chosen(grid: Grid, regions: list[_Region], wanted: str | int) -> _Region:
    if isinstance(wanted, int) and 1 <= wanted <= len(regions):
        return regions[wanted - 1]
    name = folded(str(wanted))
    titled = [each for each in regions if folded(each.title) == name]
    if not titled and name.isdecimal() and 1 <= int(name[:9]) <= len(regions):
        return regions[int(name[:9]) - 1]
    if len(titled := titled or [each for each in regions if name and name in folded(each.title)]) == 1:
        return titled[0]
    problem = f"{'several tables have' if titled else 'no table has'} the title or number '{shorten(str(wanted))}'"
    raise unsettled("table", f"{problem}. The tables are: {_listed(grid, regions) or 'one, with no headings'}.")


def _starts_anew(grid: Grid, first: _Region, second: _Region) -> bool:
    """A logger repeats its headings and goes on. Another table has another title, and the same first time."""

    def first_time(region: _Region) -> str:
        rows = range(region.anchor + 1, region.stop)
        return next((grid.rows[i][region.column or 0] for i in rows if _is_value(grid, i, region.column or 0)), "")

    if first.column is None:
        return False
    if grid.rows[first.anchor] != grid.rows[second.anchor]:
        return True
    return (
        bool(first.title and second.title) and first.title != second.title and first_time(first) == first_time(second)
    )


def _end_of_times(grid: Grid, region: _Region) -> int:
    """The first gap after the last time. What lies between may be a bad cell, which has to be told."""
    last = next((i for i in range(region.stop - 1, region.anchor, -1) if _is_value(grid, i, region.column or 0)), 0)
    return next((i for i in range(max(last, region.anchor + 1) + 1, region.stop) if grid.follows_gap(i)), region.stop)


def _choice(grid: Grid, regions: list[_Region], reading: Reading, turned: bool) -> _Region | None:
    """None where the layout has to be found from the look of the rows, or from the lines that the user gave."""
    if reading.table is not None:
        return _chosen(grid, regions, reading.table)
    if not turned and (reading.header_line is not None or reading.first_line or reading.last_line):
        is_last = regions and grid.lines[regions[-1].anchor] == reading.header_line
        return regions[-1] if is_last and not reading.last_line else None
    if any(turned or _starts_anew(grid, *pair) for pair in pairwise(regions)):
        problem = f"the file holds {len(regions)} tables{' on their side' * turned}: {_listed(grid, regions)}."
        raise unsettled("table", f"{problem} Set reading.table to the title or number of one.")
    return regions[-1] if regions else None


def _upright_rows(grid: Grid, regions: list[_Region], region: _Region | None, alone: bool) -> Grid:
    """With `alone`, nothing but this region. Otherwise it is the last part of a table whose headings come again."""
    timed = [each for each in ([region] if region and alone else regions) if each.column is not None]
    filled = [i for each in timed for i in filler(grid, range(each.anchor + 1, each.stop), each.column or 0)]
    parts: dict[str, Sequence[int]] = {"filler at time 0": filled}
    if region:
        end = _end_of_times(grid, region) if region.column is not None and grid.texts is None else region.stop
        parts["what comes before the table"] = range(region.anchor * alone)
        parts["what follows the table"] = range(end, len(grid.rows))
    return grid.without(parts)


def one_table(grid: Grid, reading: Reading) -> Grid:
    """The grid with one table, which stands upright."""
    if grid.headings is not None:
        return grid
    regions = [] if reading.transposed else _upright(grid)
    turned = []
    if reading.transposed is not False and not any(region.column is not None for region in regions):
        turned = _on_their_side(grid, reading)
    _delimit(grid, regions := turned or regions)
    region = _choice(grid, regions, reading, bool(turned))
    if region and reading.table is not None:
        title = f", {quoted(region.title)}" * bool(region.title)
        grid.notes.append(f"This is table {regions.index(region) + 1} of {len(regions)}{title}.")
    if region and turned:
        span = range(region.top + bool(region.title), region.stop)
        return sideways.turned(grid, span, region.anchor, region.column or 0, reading)
    return _upright_rows(grid, regions, region, alone=reading.table is not None)
