"""The readings of one column in groups, and how much each group looks like one series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats, Ints


@dataclass
class Grouping:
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
    def file_order(self) -> Ints:
        """The rows group by group, and as the file has them."""
        return np.argsort(self.groups, kind="stable")

    @cached_property
    def different_times(self) -> Ints:
        """How many each group has."""
        groups = self.groups[self.order]
        is_new = np.append(True, (np.diff(groups) != 0) | (np.diff(self.times[self.order]) != 0))
        return np.bincount(groups[is_new])

    @cached_property
    def falls(self) -> int:
        """How often time goes against its usual direction within a group."""
        order = self.file_order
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
