"""Is this one series?

A column whose cells come again puts labels on the rows. The user is asked if, within some run, those labels sort the
readings into series. That shows in any of these ways:

- in the times, which come again or fall back, but not under one label;
- in the heading, which names things that each have a record, such as wells;
- in the readings, which lie closer to their neighbours under the same label than to their neighbours in time,
  or which start again with each new label.

The steps of one experiment also have labels, but follow each other and show none of these.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from operator import eq

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.errors import RequestError, shorten
from tvpfit.tables.clock import as_numbers, codes_of, count_different, runs_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.grouping import Grouping
from tvpfit.tables.headings import is_unit, mentions_time, names_calendar, names_phase, names_replicate, names_subject
from tvpfit.tables.long_table import labels_of
from tvpfit.tables.sheet import Sheet
from tvpfit.tables.stamps import require_sound_stamps

# Fewer readings under a label make no series of their own.
_FEWEST_READINGS = 3
# A pattern holds if it does in this share of the rows, since real records have gaps.
_NEARLY_ALL = 0.9
# Labels that sort one measured column sort the others too, so a wide table need not be tried whole.
_MOST_MEASURED = 8
# Whole numbers with more different values than this are counts, not codes.
_MOST_CODES = 32
_WHOLE_OR_MISSING = re.compile(r"-?\d+([.,]0*)?|\D*")


@dataclass
class _Labels:
    column: Column
    cells: list[str]
    codes: Ints
    # Whether they name things that each have a record.
    is_subject: bool
    # Whether they name stretches of one record.
    is_phase: bool
    # Words in every row.
    is_text: bool
    # Words or a few whole numbers, as opposed to a quantity such as a set temperature.
    is_code: bool
    come_in_turn: bool


def _come_in_turn(cells: list[str], turn: int) -> bool:
    repeats = sum(map(eq, cells, cells[turn:]))
    return repeats >= _NEARLY_ALL * (len(cells) - turn) and 2 * sum(map(eq, cells, cells[1:])) < len(cells)


def _labels(column: Column, times_are_in_order: bool) -> _Labels | None:
    """None for a column that cannot sort rows, or that says that they are replicates."""
    cells = labels_of(column)
    different = set(cells)
    if not 1 < len(different) <= len(cells) / 2:
        return None
    are_whole = all(map(_WHOLE_OR_MISSING.fullmatch, different)) and not is_unit(column.unit)
    come_in_turn = _come_in_turn(cells, len(different))
    # Any other measurement has nothing to explain. A plate has hundreds of them.
    if times_are_in_order and not (column.kind == "text" or are_whole or come_in_turn):
        return None
    if names_replicate(column.heading):
        return None
    codes = codes_of(cells)
    tells_time = names_calendar(column.heading) or mentions_time(column.heading) or column.kind in ("dates", "clock")
    # A "Mode" that changes with nearly every row says what is being read, not how far the experiment has got.
    is_step = names_phase(column.heading) and np.count_nonzero(np.diff(codes)) < _NEARLY_ALL * (len(codes) - 1)
    is_subject = names_subject(column.heading) and (column.kind == "text" or are_whole)
    return _Labels(
        column,
        cells,
        codes,
        is_subject=is_subject,
        is_phase=bool(tells_time or is_step) and not is_subject,
        is_text=column.kind == "text" and "" not in different,
        is_code=column.kind == "text" or (are_whole and len(different) <= _MOST_CODES),
        come_in_turn=come_in_turn,
    )


def _candidates(unused: list[Column], moments: Floats) -> list[_Labels]:
    """The likeliest first, as several columns may sort the rows alike."""
    times_are_in_order = bool((np.diff(moments) > 0).all())
    candidates = [labels for column in unused if (labels := _labels(column, times_are_in_order))]
    phases = [labels for labels in candidates if labels.is_phase and labels.is_code]
    for labels in candidates:
        # What follows from the step or the weekday, as "charging" or "weekend" does, is a phase too.
        if labels.is_code and not labels.is_subject:
            labels.is_phase |= any(count_different(p.codes, labels.codes) == p.codes.max() + 1 for p in phases)
    return sorted(candidates, key=lambda labels: (not labels.is_subject, not labels.is_text))


class _Trial:
    """One column's readings, with and without the labels."""

    def __init__(self, labels: _Labels, codes: Ints, runs: Grouping, is_dosed: bool) -> None:
        self.is_dosed = is_dosed
        self.labels = labels
        self.codes = codes
        self.runs = runs
        pairs, groups = np.unique(runs.groups * (codes.max() + 1) + codes, return_inverse=True)
        self.series = Grouping(groups, runs.times, runs.readings)
        self.run_of_series = pairs // (codes.max() + 1)

    def sorts(self) -> bool:
        if len(self.series.sizes) == len(self.runs.sizes):
            return False
        # With room for rounding in the sums.
        overlap = self.series.span > self.runs.span * (1 + 1e-9)
        if overlap and (self._explains_falls() or self._explains_ties()):
            return True
        long_enough = self.series.different_times >= _FEWEST_READINGS
        if np.bincount(self.run_of_series, long_enough).max() < 2 or self.labels.is_phase:
            return False
        if self.is_dosed:
            # Doses make one series jump and start again, in step with labels such as the occasion.
            return self._names_subjects()
        return self._names_subjects() or self._explains_readings() or self._readings_start_again()

    @property
    def _looks_like_names(self) -> bool:
        """Other labels have to explain the times wholly, as a number may do so in part by chance."""
        return (self.labels.is_subject or self.labels.is_text) and not self.labels.is_phase

    def _explains_falls(self) -> bool:
        """Series that stand one under another fall back once each, so one stray row is not enough."""
        if 2 * self.runs.falls < len(self.series.sizes) - len(self.runs.sizes):
            return False
        if self._looks_like_names:
            return 3 * self.series.falls <= 2 * self.runs.falls
        return self.series.falls == 0

    def _explains_ties(self) -> bool:
        """Series share many of their times. Steps share only the time at which one gives way to the next."""
        pairs = self.series.different_times.sum()
        shared = pairs - self.runs.different_times.sum()
        longest = np.zeros(len(self.runs.sizes), np.int64)
        np.maximum.at(longest, self.run_of_series, self.series.different_times)
        if not shared or 3 * shared < pairs - longest.sum():
            return False
        leaves_no_tie = pairs == len(self.codes) and not self.labels.is_phase
        has_every_label_at_every_time = pairs >= _NEARLY_ALL * self.runs.different_times[self.run_of_series].sum()
        return self._looks_like_names or leaves_no_tie or has_every_label_at_every_time

    @cached_property
    def _block_starts(self) -> Ints:
        """Where a new label or run begins, among the rows in the order of their times."""
        return np.flatnonzero(np.diff(self.series.groups[self.runs.order], prepend=-1))

    @property
    def _come_in_blocks(self) -> bool:
        return len(self._block_starts) == len(self.series.sizes)

    def _names_subjects(self) -> bool:
        """Numbers under a heading such as "Sensor" may be its readings, unless they come in turn or in blocks."""
        if not self.labels.is_subject:
            return False
        return self.labels.column.kind == "text" or self._come_in_blocks or self.labels.come_in_turn

    def _explains_readings(self) -> bool:
        """In one series the nearest neighbours predict best, so its ratio of roughnesses is at most about 1.

        For n readings of pure noise the ratio scatters by about 1/√n, and the bound lies six times that above 1.5.
        """
        inside = ~np.isnan(self.series.roughness)
        if inside.sum() < 4 or not (self.labels.is_code or self.labels.come_in_turn):
            return False
        pooled = np.nanmean(self.runs.roughness[inside])
        apart = self.series.roughness[inside].mean()
        rounding = 1e-9 * np.abs(self.runs.readings).max()
        return bool(pooled > (1.5 + 6 / np.sqrt(inside.sum())) * apart + rounding)

    def _readings_start_again(self) -> bool:
        """As where one animal after another is put in a chamber: most blocks leap back to where the last began."""
        if not self.labels.is_code or not self._come_in_blocks:
            return False
        readings = self.runs.readings[self.runs.order]
        runs = self.runs.groups[self.runs.order]
        starts = self._block_starts[1:]
        earlier_starts = self._block_starts[:-1]
        leaps = np.abs(readings[starts] - readings[starts - 1])
        are_back = np.abs(readings[starts] - readings[earlier_starts]) < leaps / 2
        usual_change = np.delete(np.abs(np.diff(readings)), starts - 1).mean()
        # Further than the curve moves in a step, and further than noise does: five times its roughness is 5 sd.
        are_leaps = leaps > max(2 * usual_change, 5 * np.nanmean(self.series.roughness))
        return bool(np.mean((are_back & are_leaps)[runs[starts] == runs[starts - 1]]) > 0.5)


