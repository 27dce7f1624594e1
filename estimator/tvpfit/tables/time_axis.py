"""Times that no column holds, from a step that is stated above the table."""

import re
from dataclasses import replace

from tvpfit.tables.cells import is_number, plain
from tvpfit.tables.column import Column
from tvpfit.tables.grid import Grid, cell_at
from tvpfit.tables.headings import folded, name_and_unit, seconds_in, speaks_of_time
from tvpfit.tables.layout import Layout

_STEP = re.compile(r"delta[xt]|dt|[xt]?increment|xinc|time(step|increment|interval)|(sampl(e|ing))(interval|period)")
_RATE = re.compile(r"(sampl(e|ing)|scan|acquisition)(rate|frequency)|samplespersecond|fs")
_START = re.compile(r"[xt]0|[xt]?start|hoffset|xzero|xorigin")
_SETTING = re.compile(r"\W*([^\W\d][^:=\t]*?)\s*[:=\t][\s:=]*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?) *([^\t]*)(.*)")
_PER_SECOND = re.compile(r"([kMG]?)(?:Hz|hz|Sa?/s|sps)|()")


def _settings(grid: Grid, layout: Layout) -> list[tuple[str, float, str]]:
    """Each name above the table that is followed by one number, or by the same number for every channel."""
    lines = [grid.texts[index] if grid.texts else "\t".join(grid.rows[index]) for index in layout.above[-500:]]
    # Some oscilloscopes put the names among the headings, and the numbers among the units.
    lines += [f"{name}\t{cell_at(layout.units, column)}" for column, name in enumerate(layout.headings)]
    found = []
    for line in lines:
        if match := _SETTING.fullmatch(plain(line[:300])):
            name, unit = name_and_unit(match[1])
            number = match[2]
            rest = set(match[4].split()) - {match[2]}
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
    times.is_time = True
    times.seconds = seconds
    times.number = first.number * stands_in
    times.values = [start + row * step for row in range(len(first.cells))]
    times.note(f"times are made from the start, {start:g}, and the step, {step:g}, that are stated above the table.")
    return [times, *columns[stands_in:]]
