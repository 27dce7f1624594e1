"""Times that several columns give together: a date beside a clock time, or a year, a day of the year and an hour."""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import pairwise

from tvpfit.errors import refusal
from tvpfit.spec.reading import Reading
from tvpfit.tables import time_numbers
from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import folded, name_and_unit

_SPELLINGS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mo|mm|mon",
    "week": "week|wk",
    "day of the year": "doy|dayofyear|dayoftheyear|julianday|jday|yday|ddd",
    "day": "day|dy|dd",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|min|mn|mm",
    "second": "seconds?|sec|ss",
    "millisecond": "ms|msec|millis|milliseconds?",
}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
# The length in seconds, and the highest value.
_OF_A_DAY = {"hour": (3600, 24), "minute": (60, 60), "second": (1, 61), "millisecond": (1e-3, 1_000)}
_DAYS: tuple[set[str], ...] = (
    {"date"},
    {"year", "month", "day"},
    {"year", "day of the year"},
    {"year", "month"},
    {"year", "week"},
    {"day"},
    set(),
)
_NO_TIME_OF_DAY = re.compile(r"(?i)elapsed|duration|step|total|cumul|relative")

Parts = dict[str, Column]


def _is_headed(column: Column, *roles: str) -> bool:
    spellings = "|".join(_SPELLINGS[role] for role in roles)
    return column.kind == "numbers" and re.fullmatch(spellings, folded(name_and_unit(column.heading)[0])) is not None


def is_part_of_time(column: Column) -> bool:
    return column.kind in ("dates", "clock") or _is_headed(column, *_SPELLINGS)


def _day_text(cells: dict[str, str]) -> str:
    """Raises ValueError where the cells make no day."""
    if "date" in cells:
        return cells["date"] or "?"
    if "year" not in cells:
        return f"{int(float(cells['day']))} days" if "day" in cells else ""
    year = int(float(cells["year"]))
    if "week" in cells:
        return date.fromisocalendar(year, int(float(cells["week"])), 1).isoformat()
    if "month" in cells:
        return date(year, int(float(cells["month"])), int(float(cells.get("day", "1")))).isoformat()
    if (moment := datetime(year, 1, 1) + timedelta(days=float(cells["day of the year"]) - 1)).year != year:
        raise ValueError
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def _clock_text(cells: dict[str, str]) -> str:
    if "clock" in cells:
        return (cells["clock"] or "?") + (f".{cells['millisecond']:0>3}" if "millisecond" in cells else "")
    if "date" in cells and cells.keys() & _OF_A_DAY.keys() == {"millisecond"}:
        return f".{cells['millisecond']:0>3}"
    given = [(float(cells[role].replace(",", ".")), *scale) for role, scale in _OF_A_DAY.items() if role in cells]
    if any(not 0 <= number <= highest for number, _, highest in given):
        raise ValueError
    return time_numbers.clock_text(sum(number * length for number, length, _ in given)) if given else ""


def _text(cells: dict[str, str]) -> str:
    """A cell that makes no sense is kept as it is, to be told when the column is read."""
    try:
        return f"{_day_text(cells)} {_clock_text(cells)}".strip().replace(" .", ".") if any(cells.values()) else ""
    except (ValueError, OverflowError):
        return " ".join(cell or "?" for cell in cells.values()) + " ?"


def _joined(parts: Parts) -> Column:
    columns = list(parts.values())
    rows = zip(*(column.cells for column in columns), strict=True)
    headings = tuple(column.heading for column in columns)
    column = replace(columns[0], heading=" ".join(headings), is_time=True, seconds=None, values=None, doubt=None)
    column.cells = [_text(dict(zip(parts, row, strict=True))) for row in rows]
    column.kind = "dates" if parts.keys() & {"date", "year"} else "clock"
    column.aliases = (*column.aliases, *headings)
    column.own_heading = " ".join(each.own_heading for each in columns).strip()
    column.other_numbers = tuple(number for each in columns for number in (each.number, *each.other_numbers))
    column.notes = [note for each in columns for note in each.notes]
    roles = ", ".join(f"the {role} from {quoted(each.heading)}" for role, each in parts.items())
    column.note(f"joined from several columns: {roles}.")
    # A missing clock time is told, not taken for midnight; unless there is one row a day at most.
    days = parts["date"].cells if parts.keys() == {"date", "clock"} else []
    if days and not all(parts["clock"].cells) and len(set(days)) == len(days):
        column.cells = [cell.removesuffix(" ?") for cell in column.cells]
        column.note("a date with no clock time is taken as midnight.")
    return column


def _in_place_of(parts: Parts, columns: list[Column]) -> list[Column]:
    first = next(column for column in columns if column in parts.values())
    return [
        _joined(parts) if column is first else column
        for column in columns
        if column is first or column not in parts.values()
    ]