def _question(labels: _Labels, codes: Ints) -> RequestError:
    heading = labels.column.heading
    example = f'''{{"{shorten(heading)}": "{shorten(next(filter(None, labels.cells)))}"}}'''
    return unsettled(
        "where",
        f"this is a long table: {quoted(heading)} sorts its rows into {len(np.unique(codes)):,} series. Keep one with "
        f"reading.where, as in {example}. Or name that column in reading.runs if they are runs, or in reading.names "
        "if they are quantities; or set reading.replicates to pool them.",
    )


def _readings(sheet: Sheet, column: Column) -> Floats:
    """One beyond a limit, such as "<0.01", counts at that limit."""
    return as_numbers([float(value[1:]) if isinstance(value, str) else value for value in sheet.values(column)])


def require_one_series(sheet: Sheet, times: Column, measured: list[Column], unused: list[Column]) -> None:
    if sheet.reading.replicates:
        return
    moments = as_numbers(sheet.values(times))
    candidates = _candidates(unused, moments)
    runs = runs_of(sheet)
    for column in measured[:_MOST_MEASURED]:
        readings = _readings(sheet, column)
        # In the file's order, which a long table loses as it is widened.
        rows = np.argsort(column.lines, kind="stable")
        rows = rows[~np.isnan(moments[rows]) & ~np.isnan(readings[rows])]
        if not len(rows):
            continue
        by_run = Grouping(np.unique(runs[rows], return_inverse=True)[1], moments[rows], readings[rows])
        for labels in candidates:
            if _Trial(labels, labels.codes[rows], by_run, bool(sheet.reading.doses)).sorts():
                raise _question(labels, labels.codes[rows])
        if times.kind in ("dates", "clock") and not any(names_replicate(other.heading) for other in unused):
            require_sound_stamps(times, by_run, rows)
