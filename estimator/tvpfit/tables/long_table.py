"""Long tables, which hold several subjects or quantities one under another."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, median
from typing import Any

from tvpfit.errors import RequestError, shorten, suggest
from tvpfit.spec.limits import Limits
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.grid import FILE, hold_size, quoted, unsettled
from tvpfit.tables.headings import counts_time, folded, speaks_of_time
from tvpfit.tables.lookup import column_called
from tvpfit.tables.time_parts import is_part_of_time

_IDENTIFIES = re.compile(
    r"(\w*id|subject|patient|animal|individual|well|sample|run|series|experiment|group|channel)(no|nr)?"
)
_REPLICATE = re.compile(r"(tech(nical)?)?(rep|replicate|repeat|repetition|reading)(id|no|nr|number)?")
_OF_THE_CALENDAR = re.compile(r"(week)?day(ofweek|name)?|dow|ampm|season")
# Quantities that are logged in turn differ by so many times their own steps. A weekly rhythm seldom does.
_APART = 5


def labels_of(column: Column) -> list[str]:
    """Its cells; carried down, if each stands only on the first row of its block."""
    given = list(filter(None, column.cells))
    if column.cells[0] and 1 < len(set(given)) == len(given) <= len(column.cells) / 2:
        above = column.cells[0]
        return [above := cell or above for cell in column.cells]
    return column.cells


def _only(column: Column, rows: Sequence[int]) -> Column:
    return replace(
        column, cells=[column.cells[row] for row in rows], lines=[column.lines[row] for row in rows], notes=[]
    )


def rows_where(columns: list[Column], reading: Reading) -> list[Column]:
    """A number fits however it is written, and text in any case."""
    for heading, wanted in reading.where.items():
        column = column_called(columns, ("reading", "where", heading), heading)
        values = wanted if isinstance(wanted, list) else [wanted]
        texts = {str(value).strip().casefold() for value in values}
        numbers = {value for value in values if not isinstance(value, str)}
        fitting = {cell for cell in set(column.cells) if cell.casefold() in texts or as_float(cell) in numbers}
        if not fitting:
            hint = suggest(str(wanted), dict.fromkeys(filter(None, column.cells[:10_000])))
            raise unsettled("where", f"no row has {quoted(str(wanted))} under {quoted(column.heading)}. {hint}")
        rows = [row for row, cell in enumerate(column.cells) if cell in fitting]
        columns = [_only(each, rows) for each in columns]
    return columns


def _gathered(column: Column, places: dict[int, int], size: int, lines: list[int], heading: str) -> Column:
    """Its cells of the rows in `places`, each in its new row."""
    cells, lines = [""] * size, list(lines)
    for row, place in places.items():
        cells[place], lines[place] = column.cells[row], column.lines[row]
    return replace(column, heading=heading, cells=cells, lines=lines, notes=[])


def widened(columns: list[Column], reading: Reading, times: Collection[Column], limits: Limits | None) -> list[Column]:
    """A column for each of the `names`. Rows with the same time become one; a name that comes again starts another."""
    if reading.names is None or reading.values is None:
        raise unsettled("names" if reading.names is None else "values", "a long table needs both names and values.")
    names = column_called(columns, ("reading", "names"), reading.names)
    values = column_called(columns, ("reading", "values"), reading.values)
    others = [column for column in columns if column not in (names, values)]
    keys = [
        c for c in others if c in times or speaks_of_time(c.heading) or counts_time(c.heading) or is_part_of_time(c)
    ]
    # What tells subjects apart has to keep their rows apart.
    keys = [c for c in others if not keys or c in keys or _could_group(c) or c.heading == reading.runs]
    keys = [column for column in keys if not _follows(column, names)]
    seen, places, by_name = Counter[Any](), dict[Any, int](), dict[str, dict[int, int]]()
    for row, (name, *key) in enumerate(zip(names.cells, *(column.cells for column in keys), strict=True)):
        if not name:
            raise names.bad_cell(row, "names no quantity. Give a name in every row.")
        seen[name, *key] += 1
        by_name.setdefault(name, {})[row] = places.setdefault((seen[name, *key], *key), len(places))
    if limits:
        limits.hold("names", len(by_name), FILE, "keep fewer quantities with reading.where")
    hold_size(limits, 0, len(places) * len(by_name) * (1 + len(others) - len(keys)))
    every = {row: place for own in by_name.values() for row, place in own.items()}
    lines = _gathered(names, every, len(places), [0] * len(places), "").lines
    wide, each_own = [], [(values, "")]
    for column in others:
        whole = _gathered(column, every, len(places), lines, column.heading)
        if all(whole.cells[place] == column.cells[row] for row, place in every.items()):
            wide.append(whole)
        elif any(as_float(cell) is not None for cell in column.cells[:200]):
            each_own.append((column, f" {column.heading}"))
    for column, suffix in each_own:
        wide += [
            _gathered(column, own, len(places), lines, shorten(name + suffix, 200)) for name, own in by_name.items()
        ]
    return wide


def _follows(column: Column, names: Column) -> bool:
    """Whether it only says again which quantity a row is of, as a column of units does."""
    return len(set(column.cells)) > 1 and len(set(zip(column.cells, names.cells, strict=True))) == len(set(names.cells))


def _could_group(column: Column) -> bool:
    named = _IDENTIFIES.fullmatch(folded(column.heading)) is not None
    worded = any(cell[:1].isalpha() for cell in column.cells[:20]) and all(column.cells)
    return (named or worded) and 1 < len(set(column.cells)) <= len(column.cells) / 2


def _disorder(times: list[Any]) -> int:
    """Times that come again, or that fall back."""
    return len(times) - len(set(times)) + sum(after < before for before, after in pairwise(times))


def _parted_by(column: Column, times: list[Any], within: list[str]) -> bool:
    """Whether its values sort the rows into series that each cover much of the same time.

    One that does not look like names or ids has to do so perfectly.
    """
    series, whole = dict[tuple[str, str], list[Any]](), dict[str, list[Any]]()
    for run, cell, time in zip(within, column.cells, times, strict=True):
        if time is not None:
            series.setdefault((run, cell), []).append(time)
            whole.setdefault(run, []).append(time)
    rank = {time: place for place, time in enumerate(sorted({time for own in whole.values() for time in own}))}
    apart, together = (sum(rank[max(own)] - rank[min(own)] for own in part.values()) for part in (series, whole))
    before, after = (sum(map(_disorder, part.values())) for part in (whole, series))
    telling = before >= len(series) - len(whole) and 3 * after <= 2 * before * _could_group(column)
    return telling and apart >= 1.5 * together > 0 and before > 0


def _logged_in_turn(column: Column, readings: list[Any]) -> bool:
    """Whether the readings jump to and fro between its values, and go smoothly within each."""
    if not _could_group(column) or _OF_THE_CALENDAR.fullmatch(folded(column.heading)):
        return False
    rows = [(cell, value) for cell, value in zip(column.cells[:2_000], readings, strict=False) if type(value) is float]
    across = [abs(after[1] - before[1]) for before, after in pairwise(rows)]
    within = [abs(b[1] - a[1]) for a, b in pairwise(sorted(rows, key=lambda row: row[0])) if a[0] == b[0]]
    return len(within) > 3 and median(across) > _APART * fmean(within)


def several_series(
    times: list[Any], readings: list[Any], unused: list[Column], naming: Column | None
) -> RequestError | None:
    """The refusal of a table whose rows would be taken as one series, though a column tells them apart."""
    in_order = not _disorder([time for time in times if time is not None])
    within = naming.cells if naming else [""] * len(times)
    for column in unused:
        if _REPLICATE.fullmatch(folded(column.heading)):
            continue
        if in_order:
            parted = naming is None and _logged_in_turn(column, readings)
        else:
            column = replace(column, cells=labels_of(column))
            parted = 1 < len(set(column.cells)) <= len(times) / 2 and _parted_by(column, times, within)
        if parted:
            name, first = shorten(column.heading), shorten(column.cells[0])
            return unsettled(
                "where",
                f"this is a long table: {quoted(name)} sorts its rows into {len(set(column.cells)):,} series. Keep one "
                f'''with reading.where, as in {{"{name}": "{first}"}}. Or name that column in reading.runs if '''
                "they are runs, or in reading.names if they are quantities; or set reading.replicates to pool them.",
            )
    return None