def _is_date_and_its_time(date_column: Column, clock: Column) -> bool:
    if date_column.kind != "dates" or clock.kind != "clock" or date_column.is_time or clock.is_time:
        return False
    has_own_time = any(":" in cell for cell in date_column.cells[:50])
    return not has_own_time and _NO_TIME_OF_DAY.search(clock.heading) is None


def _calendar_parts(columns: list[Column]) -> Parts:
    parts: Parts = {}
    for role in _CALENDAR:
        if (part := next((c for c in columns if c not in parts.values() and _is_headed(c, role)), None)) is None:
            break
        parts[role] = part
    return parts if "day" in parts and len(parts["year"].cells[0]) == 4 else {}


def _are_its_milliseconds(times: Column, rest: Column) -> bool:
    if times.kind not in ("dates", "clock") or not _is_headed(rest, "millisecond"):
        return False
    in_whole_seconds = all(re.search(r":\d\d:\d\d$", cell) for cell in times.cells)
    return in_whole_seconds and all(re.fullmatch(r"\d{1,3}", cell) for cell in rest.cells)


def with_plain_parts_joined(columns: list[Column]) -> list[Column]:
    """Each date and clock time side by side; a year, a month and a day; and the milliseconds after whole seconds."""
    # A date takes the clock time after it, and only failing that the one before.
    neighbours = list(pairwise(columns))
    for date_column, clock in [*neighbours, *((after, before) for before, after in neighbours)]:
        if _is_date_and_its_time(date_column, clock) and date_column in columns and clock in columns:
            columns = _in_place_of({"date": date_column, "clock": clock}, columns)
    if not any(column.is_time for column in columns) and (parts := _calendar_parts(columns)):
        columns = _in_place_of(parts, columns)
    for times, rest in list(pairwise(columns)):
        if _are_its_milliseconds(times, rest):
            role = "date" if times.kind == "dates" else "clock"
            columns = _in_place_of({role: times, "millisecond": rest}, columns)
    return columns


def _roles(given: list[Column]) -> Parts:
    """By what each holds or is headed, and for the rest by their order."""
    parts: Parts = {}
    for column in given:
        own = {"dates": ["date"], "clock": ["clock"]}.get(column.kind) or [
            r for r in _SPELLINGS if _is_headed(column, r)
        ]
        if role := next(
            (role for role in own if role not in parts and (role, "date" in parts) != ("month", True)), None
        ):
            parts[role] = column
    rest = [column for column in given if column not in parts.values()]
    if parts.keys().isdisjoint({"date", "year"}) and rest and re.fullmatch(r"\d{4}(\.0)?", rest[0].cells[0]):
        parts["year"] = rest.pop(0)
    if "year" in parts and rest and parts.keys().isdisjoint({"month", "week", "day of the year", "day"}):
        highest = max(filter(None, map(as_float, rest[0].cells)), default=0)
        parts["month" if highest <= 12 and (len(rest) > 1 or "clock" not in parts) else "day of the year"] = rest.pop(0)
    for role in _CALENDAR[2 if "month" in parts else 3 :]:
        if rest and role not in parts and (role == "day" or "clock" not in parts):
            parts[role] = rest.pop(0)
    if "month" not in parts and (day := parts.pop("day", None) or parts.pop("day of the year", None)):
        parts["day of the year" if "year" in parts else "day"] = day
    if rest or parts.keys() - {"clock", *_OF_A_DAY} not in _DAYS or {"clock", "hour"} <= parts.keys():
        problem = "these columns make no time. List a date, or year, month and day, or year and day of the year"
        raise refusal(("columns", "t"), f"{problem}; and then a clock time, or hour, minute and second.")
    return dict(sorted(parts.items(), key=lambda part: given.index(part[1])))


def with_parts_joined(given: list[Column], columns: list[Column], reading: Reading) -> list[Column]:
    """The user has said that these give the time."""
    time_numbers.recognise(given[0], reading.model_copy(update={"clock": None}), is_axis=False)
    if reading.clock in ("hhmm", "hhmmss") and not any(column.kind == "clock" for column in given):
        time_numbers.recognise(given[-1], reading, is_axis=True)
    if len(given) == 2 and given[0].kind == "dates" and not _is_headed(given[1], *_OF_A_DAY):
        time_numbers.as_share_of_day(given[1])
    parts = _roles(given)
    if "hour" in parts and max(filter(None, map(as_float, parts["hour"].cells)), default=0) > 24:
        problem = f"{quoted(parts['hour'].heading)} holds numbers above 24, so they are no hours."
        raise unsettled("clock", f"{problem} If 1345 is a quarter to two, set reading.clock to 'hhmm'.")
    return _in_place_of(parts, columns)
