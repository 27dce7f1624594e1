"""Instruments that give each channel a column of times of its own, as in `Time, O2, Time, pH`."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from tvpfit.tables.claims import is_in_order
from tvpfit.tables.column import Column
from tvpfit.tables.headings import is_time_word, names_phase, words_of

# What tells one channel's heading from another's, as in "Time Ch2", "Time.1" and "Time B".
_CHANNEL_MARK = re.compile(r"\d+|[a-su-z]|ch|chan|channel")


def _words(column: Column) -> tuple[str, ...]:
    return tuple(words_of(column.own_heading or column.heading))


class Channels:
    """Clocks are twins if they are headed alike, and readings stand between each and the next."""

    def __init__(self, columns: Sequence[Column], clocks: Collection[Column]) -> None:
        self._places = {column: place for place, column in enumerate(columns)}
        self._readings = [self._places[c] for c in columns if c.kind == "numbers" and c not in clocks]
        alike: dict[object, list[Column]] = {}
        for clock in sorted(clocks, key=self._places.__getitem__):
            stem = tuple(word for word in _words(clock) if not _CHANNEL_MARK.fullmatch(word))
            alike.setdefault((stem, clock.kind, clock.seconds), []).append(clock)
        self._twins = [group for group in alike.values() if len(group) > 1 and self._are_apart(group)]
        # "Pressure time" is the clock of "Pressure". "Step time" and "Peak time" are durations, which rise and fall.
        names = {_words(columns[place]) for place in self._readings} - {()}
        self._named_after = {}
        for clock in clocks:
            name = tuple(word for word in _words(clock) if not is_time_word(word))
            if name in names and is_in_order(clock) and not names_phase(" ".join(name)):
                self._named_after[name] = clock

    def _are_apart(self, clocks: list[Column]) -> bool:
        places = [self._places[clock] for clock in clocks]
        return all(any(start < place < stop for place in self._readings) for start, stop in pairwise(places))

    def _twin_of(self, column: Column, twins: list[Column]) -> Column:
        """Each clock stands before its readings, unless the last has none after it."""
        place = self._places[column]
        if self._places[twins[-1]] > self._readings[-1]:
            return next((twin for twin in twins if self._places[twin] >= place), twins[-1])
        return next((twin for twin in reversed(twins) if self._places[twin] <= place), twins[0])

    def named_after(self, column: Column) -> Column | None:
        return self._named_after.get(_words(column))

    def clock_of(self, column: Column, in_place_of: Column) -> Column:
        """The clock of the column's own channel. In most files that is the one given."""
        if own := self.named_after(column):
            return own
        for twins in self._twins:
            if in_place_of in twins:
                return self._twin_of(column, twins)
        return in_place_of

    def foreign_to(self, columns: Collection[Column]) -> set[Column]:
        """The clocks of other channels than that of the first of the columns."""
        if (first := next(iter(columns), None)) is None:
            return set()
        if own := self.named_after(first):
            return set(self._places) - {own}
        foreign = set(self._named_after.values())
        for twins in self._twins:
            foreign |= set(twins) - {self._twin_of(first, twins)}
        return foreign
