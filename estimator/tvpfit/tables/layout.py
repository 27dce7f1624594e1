"""Where the table lies among titles, preambles, comments and footers.

The rows of data show what the table looks like: which columns hold values. Its first row is found by that look,
and the headings above it. A row with a value in it is left out only for a reason that goes into the notes;
in doubt it stays, so that its odd cell is reported.
"""

import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import pairwise

from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables import spaced
from tvpfit.tables.cells import Kind, kind_of
from tvpfit.tables.grid import FILE, LONGEST_PREAMBLE, Grid, Row, cell_at, unreadable, unsettled
from tvpfit.tables.headings import folded, name_and_unit, speaks_of_time
from tvpfit.tables.shape import Shape, is_rule

_SUMMARY = re.compile(
    r"(?i)((grand |sub)?totals?|summe?|gesamt|mean|average|avg|mittelwert|median|min(imum)?|max(imum)?|count"
    r"|s\.?d\.?|st(an)?d(ard)?\.? ?(dev\w*)?)\W*"
)
_SUBTOTAL = re.compile(r"(?i)((sub)?total|sum|mean|average)\W*")
# A checksum or a signature, in hexadecimal or base 64.
_SIGNATURE = re.compile(r"(?=.*[A-Za-z].*[A-Za-z])([0-9A-Za-z+/=]{16,}|([0-9A-Fa-f]{2,8}[ :-]){3,}[0-9A-Fa-f]{2,8})")
_NUMERIC_START = re.compile(r"[-+.]?\d(?!\d* [^\W\d]{3})")


@dataclass
class Layout:
    """Rows are given by their index in the grid."""

    data: list[int]
    headings: Row = ()
    units: Row = ()
    # The text of the merged cells over each heading.
    groups: Row = ()
    # The rows above the data, headings included.
    above: range = range(0)
    value_columns: int = 0
    # Whether the headings come again further down.
    segmented: bool = False
    notes: list[str] = field(default_factory=list)


def _past_preamble(grid: Grid, span: range) -> range:
    """From the first row of words that names the time, if no table to speak of comes before it.

    The rows of a preamble would blur the look of a short table.
    """
    numeric = 0
    for index in span[:LONGEST_PREAMBLE]:
        row = grid.rows[index]
        kinds = [kind_of(cell) for cell in row]
        if Kind.VALUE not in kinds and kinds.count(Kind.WORDS) > 1 and any(map(speaks_of_time, row)):
            return range(index, span.stop)
        numeric += kinds.count(Kind.VALUE) > 1 and kinds[0] is not Kind.WORDS
        if numeric > 3:
            break
    return span


def _refuse_headings_alone(grid: Grid, span: range) -> None:
    """Some headings may be numbers, and there may be units under them."""
    rows = [list(map(kind_of, grid.rows[index])) for index in span[:LONGEST_PREAMBLE]]
    worded = len(rows) > 0 and rows[0][0] is not Kind.VALUE and Kind.WORDS in rows[0] and len(rows[0]) > 1
    alone = len(span) < LONGEST_PREAMBLE and not any(Kind.VALUE in kinds for kinds in rows[1:])
    if worded and alone and (Kind.VALUE not in rows[0] or any(map(speaks_of_time, grid.rows[span[0]]))):
        place = f"{grid.where(span[0])} ({grid.excerpt(span[0])})"
        raise unreadable(f"the file has headings, on {place}, but no rows of numbers. Was it saved before the run?")


def _first_row(shape: Shape, span: range) -> int:
    """The first typical row that another follows, and what goes on from it upwards."""
    rows = shape.grid.rows
    starts = (index for index in span[:-1] if shape.is_typical(index) and shape.has_values(index + 1))
    top = clean = next(starts, shape.model)
    # Rows with gaps or odd cells are data if headings stand above them, and else only if they look like data.
    settings: set[str] = set()
    for index in range(top - 1, span.start - 1, -1):
        row = rows[index]
        if shape.is_heading(index) or shape.is_units(index):
            return top if len(settings) < 2 or shape.names_time(index) else clean
        if shape.has_values(index):
            if speaks_of_time(row[0]) and not settings and shape.covers(shape.as_headings(index)):
                return top
            whole = len(row) > shape.values[-1] or (shape.grid.texts is not None and len(row) > 1)
            if shape.is_setting(index):
                settings.add(row[0])
            elif clean == top and whole and (kind_of(row[0]) is Kind.VALUE or Kind.WORDS not in shape.kinds(row)):
                clean = index
            top = index
        elif _NUMERIC_START.match(row[0]):
            top = index
    return clean


