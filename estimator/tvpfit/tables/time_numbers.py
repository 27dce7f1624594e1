"""Times that look like plain numbers: 20240131, 1345, or a spreadsheet's count of days.

Taken as they stand they give a wrong axis, so they are rewritten as dates or clock times where that is beyond doubt,
and asked about where it is likely.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median

from tvpfit.errors import RequestError
from tvpfit.spec.reading import Reading
from tvpfit.tables.cells import as_float
from tvpfit.tables.column import Column
from tvpfit.tables.dates import is_clock
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import folded, says_date, speaks_of_time

# By the number of digits. So many digits do not all give dates by chance.
_SURE_LAYOUTS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# These may, and count only if they make the steps more even. Weeks are ISO's.
_LIKELY_LAYOUTS = {6: ("%Y%m", "%G%V", "%y%m%d"), 7: ("%Y%j",)}
_YEARS = range(1800, 2200)
_SERIAL_ZERO = datetime(1899, 12, 30)
_DAY_SECONDS = 86_400
# From 1927 to 2119 under a heading that says date; from 1990 to 2060 under one that only says time.
_ANY_SERIALS = (10_000, 80_000)
_RECENT_SERIALS = (32_874, 58_440)
_MATLAB_LEAD = 693_960
_MOSTLY = 0.8
# Numbers avoid the endings 60 to 99 so many times by a chance of under 1 %.
_TELLING_ENDINGS = 10
# Elapsed times start near 0 and years after 1700, so a few endings are enough for a start in these hours.
_DAYTIME = (500, 1_700)
_FEW_ENDINGS = 4
_YEAR_LAST = re.compile(r"([0-3]\d)([0-3]\d)((?:19|20)\d\d)")
_DAY_OF_1900 = re.compile(r"^1900-01-(\d\d)T?(.*)")
_CLOCKS = {"hhmm": 2_400, "hhmmss": 240_000}
_HINTS = re.compile(r"date|time|day|ymd|yyyy|hhmm|week|month")


def may_be_times(column: Column) -> bool:
    return speaks_of_time(column.heading) or _HINTS.search(folded(f"{column.heading} {column.unit}")) is not None


def _evenness(times: list[float]) -> float:
    """The share of steps that are about the usual one; months differ by a tenth."""
    steps = [after - before for before, after in pairwise(sorted(set(times)))]
    usual = median(steps or [0])
    return sum(abs(step - usual) <= 0.12 * usual for step in steps) / max(len(steps), 1)


def _more_even(converted: list[float], numbers: list[float]) -> bool:
    return (evenness := _evenness(converted)) >= _MOSTLY and evenness > _evenness(numbers)


def _packed_dates(numbers: list[float]) -> dict[float, datetime] | None:
    digits = len(f"{min(numbers):.0f}")
    for layout in filter(None, (_SURE_LAYOUTS.get(digits), *_LIKELY_LAYOUTS.get(digits, ()))):
        monday = ("1", "%u") if "%V" in layout else ("", "")
        with suppress(ValueError):
            texts = ((number, repr(number).removesuffix(".0")) for number in dict.fromkeys(numbers))
            moments = {number: datetime.strptime(text + monday[0], layout + monday[1]) for number, text in texts}
            seconds = [(moment - _SERIAL_ZERO).total_seconds() for moment in moments.values()]
            sound = len(f"{max(numbers):.0f}") == digits and all(moment.year in _YEARS for moment in moments.values())
            if sound and (digits in _SURE_LAYOUTS or _more_even(seconds, numbers)):
                return moments
    return None


def _within(numbers: list[float], ends: tuple[int, int]) -> bool:
    return ends[0] <= min(numbers) <= max(numbers) < ends[1]


def _in_whole_seconds(numbers: list[float]) -> bool:
    """As 0.7083333 of a day is, which nobody would write for its own sake."""
    odd = [number for number in numbers[:500] if abs(number - round(number, 4)) > 1e-7]
    offsets = [abs(number * _DAY_SECONDS - round(number * _DAY_SECONDS)) for number in odd]
    # With six decimals it takes more of them, or whole minutes.
    telling = len(odd) > 20 or all(round(number * _DAY_SECONDS) % 60 == 0 for number in odd)
    return len(odd) > 1 and max(offsets) < (0.05 if telling else 0.005)


def _are_serial(column: Column, numbers: list[float]) -> bool:
    if says_date(column.heading) and "stamp" not in column.heading.casefold():
        return _within(numbers, _ANY_SERIALS)
    if not _within(numbers, _RECENT_SERIALS):
        return False
    if _in_whole_seconds(numbers):
        return True
    problem = f"{numbers[0]:.15g} may be a spreadsheet's number for {_serial_date(numbers[0]):%Y-%m-%d}."
    if says_date(column.heading) and max(numbers) - min(numbers) <= 31 * len(numbers):
        remedy = "Set reading.time_numbers to 'serial' if so, and else to 'plain'."
        column.doubt = unsettled("time_numbers", f"{quoted(column.heading)}: {problem} {remedy}")
    else:
        column.note(f"{problem} If so, set reading.time_numbers to 'serial'.")
    return False


def _serial_date(number: float) -> datetime:
    """Text holds too few digits for a part of a second that is near 0 to be meant."""
    seconds = number * _DAY_SECONDS
    slack = 0.05 if round(number, 6) == number else 0.005
    return _SERIAL_ZERO + timedelta(seconds=round(seconds, 0 if abs(seconds - round(seconds)) < slack else 3))


def _clock_seconds(number: float, form: str) -> float | None:
    hours, rest = divmod(number * (100 if form == "hhmm" else 1), 10_000)
    minutes, seconds = divmod(rest, 100)
    fits = 0 <= number <= _CLOCKS[form] and minutes < 60 and seconds < 60 and (form != "hhmm" or number.is_integer())
    return 3600 * hours + 60 * minutes + seconds if fits else None


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")


def _looks_like_clock(form: str, cells: list[str], numbers: list[float], beside_dates: bool) -> bool:
    seconds = []
    for number in numbers:
        if (converted := _clock_seconds(number, form)) is None:
            return False
        seconds.append(converted)
    hundreds, endings = (len(set(parts)) for parts in zip(*(divmod(int(n), 100) for n in numbers), strict=True))
    padded = all(len(cell) == len(form) for cell in cells) and any(cell[0] == "0" for cell in cells)
    past_midnight = any(before >= 23 * 3600 and after <= 3600 for before, after in pairwise(seconds))
    # A short design such as 0, 10, …, 50, 100 is even as a clock too.
    even = (hundreds > 2 or len(numbers) > 12) and _more_even(seconds, numbers)
    in_daytime = form == "hhmm" and _within(numbers[:1], _DAYTIME)
    enough = (1 if beside_dates else _FEW_ENDINGS) if in_daytime else _TELLING_ENDINGS
    return hundreds > 1 and (padded or past_midnight or even or (hundreds > 2 and endings >= enough))


def _pointed_clock(number: float) -> str | None:
    """9.15 as 9:15."""
    hours, minutes = divmod(round(100 * number), 100)
    return f"{hours}:{minutes:02}" if minutes < 60 and number >= 0 and round(number, 2) == number else None


def _has_pointed_clock(numbers: list[float]) -> bool:
    """Steps of 9.30, 9.45, 10.00 are even only so."""
    if not _within(numbers, (0, 25)) or not all(map(_pointed_clock, numbers)):
        return False
    many = len(set(map(int, numbers))) > 2 or len(numbers) > 12
    return many and _more_even([60 * int(number) + 100 * (number % 1) for number in numbers], numbers)


def _year_last(number: float) -> str | None:
    """Which of day and month comes first is settled as for any date."""
    match = _YEAR_LAST.fullmatch(f"{number:08.0f}") if number.is_integer() else None
    return "/".join(match.groups()) if match else None


def _doubt_of_clock(column: Column, numbers: list[float], beside_dates: bool) -> RequestError | None:
    cells = list(filter(None, column.cells))
    likely = next((form for form in _CLOCKS if _looks_like_clock(form, cells, numbers, beside_dates)), None)
    if not (likely := likely or "h:m" * _has_pointed_clock(numbers)):
        return None
    return unsettled(
        "clock",
        f"{quoted(column.heading)} seems to hold clock times without colons, such as {max(numbers):.15g}. "
        f"Set reading.clock to '{likely}' if so, and else reading.time_numbers to 'plain'.",
    )


def _rewrite(column: Column, numbers: list[float | None], text_of: Callable[[float], str | None], what: str) -> None:
    first = next(number for number in numbers if number is not None)
    texts = (None if number is None else text_of(number) for number in numbers)
    column.cells = [text or cell for text, cell in zip(texts, column.cells, strict=True)]
    column.values = None
    column.note(f"numbers are read as {what}, so {first:.15g} is {text_of(first)}.")


def _iso(moment: datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def recognise(column: Column, reading: Reading, *, is_axis: bool, beside_dates: bool = False) -> None:
    """`is_axis` says that the column is known to hold times, and not only headed as if it might."""
    if column.kind != "numbers" or column.seconds or column.doubt or reading.time_numbers == "plain":
        return
    every = [as_float(cell) for cell in column.cells]
    if not (numbers := [number for number in every if number is not None and number not in reading.missing]):
        return
    if len(numbers) < len(every) - every.count(None):
        column.cells = ["" if n in reading.missing else cell for n, cell in zip(every, column.cells, strict=True)]
        every = [None if number in reading.missing else number for number in every]
    stated = next((form for form in reversed(_CLOCKS) if form in folded(f"{column.heading} {column.unit}")), None)
    is_axis = is_axis or speaks_of_time(column.heading)
    clock = stated or (reading.clock if is_axis and not says_date(column.heading) else None)
    if moments := None if clock == "hhmmss" else _packed_dates(numbers):
        _rewrite(column, every, lambda number: _iso(moments[number]), "dates")
        column.kind = "dates"
    elif (says_date(column.heading) or reading.date_order) and all(map(_year_last, numbers)):
        _rewrite(column, every, _year_last, "dates")
        column.kind = "dates"
    elif clock in ("h:m", "m:s") and all(map(_pointed_clock, numbers)) and any(number % 1 for number in numbers):
        _rewrite(column, every, _pointed_clock, "clock times")
        column.kind = "clock"
    elif clock in _CLOCKS and "yy" not in folded(column.heading):
        form = clock
        _rewrite(column, every, lambda n: None if (s := _clock_seconds(n, form)) is None else clock_text(s), form)
        column.kind = "clock"
    elif is_axis and (_within(numbers, (1, 10**6)) if reading.time_numbers else _are_serial(column, numbers)):
        _rewrite(column, every, lambda number: _iso(_serial_date(number)), "dates")
        column.kind = "dates"
    elif is_axis and _within(days := [n - _MATLAB_LEAD for n in numbers], _RECENT_SERIALS) and _in_whole_seconds(days):
        _rewrite(column, every, lambda number: _iso(_serial_date(round(number - _MATLAB_LEAD, 9))), "MATLAB's dates")
        column.kind = "dates"
    elif is_axis:
        column.doubt = column.doubt or _doubt_of_clock(column, numbers, beside_dates)


def as_share_of_day(column: Column) -> None:
    """Beside a date, numbers from 0 to 1 are a spreadsheet's clock times."""
    every = [as_float(cell) for cell in column.cells]
    if column.kind == "numbers" and not column.seconds and _within(list(filter(None, every)) or [1], (0, 1)):
        _rewrite(column, every, lambda number: clock_text(round(number * _DAY_SECONDS, 1)), "shares of a day")
        column.kind = "clock"


def undate_durations(column: Column) -> None:
    """Past 24 hours, a workbook's clock times come as dates early in 1900."""
    if is_clock(column.cells[0]) and any(cell.startswith("1900-") for cell in column.cells):
        column.cells = [_DAY_OF_1900.sub(lambda day: f"{day[1]} days {day[2] or '00:00:00'}", c) for c in column.cells]
