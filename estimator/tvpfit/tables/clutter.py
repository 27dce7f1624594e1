"""What looks like a part of the table and is none: settings beside it, a row of formats, and rows of filler."""

import re
from itertools import groupby

from tvpfit.tables.cells import Kind, as_float, kind_of
from tvpfit.tables.grid import LONGEST_PREAMBLE, Grid, Row, cell_at, quoted

_FEWEST_SETTINGS = 3
_MOST_SETTINGS = 100
# The widths of tab-separated RDB files, the formats of C and Fortran, and the names of types.
_FORMAT = re.compile(
    r"\d{1,3}[sdn]|%[-\d.]*l?[a-z]|(?i:[FEDG]\d+\.\d+|(u?int(eger)?|float|real)\d*|double|string|text|char|numeric|datetime)"
)
_FORTRAN_WHOLE = re.compile(r"[IA]\d+")
_ZERO = re.compile(r"[0:.,]+")


def without_settings_beside(grid: Grid) -> Grid:
    """Oscilloscopes write "name, value" into columns of their own, beside the first rows of the data."""
    if grid.texts is not None or grid.headings is not None or len(grid.rows) <= 2 * _FEWEST_SETTINGS:
        return grid
    top = grid.rows[: min(_MOST_SETTINGS, len(grid.rows) - _FEWEST_SETTINGS)]
    rest = grid.rows[len(top) :]
    main = {c for row in rest[:: len(rest) // _MOST_SETTINGS + 1] for c, cell in enumerate(row) if cell}
    beside = [row for row in top if main and all(kind_of(cell_at(row, c)) is Kind.VALUE for c in sorted(main)[:2])]
    gone: set[int] = set()
    for is_main, run in groupby(range(max(map(len, top))), main.__contains__):
        used = [] if is_main else [c for c in run if any(cell_at(row, c) for row in top)]
        if len(used) < 2 or any(cell_at(row, c) for row in rest for c in used):
            continue
        names = [name for row in beside if (name := cell_at(row, used[0]))]
        # Sparse columns of the table itself touch it, and start on its row of headings.
        apart = main.isdisjoint((used[0] - 1, used[-1] + 1)) or next(r for r in top if cell_at(r, used[0])) in beside
        listed = len(set(names)) >= _FEWEST_SETTINGS and all(kind_of(name) is Kind.WORDS for name in names)
        if apart and listed:
            gone.update(used)
            grid.notes.append(f"Left out columns {used[0] + 1} to {used[-1] + 1} ({quoted(names[0])}): settings.")
    if not gone:
        return grid
    grid.rows[: len(top)] = [tuple("" if c in gone else cell for c, cell in enumerate(row)) for row in top]
    return grid.only(index for index, row in enumerate(grid.rows) if any(row))


def _is_formats(row: Row) -> bool:
    others = [cell for cell in row if cell and not _FORMAT.fullmatch(cell)]
    return sum(map(bool, row)) > max(len(others), 1) and all(map(_FORTRAN_WHOLE.fullmatch, others))


def without_formats(grid: Grid) -> Grid:
    """A row that says how each column is written, between the headings and the data."""
    rows = grid.rows
    for index in range(1, min(len(rows) - 1, LONGEST_PREAMBLE)):
        if _is_formats(rows[index]) and not _is_formats(rows[index + 1]):
            above = list(map(kind_of, rows[index - 1]))
            if Kind.VALUE not in above and above.count(Kind.WORDS) > 1:
                return grid.without({"a row of formats": [index]})
    return grid


def filler(grid: Grid, span: range, column: int) -> range:
    """An instrument that is stopped early fills the rest of its table with rows at time 0. `span` is under headings."""

    def is_filler(row: Row) -> bool:
        at_zero = _ZERO.fullmatch(cell_at(row, column)) is not None
        return at_zero and all(
            _ZERO.fullmatch(cell) or not any(map(str.isalnum, cell)) or kind_of(cell) is Kind.BLANK for cell in row
        )

    timed = (i for i in reversed(span) if kind_of(cell_at(grid.rows[i], column)) is Kind.VALUE)
    start = stop = next(timed, span.start) + 1
    while start > span.start + 2 and is_filler(grid.rows[start - 1]):
        start -= 1
    if start == stop or is_filler(grid.rows[start - 1]):
        return range(0)
    # One row of zeros is a reading, and so are several at the end of times that fall.
    before, last = (as_float(cell_at(grid.rows[i], column).replace(":", "")) for i in (start - 2, start - 1))
    has_zeros = sum(kind_of(cell) is Kind.VALUE for cell in grid.rows[start]) > 1
    if has_zeros and (stop - start < 2 or before is None or last is None or not 0 <= before < last):
        return range(0)
    return range(start, stop)