def _head(shape: Shape, first: int, floor: int) -> tuple[int | None, int | None]:
    """The rows of headings and of units, among those above the row `first`."""
    grid = shape.grid
    stack: list[int] = []
    # The user may have started the data further down.
    while first > floor and shape.is_typical(first - 1):
        first -= 1
    for index in range(first - 1, max(floor, first - 30) - 1, -1):
        row = shape.as_headings(index)
        if shape.is_heading(index) or shape.is_units(index):
            stack.append(index)
        elif row and shape.has_values(index):
            # Headings may be numbers, such as channels or wavelengths, but then are not one of a list of settings.
            listed = index > floor and shape.is_setting(index - 1) and not shape.names_time(index)
            if not listed and shape.covers(row) and len(row) <= shape.width + 1 and all(map(shape.is_units, stack)):
                stack.append(index)
            break
        elif stack and not is_rule(grid.rows[index]):
            break
    if not stack:
        _refuse_short_headings(shape, first - 1, floor)
        return None, None
    timed = [index for index in stack if shape.names_time(index)] or stack
    # The lowest row that is not one of units; failing that the highest, as units stand under their headings.
    heading = next((index for index in timed if not shape.has_units(index)), timed[-1])
    return heading, heading + 1 if heading + 1 in stack else None


def _refuse_short_headings(shape: Shape, index: int, floor: int) -> None:
    grid = shape.grid
    if index >= floor and not shape.is_comment(index):
        row = grid.rows[index]
        unfit = 1 < len(row) < shape.width if grid.texts is None else any(map(speaks_of_time, row))
        if unfit and all(kind_of(cell) is Kind.WORDS for cell in row):
            raise unsettled(
                "header_line",
                f"{grid.where(index)} has {len(row)} headings but {grid.where(shape.model)} has {shape.width} cells. "
                "If numbers hold the delimiter, as with decimal commas, quote them or save with semicolons. Otherwise "
                "give each column one heading, or set reading.header_line to 0 and give columns by number.",
            )


def _names(row: Row | None) -> set[str]:
    return {folded(name_and_unit(cell)[0]) for cell in row or () if cell}


def _one_table(shape: Shape, span: range, first: int, chosen: bool) -> range:
    """The part of `span` with one table. A small table of settings beside the main one is passed over."""
    grid = shape.grid
    heading, _ = _head(shape, first, span.start)
    own = {grid.rows[index] for index in range(span.start, first)}
    words = [index for index in range(first, span.stop - 1) if not shape.has_values(index)]
    others = [
        index
        for index in words
        if grid.rows[index] not in own and not shape.is_comment(index) and shape.is_heading(index)
        if not _NUMERIC_START.match(grid.rows[index][0]) and len(set(grid.rows[index])) > 1
        if shape.has_values(index + 1) and not shape.has_stray_label(index + 1)
    ]
    if not others:
        return span
    # Those are the last rows above the next data, and so may be rows of units.
    others = [_head(shape, index + 1, first)[0] or index for index in others]
    if chosen:
        return range(span.start, others[0])
    edges = [first, *others, span.stop]
    sizes = [end - start for start, end in pairwise(edges)]
    main = sizes.index(max(sizes))
    tops = [heading, *others]
    names = [_names(None if top is None else shape.as_headings(top)) for top in tops]
    timed = [any(map(speaks_of_time, found)) for found in names]
    if not timed[main] or sum(timed) > 1 or sum(sizes) > 2 * sizes[main] or heading is None:
        raise unsettled(
            "header_line",
            f"{grid.where(others[0])} ({grid.excerpt(others[0])}) seems to start another table. Set "
            "reading.header_line to the line of the headings that you want, or remove the line if it is a remark.",
        )
    start = edges[main]
    while main and start > span.start and not shape.has_values(start - 1):
        start -= 1
    return range(start if main else span.start, edges[main + 1])


