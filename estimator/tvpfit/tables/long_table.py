"""Long tables, which hold several subjects or quantities one under another: some of their rows, or a wide table."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from tvpfit.errors import shorten, suggest
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import MISSING, as_float
from tvpfit.tables.column import Column
from tvpfit.tables.dosing_terms import rows_kept_by_where
from tvpfit.tables.grid import FILE, hold_size, quoted, unsettled
from tvpfit.tables.headings import counts_time, names_subject, speaks_of_time, words_of
from tvpfit.tables.lookup import column_called
from tvpfit.tables.time_parts import is_part_of_time

# A row of the long table → its row in the wide one.
Places = dict[int, int]


def labels_of(column: Column) -> list[str]:
    """Its cells; carried down, if each stands only on the first row of its block."""
    given = list(filter(None, column.cells))
    if not column.cells[0] or not 1 < len(given) <= len(column.cells) / 2 or len(set(given)) < len(given):
        return column.cells
    labels = column.cells[:1]
    for cell in column.cells[1:]:
        labels.append(cell or labels[-1])
    return labels


def only_rows(column: Column, rows: Sequence[int]) -> Column:
    cells = [column.cells[row] for row in rows]
    lines = [column.lines[row] for row in rows]
    return replace(column, cells=cells, lines=lines, notes=[], values=None)


def rows_where(columns: list[Column], reading: Reading) -> list[Column]:
    """A number fits however it is written, and text in any case."""
    for heading, wanted in reading.where.items():
        column = column_called(columns, ("reading", "where", heading), heading)
        column.is_filtered = True
        values = wanted if isinstance(wanted, list) else [wanted]
        texts = {str(value).strip().casefold() for value in values}
        numbers = {value for value in values if not isinstance(value, str)}
        fitting = {cell for cell in set(column.cells) if cell.casefold() in texts or as_float(cell) in numbers}
        if not fitting:
            hint = suggest(str(wanted), dict.fromkeys(filter(None, column.cells[:10_000])))
            raise unsettled("where", f"no row has {quoted(str(wanted))} under {quoted(column.heading)}. {hint}")
        kept = rows_kept_by_where(column, columns, reading)
        rows = [row for row, cell in enumerate(column.cells) if cell in fitting or row in kept]
        columns = [only_rows(each, rows) for each in columns]
    return columns


def _gathered(column: Column, places: Places, lines: list[int], heading: str) -> Column:
    """Its cells of the rows in `places`, each in its new row. `lines` are for the new rows that get none."""
    cells = [""] * len(lines)
    lines = list(lines)
    for row, place in places.items():
        cells[place] = column.cells[row]
        lines[place] = column.lines[row]
    return replace(column, heading=heading, own_heading="", cells=cells, lines=lines, notes=[])


def _follows(column: Column, names: Column) -> bool:
    """Whether it only says again which quantity a row is of, as a column of units does."""
    pairs = set(zip(column.cells, names.cells, strict=True))
    return len(set(column.cells)) > 1 and len(pairs) == len(set(names.cells))


def _could_group(column: Column) -> bool:
    is_named = names_subject(column.heading) or "group" in words_of(column.heading)
    is_worded = any(cell[:1].isalpha() for cell in column.cells[:20]) and all(column.cells)
    return (is_named or is_worded) and 1 < len(set(column.cells)) <= len(column.cells) / 2


def _keys(others: list[Column], names: Column, times: Collection[Column], reading: Reading) -> list[Column]:
    """The columns in which rows have to agree to become one: the times, and what tells subjects apart."""

    def tells_time(column: Column) -> bool:
        heading = column.heading
        return column in times or speaks_of_time(heading) or counts_time(heading) or is_part_of_time(column)

    keys = others
    if any(map(tells_time, others)):
        keys = [
            column for column in others if tells_time(column) or _could_group(column) or column.heading == reading.runs
        ]
    return [column for column in keys if not _follows(column, names)]


def _places_by_name(names: Column, keys: list[Column]) -> dict[str, Places]:
    """Rows with the same keys become one. A name that comes again under them starts another."""
    seen = Counter[tuple[str, ...]]()
    wide_rows: dict[tuple[int | str, ...], int] = {}
    by_name: dict[str, Places] = {}
    for row, (name, *key) in enumerate(zip(names.cells, *(column.cells for column in keys), strict=True)):
        if not name:
            raise names.bad_cell(row, "names no quantity. Give a name in every row.")
        seen[name, *key] += 1
        place = wide_rows.setdefault((seen[name, *key], *key), len(wide_rows))
        by_name.setdefault(name, {})[row] = place
    return by_name


def _names_and_values(columns: list[Column], reading: Reading) -> tuple[Column, Column]:
    if reading.names is None or reading.values is None:
        raise unsettled("names" if reading.names is None else "values", "a long table needs both names and values.")
    names = column_called(columns, ("reading", "names"), reading.names)
    values = column_called(columns, ("reading", "values"), reading.values)
    return names, values


def with_values_apart(columns: list[Column], reading: Reading, limits: Limits | None) -> list[Column]:
    """A column for each of the `names` of a dosing table. Its rows stay apart, as each has marks of its own."""
    names, values = _names_and_values(columns, reading)
    by_name: dict[str, list[int]] = {}
    for row, name in enumerate(names.cells):
        if name.casefold() not in MISSING:
            by_name.setdefault(name, []).append(row)
        elif as_float(values.cells[row]):
            raise names.bad_cell(row, "names no quantity. Give a name in every row that has a reading.")
    if limits:
        limits.hold("names", len(by_name), FILE, "keep fewer quantities with reading.where")
    hold_size(limits, 0, len(names.cells) * len(by_name))
    apart = []
    for name, rows in by_name.items():
        # A bare number would be taken for that of a column.
        heading = name if as_float(name) is None else f"{values.heading} {name}"
        column = _gathered(values, dict(zip(rows, rows, strict=True)), values.lines, shorten(heading, 200))
        apart.append(replace(column, number=0, aliases=(name,), own_rows=frozenset(rows)))
    return [column for column in columns if column is not values] + apart


def widened(columns: list[Column], reading: Reading, times: Collection[Column], limits: Limits | None) -> list[Column]:
    """A column for each of the `names`."""
    names, values = _names_and_values(columns, reading)
    others = [column for column in columns if column not in (names, values)]
    keys = _keys(others, names, times, reading)
    by_name = _places_by_name(names, keys)
    every = {row: place for places in by_name.values() for row, place in places.items()}
    size = 1 + max(every.values())
    if limits:
        limits.hold("names", len(by_name), FILE, "keep fewer quantities with reading.where")
    hold_size(limits, 0, size * len(by_name) * (1 + len(others) - len(keys)))
    lines = _gathered(names, every, [0] * size, "").lines
    wide = []
    # Columns of numbers that differ from name to name, with what they add to each name.
    suffixes = {values: ""}
    for column in others:
        whole = _gathered(column, every, lines, column.heading)
        if all(whole.cells[place] == column.cells[row] for row, place in every.items()):
            wide.append(whole)
        elif any(as_float(cell) is not None for cell in column.cells[:200]):
            suffixes[column] = f" {column.heading}"
    for column, suffix in suffixes.items():
        wide += [_gathered(column, places, lines, shorten(name + suffix, 200)) for name, places in by_name.items()]
    return wide
