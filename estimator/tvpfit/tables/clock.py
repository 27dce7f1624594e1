"""A column as a clock, and whether two clocks keep the same pace.

Two clocks x and y keep pace if y = scale·x + offset, with an offset for each run, to within what they can resolve.
They keep pace "but for jumps" if the offset also changes at a minority of rows, as it does where a step's time starts
again, a test is paused, or summer time ends.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.errors import RequestError
from tvpfit.tables.cells import Kind, kind_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted
from tvpfit.tables.sheet import Sheet

_DAY = 86_400.0
# What stamps are rounded to, in seconds; and plain numbers, in their own unit.
_STAMP_ROUNDINGS = (_DAY, 60.0, 1.0, 0.1, 0.01, 0.001)
_NUMBER_ROUNDINGS = (1.0, 0.1, 0.01, 0.001, 0.0001)
# The share of a record by which its clocks may drift apart. A microcontroller's resonator is good to half of that.
_DRIFT = 0.01
# The share by which two clocks may differ over one step, as they are not read at the same instant.
_JITTER = 0.05


def as_numbers(times: list[Any]) -> Floats:
    """Dates as seconds since 1970, by their face if they have no zone. NaN where there is no number."""

    def number(time: Any) -> float:
        if not isinstance(time, str):
            return np.nan if time is None else float(time)
        if time.startswith(("<", ">")):
            return np.nan
        moment = datetime.fromisoformat(time)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    return np.fromiter(map(number, times), float, len(times))


def codes_of(cells: list[str]) -> Ints:
    """A number from 0 for each different cell, in the order in which they first come."""
    codes: dict[str, int] = {}
    return np.fromiter((codes.setdefault(cell, len(codes)) for cell in cells), np.int64, len(cells))


def count_different(*keys: Ints | Floats) -> int:
    """How many different rows the keys make together."""
    in_order = np.array(keys)[:, np.lexsort(keys)]
    return 1 + int(np.diff(in_order).any(axis=0).sum())


def runs_of(sheet: Sheet) -> Ints:
    if sheet.naming is None:
        return np.zeros(sheet.rows, np.int64)
    return codes_of(sheet.naming.cells)


@dataclass(eq=False)
class Clock:
    column: Column
    # For each row of the table; NaN where the cell is missing.
    times: Floats
    # The length of the unit of `times`, where that is known.
    seconds: float | None
    runs: Ints
    # The table's rows, run by run, and oldest first.
    order: Ints

    @cached_property
    def rows(self) -> Ints:
        """Those that have a time, in order."""
        return self.order[~np.isnan(self.times[self.order])]

    @cached_property
    def steps(self) -> Floats:
        """For each row of the table, the time since the last row of its run that has one; else NaN."""
        steps = np.full(len(self.times), np.nan)
        in_one_run = np.diff(self.runs[self.rows]) == 0
        steps[self.rows[1:][in_one_run]] = np.diff(self.times[self.rows])[in_one_run]
        return steps

    @cached_property
    def usual_step(self) -> float:
        """0 for a clock that never goes forward."""
        forward = self.steps[self.steps > 0]
        return float(np.median(forward)) if len(forward) else 0.0

    @cached_property
    def falls(self) -> Ints:
        """The rows at which it falls back."""
        return np.flatnonzero(self.steps < 0)

    @property
    def is_stamp(self) -> bool:
        return self.column.kind in ("dates", "clock")

    @property
    def is_local(self) -> bool:
        """Whether it holds dates with no zone. Those whose order is in doubt have no values yet."""
        first = next(filter(None, self.column.values or ()), None)
        return self.column.kind == "dates" and (first is None or datetime.fromisoformat(first).tzinfo is None)

    @property
    def name(self) -> str:
        return quoted(self.column.heading)

    @cached_property
    def different(self) -> int:
        """How many different times it has, counted in each run."""
        return count_different(self.runs[self.rows], self.times[self.rows])

    def different_with(self, other: "Clock") -> int:
        return count_different(self.runs[self.rows], self.times[self.rows], np.nan_to_num(other.times[self.rows]))

    @cached_property
    def resolution(self) -> float:
        """The coarsest rounding that its times may have had."""
        for rounding in _STAMP_ROUNDINGS if self.is_stamp else _NUMBER_ROUNDINGS:
            ticks = self.times[self.rows] / rounding
            if np.allclose(ticks, ticks.round(), rtol=0, atol=1e-3):
                return rounding
        return 0.0

    def place(self, row: int) -> str:
        return f"{self.column.place} {self.column.lines[row]}"


def _dates_in_any_order(sheet: Sheet, column: Column) -> Floats | None:
    """Stamps such as 3/4/2024 10:00 measure time whichever number is the day. The shorter record is the likelier."""
    readings = []
    for order in ("dmy", "mdy"):
        with suppress(RequestError):
            readings.append(as_numbers(sheet.dates_in_order(column, order)))
    if len(readings) < 2 or not np.nansum(readings[0] % _DAY):
        return None
    return min(readings, key=lambda times: float(np.nanmax(times) - np.nanmin(times)))


def _without_words(column: Column) -> Column:
    """A few bad cells do not stop a clock from bearing witness. They are told if it is chosen."""
    cells = ["" if kind_of(cell) is Kind.WORDS else cell for cell in column.cells]
    return replace(column, cells=cells, notes=[], values=None)


def _times(sheet: Sheet, column: Column) -> Floats | None:
    try:
        return as_numbers(sheet.values(column))
    except RequestError as error:
        if error.faults[0].path == ("reading", "date_order"):
            return _dates_in_any_order(sheet, column)
        return None


def clock_of(sheet: Sheet, column: Column, runs: Ints) -> Clock | None:
    """None if the column cannot be read as times."""
    if column.kind == "numbers":
        # Numbers may be rewritten as dates, which only the column that is chosen should be.
        column = sheet.as_times(replace(column, notes=[]))
    times = _times(sheet, column)
    if times is None and column.kind != "text":
        column = _without_words(column)
        times = _times(sheet, column)
    if times is None or np.isnan(times).all():
        return None
    seconds = 1.0 if column.kind == "dates" else column.seconds
    return Clock(column, times, seconds, runs, np.argsort(runs, kind="stable"))


def oldest_first(clocks: list[Clock]) -> list[Clock]:
    """Where the first of the clocks mostly runs backwards, the table has its newest row on top."""
    if not clocks:
        return []
    steps = clocks[0].steps
    if (steps < 0).sum() <= 2 * (steps > 0).sum():
        return clocks
    return [replace(clock, order=clock.order[::-1]) for clock in clocks]


class Pace(NamedTuple):
    # Units of the second clock to one of the first.
    scale: float
    # The rows at which the offset changes.
    jumps: Ints


def _drift(offsets: Floats, breaks: Flags) -> float:
    """The widest range of the offsets in any stretch. `breaks` has a flag for each step between them."""
    starts = np.flatnonzero(np.append(True, breaks))
    return float((np.maximum.reduceat(offsets, starts) - np.minimum.reduceat(offsets, starts)).max())


def _scales(first: Clock, second: Clock, dx: Floats, dy: Floats) -> list[float]:
    """With a unit unknown there are two guesses: one that rounding does not upset, and one that jumps do not."""
    if first.seconds and second.seconds:
        return [first.seconds / second.seconds]
    forward = (dx >= 0) & (dy >= 0)
    both_move = (dx > 0) & (dy > 0)
    if not both_move.any():
        return []
    return [float(dy[forward].sum() / dx[forward].sum()), float(np.median(dy[both_move] / dx[both_move]))]


def pace_between(first: Clock, second: Clock) -> Pace | None:
    """None where they do not keep pace, or where one stands still and so shows nothing."""
    rows = first.rows[~np.isnan(second.times[first.rows])]
    x = first.times[rows]
    y = second.times[rows]
    new_run = np.diff(first.runs[rows]) != 0
    dx = np.where(new_run, 0, np.diff(x))
    dy = np.where(new_run, 0, np.diff(y))
    if not (dx > 0).any() or not (dy > 0).any():
        return None
    # Ratios of steps may overflow, and then fail every comparison.
    with np.errstate(all="ignore"):
        for scale in _scales(first, second, dx, dy):
            offsets = y - scale * x
            rounding = scale * first.resolution + second.resolution
            jumped = np.abs(dy - scale * dx) > rounding + _JITTER * np.abs(dy)
            for jumps in (np.zeros_like(jumped), jumped):
                breaks = new_run | jumps
                is_close = _drift(offsets, breaks) <= rounding + _DRIFT * _drift(y, breaks)
                if is_close and 2 * jumps.sum() < (~new_run).sum() and 0 < scale < np.inf:
                    return Pace(scale, rows[1:][jumps])
    return None