def _end(shape: Shape, first: int, stop: int) -> int:
    """Where the footer starts: totals, "name: value" lines, and labelled rows that are set apart from the data."""
    grid = shape.grid

    def is_summary(row: Row) -> bool:
        label = next(cell for cell in row if cell)
        return bool(_SUMMARY.fullmatch(label)) or any(cell.casefold() in ("total", "sum") for cell in row)

    end = stop
    for index in range(stop - 1, first, -1):
        row = grid.rows[index]
        if (is_summary(row) and not is_summary(grid.rows[first])) or (
            _SIGNATURE.fullmatch(" ".join(filter(None, row))) and not shape.is_typical(index)
        ):
            end = index
        elif _NUMERIC_START.match(row[0]):
            break
        elif not shape.has_values(index) or (len(row) <= shape.values[-1] and kind_of(row[0]) is Kind.WORDS):
            end = index
        elif shape.kinds(row)[0] is not Kind.WORDS or shape.values[0]:
            break
        elif grid.lines[index] - grid.lines[index - 1] > grid.lines[first + 1] - grid.lines[first] or (
            end == index + 1 and row[0].endswith((":", "="))
        ):
            end = index
    return end


def _check_widths(shape: Shape, layout: Layout) -> None:
    """A row with a cell too many or too few may have its values under the wrong headings."""
    grid = shape.grid
    width = max(len(layout.headings), shape.width) if grid.texts is None or layout.headings else shape.width
    short = []
    for index in layout.data:
        row = grid.rows[index]
        if len(row) > width:
            spilt = row[width:] if width - 1 in shape.values else row[width - 1 :]
            remark = grid.texts is not None and kind_of(spilt[0]) is Kind.WORDS
            if not remark and any(kind_of(cell) is Kind.VALUE for cell in spilt):
                raise unreadable(
                    f"{grid.where(index)} has {len(row)} cells where the table has {width} columns. If a number or a "
                    "text holds the delimiter, put it in quotes; otherwise remove the extra cell."
                )
        elif len(row) <= shape.values[-1]:
            short.append(index)
    if short:
        layout.notes.append(f"Too few cells on {grid.listing(short)}: the last columns are taken as missing there.")


def _refuse_second_table(shape: Shape, data: list[int]) -> None:
    """One with no headings shows by a gap, a title, and times that start again."""
    grid = shape.grid
    for before, after in pairwise(data) if data and len(data) <= data[-1] - data[0] else ():
        if after > before + 1 and grid.follows_gap(before + 1) and not shape.is_comment(before + 1):
            first, last, anew = (cell_at(grid.rows[index], shape.values[0]) for index in (data[0], before, after))
            if anew == first != last:
                raise unsettled(
                    "last_line",
                    f"{grid.where(before + 1)} ({grid.excerpt(before + 1)}) seems to start another table. Choose one "
                    "with reading.header_line, first_line and last_line, or set reading.replicates to pool them.",
                )


def _index_of(grid: Grid, option: str, line: int) -> int:
    index = bisect_left(grid.lines, line)
    if index == len(grid.lines) or (option == "header_line" and grid.lines[index] != line):
        raise unsettled(option, f"{grid.place} {line} is empty or past the end; the first is number 1.")
    return index


