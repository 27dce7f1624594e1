"""Times that no single column holds: a date beside a clock time, or a step that is stated above the table."""

import re
from dataclasses import replace
from itertools import pairwise

from tvpfit.tables.cells import is_number, plain
from tvpfit.tables.column import Column
from tvpfit.tables.grid import Grid, cell_at, quoted
from tvpfit.tables.headings import folded, name_and_unit, seconds_in, speaks_of_time
from tvpfit.tables.layout import Layout

_STEP = re.compile(r"delta[xt]|dt|[xt]?increment|xinc|time(step|increment|interval)|(sampl(e|ing))(interval|period)")
_RATE = re.compile(r"(sampl(e|ing)|scan|acquisition)(rate|frequency)|samplespersecond|fs")
_START = re.compile(r"[xt]0|[xt]?start|hoffset|xzero|xorigin")
_SETTING = re.compile(r"\W*([^\W\d][^:=\t]*?)\s*[:=\t][\s:=]*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?) *([^\t]*)(.*)")
_PER_SECOND = re.compile(r"([kMG]?)(?:Hz|hz|Sa?/s|sps)|()")
_CALENDAR = ("year|yr|yyyy|yy", "month|mo|mm", "day|dy|dd", "hour|hr|hh", "minute|min|mn|mm", "second|sec|ss")


def joined_dates(columns: list[Column]) -> list[Column]:
    """A date and a clock time side by side become one column, and so do a year, a month and a day."""
    for index in range(len(columns) - 1):
        pair = {column.kind: column for column in columns[index : index + 2]}
        if pair.keys() != {"dates", "clock"} or re.search(r"(?i)elapsed|duration", pair["clock"].heading):
            continue
        day, clock = pair["dates"], pair["clock"]
        if not any(":" in cell for cell in day.cells[:50]):
            # A cell with only one of the two is reported, not taken for midnight.
            cells = [f"{a or '?'} {b or '?'}" if a or b else "" for a, b in zip(day.cells, clock.cells, strict=True)]
            return [*columns[:index], _joined([day, clock], cells), *columns[index + 2 :]]
    parts: list[Column] = []
    for spellings in _CALENDAR:
        fitting = (
            c for c in columns if c.kind == "numbers" and c not in parts and folded(c.heading) in spellings.split("|")
        )
        if (part := next(fitting, None)) is None:
            break
        parts.append(part)
    if (count := len(parts)) < 3 or len(parts[0].cells[0]) != 4:
        return columns
    layout = "{}-{}-{}" + ("", " {}:00", " {}:{:0>2}", " {}:{:0>2}:{:0>2}")[count - 3]
    cells = [layout.format(*row) for row in zip(*(part.cells for part in parts), strict=True)]
    return [_joined(parts, cells), *(column for column in columns if column not in parts)]


def joined_milliseconds(columns: list[Column]) -> list[Column]:
    """Fast loggers write whole seconds, and the milliseconds in the next column."""
    for index, (times, rest) in enumerate(pairwise(columns)):
        if times.kind in ("dates", "clock") and seconds_in(rest.heading.casefold()) == 1e-3:
            cells = [f"{time}.{extra:0>3}" for time, extra in zip(times.cells, rest.cells, strict=True)]
            if all(re.search(r":\d\d:\d\d\.\d{3}$", cell) for cell in cells):
                return [*columns[:index], _joined([times, rest], cells), *columns[index + 2 :]]
    return columns


def _joined(parts: list[Column], cells: list[str]) -> Column:
    headings = tuple(part.heading for part in parts)
    column = replace(parts[0], heading=" ".join(headings), cells=cells, is_time=True, notes=[])
    column.kind, column.aliases = "clock" if column.kind == "clock" else "dates", (*column.aliases, *headings)
    column.note(f"joined from the columns {' and '.join(map(quoted, headings))}.")
    return column


def _settings(grid: Grid, layout: Layout) -> list[tuple[str, float, str]]:
    """Each name above the table that is followed by one number, or by the same number for every channel."""
    lines = [grid.texts[index] if grid.texts else "\t".join(grid.rows[index]) for index in layout.above[-500:]]
    # Some oscilloscopes put the names among the headings, and the numbers among the units.
    lines += [f"{name}\t{cell_at(layout.units, column)}" for column, name in enumerate(layout.headings)]
    found = []
    for line in lines:
        if match := _SETTING.fullmatch(plain(line[:300])):
            (name, unit), number, rest = name_and_unit(match[1]), match[2], set(match[4].split()) - {match[2]}
            doubtful = re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number) and "," in number
            if doubtful or number.count(",") + number.count(".") > 1 or any(map(is_number, rest)):
                continue
            found.append((folded(name), float(number.replace(",", ".")), match[3].strip() or unit or "".join(rest)))
    return found


def _step(settings: list[tuple[str, float, str]]) -> tuple[float, float | None] | None:
    """The step, with the length of its unit where that is stated."""
    for name, number, unit in reversed(settings):
        if not 1e-30 < number < 1e30:
            continue
        if _STEP.fullmatch(name) and (not unit or seconds_in(unit)):
            # LabVIEW and oscilloscopes state no unit, and mean seconds.
            return number, seconds_in(unit) or (1.0 if name.startswith(("deltax", "x", "increment")) else None)
        if _RATE.fullmatch(name) and (rate := _PER_SECOND.fullmatch(unit)):
            return 1 / (number * {"k": 1e3, "M": 1e6, "G": 1e9}.get(rate[1], 1)), 1.0
    return None


def _rises(column: Column) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in column.cells[:200]]
    except ValueError:
        return False
    return len(numbers) > 4 and numbers == sorted(set(numbers))


def _counts_rows(column: Column) -> bool:
    first = column.cells[0]
    return first in ("0", "1") and all(cell == str(row) for row, cell in enumerate(column.cells, int(first)))


def with_stated_times(columns: list[Column], grid: Grid, layout: Layout) -> list[Column]:
    """Adds the times where the file has none, but states their step."""
    first = columns[0]
    filled = [column for column in columns if column.kind != "empty"]
    if layout.segmented or any(c.kind in ("dates", "clock") or speaks_of_time(c.heading) for c in filled):
        return columns
    settings = _settings(grid, layout)
    if (stated := _step(settings)) is None or (_rises(first) and not _counts_rows(first) and len(columns) > 1):
        return columns
    step, seconds = stated
    start = next((number for name, number, _ in reversed(settings) if _START.fullmatch(name) and abs(number) < 1e30), 0)
    # A row that is empty or left out may still have taken its step.
    if first.lines[-1] - first.lines[0] != (len(first.lines) - 1) * (first.lines[:2][-1] - first.lines[0]):
        return columns
    stands_in = first.kind == "empty" or folded(first.unit) == "sequence"
    if stands_in and first.kind != "empty" and not _counts_rows(first):
        return columns
    times = replace(first, heading=first.heading if stands_in else "Time", unit="", kind="numbers", notes=[])
    times.is_time, times.seconds, times.number = True, seconds, first.number * stands_in
    times.values = [start + row * step for row in range(len(first.cells))]
    times.note(f"times are made from the start, {start:g}, and the step, {step:g}, that are stated above the table.")
    return [times, *columns[stands_in:]]
