"""Is this one series?

A column whose cells come again puts labels on the rows. The user is asked if, within some run, those labels sort the
readings into series. That shows in any of three ways:

- in the times, which come again or fall back, but not under one label;
- in the heading, which names things that each have a record, such as wells;
- in the readings, which lie closer to their neighbours under the same label than to their neighbours in time.

The steps of one experiment also have labels, but follow each other and show none of these.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats, Ints
from tvpfit.errors import shorten
from tvpfit.tables.clock import as_numbers, codes_of, runs_of
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.headings import names_phase, names_replicate, names_subject
from tvpfit.tables.long_table import labels_of
from tvpfit.tables.sheet import Sheet

# Fewer readings under a label make no series of their own.
_FEWEST_READINGS = 3
# A pattern holds if it does in this share of the rows, since real records have gaps.
_NEARLY_ALL = 0.9
# Labels that sort one measured column sort the others too, so a wide table need not be tried whole.
_MOST_MEASURED = 8
# Whole numbers with more different values than this are counts, not codes.
_MOST_CODES = 32


@dataclass
class _Labels:
    column: Column
    cells: list[str]
    codes: Ints
    is_subject: bool
    is_phase: bool
    # Words in every row.
    is_text: bool
    # Words or a few whole numbers, as opposed to a quantity such as a set temperature.
    is_code: bool


def _labels(column: Column) -> _Labels | None:
    """None for a column that cannot sort rows, or that says that they are replicates."""
    cells = labels_of(column)
    different = set(cells)
    if not 1 < len(different) <= len(cells) / 2 or names_replicate(column.heading):
        return None
    are_whole = all(cell.isdigit() for cell in different if cell) and not column.unit
    return _Labels(
        column,
        cells,
        codes_of(cells),
        is_subject=names_subject(column.heading) and (column.kind == "text" or are_whole),
        is_phase=names_phase(column.heading) or column.kind in ("dates", "clock"),
        is_text=column.kind == "text" and "" not in different,
        is_code=column.kind == "text" or (are_whole and len(different) <= _MOST_CODES),
    )


@dataclass
class _Grouping:
    """The rows that have a reading, in groups: runs, or the labels within each run."""

    # For each row, in the file's order. Groups are numbered from 0.
    groups: Ints
    times: Floats
    readings: Floats

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.groups)

    @cached_property
    def order(self) -> Ints:
        """The rows group by group, and by their times."""
        return np.lexsort((self.times, self.groups))

    @cached_property
    def different_times(self) -> Ints:
        """How many each group has."""
        groups = self.groups[self.order]
        is_new = np.append(True, (np.diff(groups) != 0) | (np.diff(self.times[self.order]) != 0))
        return np.bincount(groups[is_new])

    @cached_property
    def falls(self) -> int:
        """How often time goes against its usual direction within a group."""
        order = np.argsort(self.groups, kind="stable")
        steps = np.diff(self.times[order])[np.diff(self.groups[order]) == 0]
        return int(min((steps < 0).sum(), (steps > 0).sum()))

    @cached_property
    def span(self) -> float:
        """The lengths of the groups' records, added up."""
        ends = np.cumsum(self.sizes)
        times = self.times[self.order]
        return float((times[ends - 1] - times[ends - self.sizes]).sum())

    @cached_property
    def roughness(self) -> Floats:
        """Each reading's distance from the line through its two neighbours in the group; NaN at the group's ends."""
        before = self.order[:-2]
        row = self.order[1:-1]
        after = self.order[2:]
        gap = self.times[after] - self.times[before]
        share = np.divide(self.times[row] - self.times[before], gap, out=np.full(len(gap), 0.5), where=gap > 0)
        inside = self.groups[before] == self.groups[after]
        line = self.readings[before] + np.clip(share, 0, 1) * (self.readings[after] - self.readings[before])
        roughness = np.full(len(self.groups), np.nan)
        roughness[row[inside]] = np.abs(self.readings[row] - line)[inside]
        return roughness


class _Trial:
    """One column's readings, with and without the labels."""

    def __init__(self, labels: _Labels, codes: Ints, runs: _Grouping) -> None:
        self.labels = labels
        self.codes = codes
        self.runs = runs
        pairs, groups = np.unique(runs.groups * (codes.max() + 1) + codes, return_inverse=True)
        self.series = _Grouping(groups, runs.times, runs.readings)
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
        return self._names_subjects() or self._explains_readings()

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
    def _come_in_turn(self) -> bool:
        codes = self.codes[self.runs.order]
        turn = len(np.unique(codes))
        return bool(np.mean(codes[turn:] == codes[:-turn]) >= _NEARLY_ALL and np.mean(codes[1:] != codes[:-1]) > 0.5)

    def _names_subjects(self) -> bool:
        """Numbers under a heading such as "Sensor" may be its readings, unless they come in turn or in blocks."""
        if not self.labels.is_subject:
            return False
        blocks = 1 + np.count_nonzero(np.diff(self.series.groups[self.runs.order]))
        return self.labels.column.kind == "text" or blocks == len(self.series.sizes) or self._come_in_turn

    def _explains_readings(self) -> bool:
        """In one series the nearest neighbours predict best, so its ratio of roughnesses is at most about 1.

        For n readings of pure noise the ratio scatters by about 1/√n, and the bound lies six times that above 1.5.
        """
        inside = ~np.isnan(self.series.roughness)
        if inside.sum() < 4 or not (self.labels.is_code or self._come_in_turn):
            return False
        pooled = np.nanmean(self.runs.roughness[inside])
        apart = self.series.roughness[inside].mean()
        rounding = 1e-9 * np.abs(self.runs.readings).max()
        return bool(pooled > (1.5 + 6 / np.sqrt(inside.sum())) * apart + rounding)


def _trials(sheet: Sheet, times: Column, measured: list[Column], candidates: list[_Labels]) -> Iterator[_Trial]:
    moments = as_numbers(sheet.values(times))
    runs = runs_of(sheet)
    for column in measured[:_MOST_MEASURED]:
        # A reading beyond a limit counts at that limit.
        readings = as_numbers([float(v[1:]) if isinstance(v, str) else v for v in sheet.values(column)])
        rows = ~np.isnan(moments) & ~np.isnan(readings)
        if rows.any():
            by_run = _Grouping(np.unique(runs[rows], return_inverse=True)[1], moments[rows], readings[rows])
            for labels in candidates:
                yield _Trial(labels, labels.codes[rows], by_run)


def require_one_series(sheet: Sheet, times: Column, measured: list[Column], unused: list[Column]) -> None:
    candidates = list(filter(None, map(_labels, unused)))
    if sheet.reading.replicates or not candidates:
        return
    # Where several columns sort the rows alike, the question names the likeliest.
    candidates.sort(key=lambda labels: (not labels.is_subject, not labels.is_text))
    for trial in _trials(sheet, times, measured, candidates):
        if trial.sorts():
            heading = trial.labels.column.heading
            first = next(filter(None, trial.labels.cells))
            raise unsettled(
                "where",
                f"this is a long table: {quoted(heading)} sorts its rows into {len(np.unique(trial.codes)):,} series. "
                f'''Keep one with reading.where, as in {{"{shorten(heading)}": "{shorten(first)}"}}. Or name that '''
                "column in reading.runs if they are runs, or in reading.names if they are quantities; or set "
                "reading.replicates to pool them.",
            )