def find_layout(grid: Grid, reading: Reading, limits: Limits | None = None) -> Layout:
    if not grid.rows and not grid.headings:
        raise unreadable("the file is empty. Give a table with one row for each time.")
    if limits and grid.numbers is None:
        limits.hold("names", max(map(len, [*grid.rows, grid.headings or ()])), FILE, "give a table with fewer columns")
    if grid.numbers is not None:
        return Layout(list(range(len(grid.rows))), grid.headings or ())
    stop = bisect_right(grid.lines, reading.last_line) if reading.last_line else len(grid.rows)
    first = _index_of(grid, "first_line", reading.first_line) if reading.first_line else None
    if grid.headings is not None:
        return Layout(list(range(first or 0, stop)), grid.headings)
    heading = _index_of(grid, "header_line", reading.header_line) if reading.header_line else None
    if heading is not None and first is not None and first <= heading:
        raise unsettled("first_line", "the data start below the headings; give a line after reading.header_line.")
    span = range(first if first is not None else 0 if heading is None else heading + 1, stop)
    if first is None and reading.header_line is None:
        span = _past_preamble(grid, span)
        _refuse_headings_alone(grid, span)
    shape = Shape(grid, span)
    if first is None:
        first = _first_row(shape, span)
        if heading is not None:
            first = next(filter(shape.is_data, span), first)
    if reading.header_line != 0:
        table = _one_table(shape, range(span.start if heading is None else heading, stop), first, heading is not None)
        if table.stop < stop or table.start > span.start:
            span = range(max(span.start, table.start), table.stop)
            shape = Shape(grid, span)
            first = first if first in span else _first_row(shape, span)
    units = heading + 1 if heading is not None and heading + 1 < first and shape.is_units(heading + 1) else None
    if reading.header_line is None:
        heading, units = _head(shape, first, 0)
        # A logger that restarts writes its headings again, perhaps after a single row.
        if heading is not None and not reading.first_line and (top := grid.rows.index(grid.rows[heading])) < heading:
            first = next((index for index in range(top + 1, first) if shape.is_data(index)), first)
            heading, units = _head(shape, first, 0)
    end = span.stop if reading.last_line else _end(shape, first, span.stop)
    layout = _body(shape, range(first, end))
    if not (reading.last_line or reading.replicates or layout.segmented):
        _refuse_second_table(shape, layout.data)
    if heading is not None:
        layout.headings = shape.as_headings(heading) or grid.rows[heading]
        layout.groups = grid.groups.get(grid.lines[heading], ())
        layout.units = () if units is None else shape.as_headings(units) or ()
    layout.notes[:0] = _account(grid, heading, units, range(first, end))
    if grid.texts is not None:
        spaced.fill_gaps(grid, layout.data, shape.model, shape.values)
    _check_widths(shape, layout)
    return layout


def _body(shape: Shape, span: range) -> Layout:
    grid = shape.grid
    layout = Layout([], above=range(span.start), value_columns=len(shape.values))
    labels = {grid.rows[index][0] for index in layout.above}
    labels = {label for label in labels if not shape.labelled and kind_of(label) is Kind.WORDS}
    repeats = []
    remarks = []
    totals = []
    has_totals = shape.labelled and not _SUMMARY.fullmatch(grid.rows[span.start][0])
    for index in span:
        row = grid.rows[index]
        if row[0] in labels and not shape.is_comment(index):
            repeats.append(index)
        elif has_totals and _SUBTOTAL.fullmatch(row[0]):
            totals.append(index)
        elif shape.has_values(index) or _NUMERIC_START.match(row[0]):
            layout.data.append(index)
        else:
            remarks.append(index)
    for indices, what in (
        (repeats, "the headings come again"),
        (remarks, "comments or rows without values"),
        (totals, "a summary"),
    ):
        if indices:
            layout.notes.append(f"Left out {grid.listing(indices)} ({grid.excerpt(indices[0])}): {what}.")
    layout.segmented = bool(repeats)
    return layout


def _account(grid: Grid, heading: int | None, units: int | None, data: range) -> list[str]:
    notes = ["There are no headings, so the columns are called 'column 1', 'column 2' and so on."]
    if heading is not None:
        under = "" if units is None else f", with units on {grid.where(units)}"
        notes = [f"The headings are on {grid.where(heading)}{under}."]
    above = [index for index in range(data.start) if index not in (heading, units)]
    for indices, side in ((above, "above"), (range(data.stop, len(grid.rows)), "below")):
        if indices:
            notes.append(f"Left out {grid.listing(indices)} ({grid.excerpt(indices[0])}), {side} the table.")
    return notes
