"""Tables on their side, as plate readers and case counts come: a row of times, and a row for each quantity."""

import re
from bisect import bisect_left
from itertools import pairwise, takewhile

from tvpfit.spec.reading import Reading
from tvpfit.tables import dates
from tvpfit.tables.cells import Kind, as_float, is_comment, is_number, kind_of, split_unit
from tvpfit.tables.grid import Grid, Row, cell_at, unsettled
from tvpfit.tables.headings import counts_time, seconds_in, speaks_of_time

_MOST_LABELS = 30
# Fewer rising numbers in a row may well be chance.
_FEWEST_TIMES = 3
_ROWS_SAMPLED = 100
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_SPAN = r"(\d{1,9}(?:\.\d+)?) ?([^\W\d]+) ?"
_SPANS = re.compile(f"(?:{_SPAN}){{1,4}}")
_UNIT_FIRST = re.compile(r"([^\W\d]{3,})[ _]?(\d{1,9}(?:\.\d+)?)")
_ZERO = re.compile("[0:]+")


def _spans(cell: str) -> list[tuple[float, float, str]]:
    """Each part of "1 h 20 min" or "Day 3": its seconds, and the length and name of its unit."""
    cell = f"{swapped[2]} {swapped[1]}" if (swapped := _UNIT_FIRST.fullmatch(cell)) else cell
    parts = re.findall(_SPAN, cell) if len(cell) < 40 and _SPANS.fullmatch(cell) else []
    spans = [(float(number) * length, length, unit) for number, unit in parts if (length := seconds_in(unit))]
    return spans if len(spans) == len(parts) else []


def in_one_unit(row: Row) -> Row:
    """With its spans of time as numbers of the shortest unit among them."""
    if not any(map(_spans, row[-_FEWEST_TIMES:])):
        return row
    each = list(map(_spans, row))
    length, unit = min(span[1:] for spans in each for span in spans)
    return tuple(
        f"{sum(span[0] for span in spans) / length:.15g} {unit}" if spans else cell
        for cell, spans in zip(row, each, strict=True)
    )


def _rise(cells: Row) -> bool:
    """With either mark for thousands."""
    readings = ([as_float(re.sub(marks, "", split_unit(cell)[0])) for cell in cells] for marks in ("[, '’]", "[. '’]"))
    return any(all(a is not None and b is not None and a < b for a, b in pairwise(numbers)) for numbers in readings)


def _names_times(label: str) -> bool:
    return speaks_of_time(label) or counts_time(label)


def _are_times(label: str, cells: Row) -> bool:
    if all(map(dates.looks_like_time, cells)):
        later = [cell for cell in cells if not _ZERO.fullmatch(cell)]
        return len(set(later)) == len(later) > 1
    shown = all(_YEAR.fullmatch(cell) or seconds_in(split_unit(cell)[1]) for cell in cells)
    return (shown or _names_times(label)) and _rise(cells)


def first_time(grid: Grid, index: int, row: Row) -> int | None:
    """Where the times start, if `row` in this place is one of times with labelled rows of numbers under it."""
    column = next((c for c, cell in enumerate(row[:_MOST_LABELS]) if cell[:1].isdigit() or cell[:1] == "-"), 0)
    while column and dates.is_date(row[column - 1]):
        column -= 1
    if not column:
        column = next((c for c, cell in enumerate(row[:_MOST_LABELS]) if cell[:3].isalpha() and dates.is_date(cell)), 0)
    times = tuple(takewhile(lambda cell: kind_of(cell) is Kind.VALUE, row[column : column + 8] if column else ()))
    if len(times) < _FEWEST_TIMES or not _are_times(_label(row, range(column)), times):
        return None
    # Columns of dates, as of onset and admission.
    if index > 1 and all(dates.looks_like_time(cell_at(grid.rows[i], column)) for i in (index - 2, index - 1)):
        return None
    below = grid.rows[index + 1 : index + 1 + _ROWS_SAMPLED]
    valued = [each for each in below if any(map(is_number, each[column : column + 8]))]
    # Values under a heading for time belong to an upright table, whose other headings are numbers.
    timed = [c for c in range(column) if _names_times(row[c])]
    labelled = [each for each in valued if Kind.WORDS in (kind_of(cell_at(each, c)) for c in timed or range(column))]
    return column if 2 * len(labelled) > len(valued) else None


