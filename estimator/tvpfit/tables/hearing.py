"""The clocks of one table, held against each other: which have a flaw, and which bear each other out."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tvpfit.tables import summer_time
from tvpfit.tables.claims import Claim
from tvpfit.tables.clock import Clock, clock_of, oldest_first, pace_between, runs_of
from tvpfit.tables.column import Column
from tvpfit.tables.sheet import Sheet

# Each clock is held against each, so only so many of the best claims are heard.
_MOST_CLOCKS = 12
# Times "come again" if they have under this share of different values. A few ties, as between steps, do not count.
_FEW_DIFFERENT = 0.75
# Another clock tells such times apart if the two together have so many times more different values.
_FINER = 1.5
# Clocks that are off by less than this share of a step give the same fit.
SLIGHT = 0.25


class Defect(Enum):
    STARTS_AGAIN = auto()
    TOO_COARSE = auto()
    SUMMER_TIME = auto()


class Flaw(NamedTuple):
    defect: Defect
    # A clause that names the clock.
    words: str


def _summer_time(clock: Clock) -> Flaw | None:
    if not clock.is_local:
        return None
    row = summer_time.change_of_clocks(clock.times, clock.steps, clock.usual_step)
    if row is None:
        return None
    return Flaw(Defect.SUMMER_TIME, f"{clock.name} jumps by an hour on {clock.place(row)}, as summer time changes")


def _starts_again(clock: Clock, witness: Clock) -> Flaw | None:
    steps = witness.steps[clock.falls]
    # A step may begin in the very second in which the last ended. But a date that stands still shows nothing.
    is_running = 2 * (witness.steps > 0).sum() > len(witness.rows)
    goes_on = clock.falls[steps >= 0 if is_running else steps > 0]
    # The witness may fall back too, as where summer time ends, but far less often.
    if 2 * len(goes_on) <= len(clock.falls) or 4 * len(witness.falls) >= len(clock.falls):
        return None
    words = f"{clock.name} starts again on {clock.place(goes_on[0])}, where {witness.name} goes on"
    return Flaw(Defect.STARTS_AGAIN, words)


def _too_coarse(clock: Clock, witness: Clock) -> Flaw | None:
    comes_again = clock.different < _FEW_DIFFERENT * len(clock.rows)
    if comes_again and clock.different_with(witness) >= _FINER * clock.different:
        words = f"the times in {clock.name} come again, and {witness.name} seems to tell them apart"
        return Flaw(Defect.TOO_COARSE, words)
    # A stamp that is cut to the minute or second also spoils steps that it does not make 0.
    if clock.is_stamp and (pace := pace_between(witness, clock)) and not len(pace.jumps):
        true_steps = pace.scale * witness.steps
        spoilt = np.abs(clock.steps - true_steps) > SLIGHT * true_steps
        if 10 * pace.scale * witness.resolution <= clock.resolution and spoilt.any():
            return Flaw(Defect.TOO_COARSE, f"{clock.name} is coarser than {witness.name}")
    return None


class Hearing:
    """The clocks of a table, with the best claim first, and what they say of each other."""

    def __init__(self, sheet: Sheet, claims: Mapping[Column, Claim]) -> None:
        runs = runs_of(sheet)
        heard = list(claims)[:_MOST_CLOCKS]
        read = {column: clock for column in heard if (clock := clock_of(sheet, column, runs))}
        self.clocks = oldest_first(list(read.values()))
        # The table's own column of each clock, which may have been read from a copy.
        self.columns = dict(zip(self.clocks, read, strict=True))
        self.claims = {clock: claims[column] for clock, column in self.columns.items()}
        # The column with the best claim, if that is a good one and the column cannot be read.
        self.unreadable = None
        if heard and heard[0] not in read and claims[heard[0]] < Claim.MENTIONS_TIME:
            self.unreadable = heard[0]
        self._ties_are_replicates = sheet.reading.replicates
        self.flaws = {clock: flaw for clock in self.clocks if (flaw := self._flaw(clock))}

    def others(self, clock: Clock) -> list[Clock]:
        """Those that time most of its rows. A column of a few events says little."""
        return [other for other in self.clocks if other is not clock and 2 * len(other.rows) > len(clock.rows)]

    def _flaw(self, clock: Clock) -> Flaw | None:
        if flaw := _summer_time(clock):
            return flaw
        for witness in self.others(clock):
            # What only mentions time may be a measurement, such as a reaction time, unless it keeps pace.
            if self.claims[witness] is Claim.MENTIONS_TIME and not pace_between(clock, witness):
                continue
            if flaw := _starts_again(clock, witness):
                return flaw
            if not self._ties_are_replicates and (flaw := _too_coarse(clock, witness)):
                return flaw
        return None

    def is_borne_out(self, clock: Clock) -> bool:
        """One that starts again bears out nothing: it may be the time within each of several runs."""
        for other in self.others(clock):
            flaw = self.flaws.get(other)
            if (flaw is None or flaw.defect is not Defect.STARTS_AGAIN) and pace_between(clock, other):
                return True
        return False

    def may_be_chosen(self, clock: Clock) -> bool:
        claim = self.claims[clock]
        if clock in self.flaws or claim is Claim.PART:
            return False
        if claim < Claim.MENTIONS_TIME:
            return bool(clock.usual_step) or not any(other.usual_step for other in self.others(clock))
        is_even = np.abs(clock.steps - clock.usual_step) <= SLIGHT * clock.usual_step
        ticks = 2 * is_even.sum() > len(clock.rows) and clock.usual_step > 0
        return not len(clock.falls) and (ticks or self.is_borne_out(clock))

    def dissent(self, clock: Clock) -> str | None:
        """What is said against it by a clock that has no flaw, and either a plain claim or as good a one."""
        for other in filter(self.may_be_chosen, self.others(clock)):
            is_rival = self.claims[other] <= self.claims[clock]
            is_plain = self.claims[other] <= Claim.HOLDS_DATES and not len(other.falls)
            if not is_rival and not is_plain:
                continue
            pace = pace_between(clock, other)
            if pace is None and not np.array_equal(clock.times, other.times, equal_nan=True):
                return f"{clock.name} and {other.name} do not keep the same pace"
            if pace and len(pace.jumps):
                return f"{clock.name} and {other.name} part on {clock.place(pace.jumps[0])}"
        return None
