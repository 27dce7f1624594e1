"""Dates and clock times in their usual spellings. One order of day, month and year has to fit a whole column."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from itertools import pairwise

from tvpfit.spec.reading import Reading
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled

_MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januar janv janvier ene enero",
            "feb february februar févr février febrero",
            "mar march mär märz mrz mars marzo",
            "apr april avr avril abr abril",
            "may mai mayo",
            "jun june juni juin junio",
            "jul july juli juil juillet julio",
            "aug august août ago agosto",
            "sep sept september septembre septiembre",
            "oct october okt oktober octobre octubre",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre",
        ),
        start=1,
    )
    for name in names.split()
}
# Hours east of UTC. Names with several meanings, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7, "jst": 9}
_MONTH = rf"(?:{'|'.join(_MONTHS)})\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?/\d\d?/(?:\d{4}|\d\d)|\d\d?-\d\d?-(?:\d{4}|\d\d)|\d\d?\. ?\d\d?\. ?(?:\d{4}|\d\d)"
    rf"|{_DAY}\.?[- /]?{_MONTH}[- /,]{{0,2}}(?:\d{{4}}|\d\d)|{_MONTH}[- /]{_DAY}[- /,]{{1,2}}(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?|\d{{4}}年\d\d?月\d\d?日"
    rf"|\d{{4}}-W\d\d(?:-\d)?|(?:1[89]|2[01])\d\d[-/]\d\d|\d\d?/(?:19|20)\d\d|{_MONTH}[- ]\d{{4}}"
)
_CLOCK = (
    r"(?P<first>\d{1,6}):(?P<second>\d\d)(?::(?P<third>\d\d))?(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_MOMENT = re.compile(rf"{_WEEKDAY}(?P<date>{DATE})(?:(?:T|,? +|[_:/-]){_CLOCK}{_ZONE})?", re.IGNORECASE)
_TIME = re.compile(
    rf"(?P<minus>-)?(?:(?P<days>\d{{1,6}})(?: (?:days?,? )?|d |\.(?=\d\d:\d\d:)))?{_CLOCK}", re.IGNORECASE
)
_CTIME = re.compile(rf"({_WEEKDAY}{_MONTH}) +(\d\d?) ([\d:.]{{8,}}) (\d{{4}})", re.IGNORECASE)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DAY_SECONDS = 86400


def _moment(cell: str) -> re.Match[str] | None:
    if len(cell) > 80:
        return None
    return _MOMENT.fullmatch(cell) or _MOMENT.fullmatch(_CTIME.sub(r"\1 \2 \4 \3", cell))


def is_date(cell: str) -> bool:
    return _moment(cell) is not None


def is_clock(cell: str) -> bool:
    return _TIME.fullmatch(cell) is not None


def looks_like_time(cell: str) -> bool:
    return is_clock(cell) or is_date(cell)


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> date | None:
    """The date under one order, which matters only where the text leaves it open."""
    with suppress(ValueError):
        if "-W" in text:
            return date.fromisoformat(text)
        numbers = re.findall(r"\d+", text)
        named = [_MONTHS[word] for word in re.findall(r"[^\W\d]+", text.casefold()) if word in _MONTHS]
        if named or len(numbers) == 2:
            month = named[0] if named else int(numbers.pop(len(numbers[0]) == 4))
            year = numbers.pop(0 if len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) < 4) else -1)
            day = int(numbers[0]) if numbers else 1
        else:
            parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
            year = parts["y"]
            month = int(parts["m"])
            day = int(parts["d"])
        if len(year) in (2, 4):
            # As POSIX has it, 69 is 1969 and 68 is 2068.
            return date(int(year) + (0 if len(year) == 4 else 1900 if int(year) > 68 else 2000), month, day)
    return None


def _span(days: list[date]) -> timedelta:
    return max(days) - min(days)


def _stated_order(column: Column, days: dict[str, int], fitting: dict[str, list[date]]) -> str | None:
    """The order in a heading such as `Date (dd/mm/yyyy)`, unless the cells speak against it.

    A spreadsheet rewrites the dates in its own way, and leaves the heading as it was.
    """
    stated = re.search(r"(?i)\b(d|m|y)\1+(\W)(d|m|y)\3+\W(d|m|y)\4+\b", f"{column.heading} {column.unit}")
    if stated is None or (order := (stated[1] + stated[3] + stated[4]).lower()) not in fitting:
        return None
    if not all(stated[2] in text for text in days):
        return None
    # Many rows to each day, and days that lie a month apart though they could follow each other.
    is_dense = len(days) > 1 and sum(map(bool, column.cells)) >= 2 * len(days) and ":" in "".join(column.cells[:50])
    if is_dense and any(_span(found) < timedelta(len(days)) <= _span(fitting[order]) for found in fitting.values()):
        return None
    return order


def _order(column: Column, days: dict[str, int], reading: Reading) -> str:
    """The order that fits every date, given as text → its first row."""
    if reading.date_order:
        return reading.date_order
    read = {order: [_day(text, order) for text in days] for order in _ORDERS}
    fitting = {order: [day for day in found if day] for order, found in read.items() if None not in found}
    if not fitting or not days:
        return min(read, key=lambda order: read[order].count(None))
    if stated := _stated_order(column, days, fitting):
        return stated
    if "dmy" in fitting and all("." in text for text in days):
        fitting.pop("mdy", None)
    # A two-digit year in front is rare, and in question only if it makes the record shorter.
    spans = {order: _span(found) for order, found in fitting.items()}
    if "ymd" in spans and any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd"):
        del fitting["ymd"]
    (order, first), *rivals = fitting.items()
    for rival, second in rivals:
        for (text, row), one, other in zip(days.items(), first, second, strict=True):
            if one != other:
                raise unsettled(
                    "date_order",
                    f"{column.at(row)}: {quoted(text)} is ambiguous: {one} with the {_ORDERS[order]}, {other} with "
                    f"the {_ORDERS[rival]}. Set reading.date_order to '{order}' or '{rival}'.",
                )
    if any(found != first for found in read.values()):
        column.note(f"dates are read with the {_ORDERS[order]}, so {quoted(next(iter(days)))} is {first[0]}.")
    return order


def _seconds(match: re.Match[str], minutes_first: bool = False) -> float:
    first = int(match["first"])
    second = int(match["second"])
    third = int(match["third"] or 0)
    if second > 59 or third > 60 or (match["half"] and first > 12):
        raise ValueError
    if match["half"]:
        first = first % 12 + 12 * (match["half"] in "pP")
    fraction = float(f"0.{match['fraction'] or 0}")
    if match["third"] is None and (minutes_first or match["fraction"]):
        return 60 * first + second + fraction
    return 3600 * first + 60 * second + third + fraction


def _combined(day: date | None, match: re.Match[str]) -> str:
    if day is None:
        raise ValueError
    if match["first"] is None:
        return day.isoformat()
    if (seconds := _seconds(match)) > _DAY_SECONDS or (match["fraction"] and match["third"] is None):
        raise ValueError
    zone = None
    if match["zone"] or match["sign"]:
        offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
        named = timedelta(hours=_ZONES[(match["zone"] or "z").casefold()])
        zone = timezone(named + (-offset if match["sign"] == "-" else offset))
    return (datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=seconds)).isoformat()


def _matches(column: Column, cells: list[str]) -> Iterator[tuple[int, re.Match[str]]]:
    for row, cell in enumerate(cells):
        if cell:
            if (match := _moment(cell)) is None:
                raise column.bad_cell(row, "is not a date like the others. Write it as 2024-01-31 or 2024-01-31 12:00.")
            yield row, match


def read_dates(column: Column, cells: list[str], reading: Reading) -> list[str | None]:
    """As ISO text."""
    days: dict[str, int] = {}
    for row, match in _matches(column, cells):
        days.setdefault(match["date"], row)
    order = _order(column, days, reading)
    moments: list[str | None] = [None] * len(cells)
    for row, match in _matches(column, cells):
        try:
            moments[row] = _combined(_day(match["date"], order), match)
        except (ValueError, OverflowError):
            problem = f"is no possible date and time with the {_ORDERS[order]}. Correct it, or set reading.date_order."
            raise column.bad_cell(row, problem) from None
    return moments


def _minutes_first(column: Column, cells: list[str], reading: Reading) -> bool:
    if reading.clock:
        return reading.clock == "m:s"
    short = [(row, match) for row, cell in enumerate(cells) if cell.count(":") == 1 and (match := _TIME.match(cell))]
    if 0 < len(short) < sum(map(bool, cells)):
        # As in 45:00, 1:00:00, where the hours are left off until there are any.
        with suppress(ValueError):
            matches = list(filter(None, map(_TIME.fullmatch, cells)))
            falls = [sum(b < a for a, b in pairwise(_seconds(each, way) for each in matches)) for way in (False, True)]
            if falls[0] != falls[1]:
                return falls[1] < falls[0]
    if stated := re.search(r"(?i)\b(?:h+|(m+|min)):(?:m+|s+|sec)\b", f"{column.heading} {column.unit}"):
        return stated[1] is not None
    if not short or any(match["half"] or match["fraction"] for _, match in short):
        return any(match["fraction"] for _, match in short)
    raise unsettled(
        "clock",
        f"{column.at(short[0][0])}: {quoted(cells[short[0][0]])} is ambiguous: hours and minutes, or minutes and "
        "seconds. Set reading.clock to 'h:m' or 'm:s'.",
    )


def read_clock(column: Column, cells: list[str], reading: Reading) -> list[float | None]:
    """As seconds."""
    minutes_first = _minutes_first(column, cells, reading)
    times: dict[int, float] = {}
    for row, cell in enumerate(cells):
        if not cell:
            continue
        try:
            if (match := _TIME.fullmatch(cell)) is None:
                raise ValueError
            seconds = _seconds(match, minutes_first) + _DAY_SECONDS * int(match["days"] or 0)
        except ValueError:
            raise column.bad_cell(row, "is not a time like the others. Write it as 13:45:00.") from None
        times[row] = -seconds if match["minus"] else seconds
    column.note("clock times are read as seconds since 00:00:00.")
    # One that starts again at its first time is another series.
    shown = list(times.values())
    if shown and 3600 <= min(shown) < shown[0] and max(shown) < 13 * 3600:
        _unwind(column, times, _DAY_SECONDS // 2, "12 with no AM or PM", 13 * 3600)
    elif minutes_first:
        _unwind(column, times, 3600, "the full hour", 3600)
    else:
        _unwind(column, times, _DAY_SECONDS, "midnight", _DAY_SECONDS)
    return [times.get(row) for row in range(len(cells))]


def _unwind(column: Column, times: dict[int, float], cycle: int, passed: str, never: int) -> None:
    """A clock that falls back has `passed` the end of its cycle, if that makes a step like its others."""
    steps = [after - before for before, after in pairwise(times.values())]
    longest = min(cycle / 2, 4 * max(steps, default=0))
    if max(times.values(), default=0) >= never:
        return
    turns = 0
    for row, step in zip(list(times)[1:], steps, strict=True):
        if 0 < step + cycle <= longest:
            turns += 1
            if turns == 1:
                column.note(f"the clock is taken to pass {passed} at {column.place} {column.lines[row]}.")
        times[row] += turns * cycle