def is_quantity(row: Row, times: Row, column: int) -> bool:
    """Whether it has a value under most of the times."""
    under = [cell_at(row, c) for c in range(column, min(len(times), column + 20)) if times[c]]
    return 2 * sum(kind_of(cell) is Kind.VALUE for cell in under) > len(under)


def stated_times(grid: Grid, reading: Reading) -> tuple[int, int]:
    """The row and column of the first time, in a table that is only said to lie on its side."""
    start = bisect_left(grid.lines, reading.header_line or reading.first_line or 0)
    widths = [sum(kind_of(cell) is Kind.VALUE for cell in row) for row in grid.rows[start : start + 2_000]]
    index = start + next((i for i, width in enumerate(widths) if reading.header_line or 2 * width > max(widths)), 0)
    row = grid.rows[index] if widths else ()
    columns = [c for c, cell in enumerate(row) if kind_of(cell) is Kind.VALUE]
    # Under a row of headings stand readings, unless they are called times.
    headed = index > start and all(kind_of(cell_at(grid.rows[index - 1], c)) is Kind.WORDS for c in columns)
    if len(columns) < 2 or (headed and not any(map(_names_times, row))):
        remedy = "Write them as numbers, dates or spans such as '20 min', and give their line as reading.header_line."
        raise unsettled("transposed", f"no row holds times. {remedy}")
    return index, columns[0]


def _label(row: Row, columns: range | list[int]) -> str:
    return ", ".join(filter(None, (cell_at(row, column) for column in columns)))


def _extent(grid: Grid, span: range, anchor: int, column: int) -> range:
    """Past a gap it goes on only if a whole row of values comes before the next gap."""
    edges = [*(index for index in range(anchor + 2, span.stop) if grid.follows_gap(index)), span.stop]
    for start, stop in pairwise(edges):
        if not any(is_quantity(row, grid.rows[anchor], column) for row in grid.rows[start:stop]):
            return range(span.start, start)
    return span


def _is_empty(rows: list[Row], column: int) -> bool:
    return all(kind_of(cell_at(row, column)) is Kind.BLANK for row in rows)


def turned(grid: Grid, span: range, anchor: int, column: int, reading: Reading) -> Grid:
    """The table among the rows of `span`, with its times as the first column and its labels as headings."""
    span = _extent(grid, span, anchor, column)
    times = grid.rows[anchor]
    lines = range(reading.first_line or 0, (reading.last_line or grid.lines[-1]) + 1)
    others = (index for index in span if index != anchor and grid.lines[index] in lines)
    kept = [anchor, *(index for index in others if any(grid.rows[index][1:]) or not is_comment(grid.rows[index][0]))]
    rows = [grid.rows[index] for index in kept]
    # A well's column is a part of its label, but a place's latitude is not.
    labels = [[cell_at(row, c) for row in rows[1:]] for c in range(column)]
    worded = [c for c, cells in enumerate(labels) if Kind.WORDS in map(kind_of, cells) or "".join(cells).isdigit()]
    headings = [_label(row, worded or range(column)) for row in rows]
    if not _names_times(own := _label(times, range(column))):
        own = next(filter(_names_times, times[:column]), "Date" if dates.is_date(times[column]) else "Time")
    last = max(c for c, cell in enumerate(times) if kind_of(cell) is Kind.VALUE)
    # Values with no time above them stay, to be refused; those under a heading such as "Mean" are no readings.
    while not cell_at(times, last + 1) and any(cell_at(row, last + 1) for row in rows):
        last += 1
    columns = [c for c in range(column, last + 1) if any(cell_at(row, c) for row in rows)]
    while columns[1:] and _ZERO.fullmatch(cell_at(times, columns[-1])) and _is_empty(rows[1:], columns[-1]):
        columns.pop()
    place = f"{grid.where(kept[0])}, and a quantity on each of {grid.listing(kept[1:])}"
    notes = [*grid.notes, f"The table lies on its side, with the times on {place}."]
    if outside := [index for index in range(len(grid.rows)) if index not in span]:
        notes.append(f"Left out {grid.listing(outside)} ({grid.excerpt(outside[0])}), around the table.")
    if beyond := list(filter(None, times[last + 1 :])):
        notes.append(f"Left out {len(beyond):,} column{'s' * (len(beyond) > 1)} after the last time.")
    return Grid(
        rows=[tuple(cell_at(row, c) for row in rows) for c in columns],
        lines=[c + 1 for c in columns],
        notes=notes,
        delimiter=grid.delimiter,
        place="column",
        headings=(own, *headings[1:]),
        across=grid.place,
        numbers=[grid.lines[index] for index in kept],
    )
