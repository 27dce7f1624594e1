"""Which column is the time?

Every clock in the file is a candidate, and its heading gives it a claim. The clocks are then held against each other,
and one that another shows to be flawed is out. The best claim that is left is chosen, unless the file leaves doubt:

- it had a better rival that is out, and no other clock bears it out; or
- another clock with no flaw tells a different time.

Then the user is asked. A column that the user names is kept, but is held against the others in the same way.
"""

from collections.abc import Collection, Mapping

import numpy as np

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.spec.observations import SECONDS
from tvpfit.tables.channels import Channels
from tvpfit.tables.claims import Claim, claims_of
from tvpfit.tables.clock import Clock, clock_of, pace_between
from tvpfit.tables.column import Column
from tvpfit.tables.grid import quoted, unsettled
from tvpfit.tables.hearing import SLIGHT, Defect, Flaw, Hearing
from tvpfit.tables.lookup import headings_of
from tvpfit.tables.sheet import Sheet

_UNITS = {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, **SECONDS}
# How far a clock may be from a unit: more where rounding blurs a short record. Units lie a factor of 7 or more apart.
_LEAST_SLACK = 0.02
_MOST_SLACK = 0.25


def _question(hearing: Hearing, doubts: list[str]) -> RequestError:
    listed = headings_of(list(hearing.columns.values()))
    example = next(filter(hearing.may_be_chosen, hearing.clocks), hearing.clocks[0]).column
    remedy = (
        f'''Choose one in 'columns', as {{"t": "{shorten(example.heading)}"}}, or list those that together give it.'''
    )
    if any(len(clock.falls) for clock in hearing.flaws):
        remedy += " If the rows are several runs, name their column in reading.runs."
    return refusal(
        ("columns", "t"), f"more than one column could be 't': {listed}. Here {'; '.join(doubts[:3])}. {remedy}"
    )


def _ask_for_zone(flaw: Flaw | None) -> None:
    if flaw and flaw.defect is Defect.SUMMER_TIME:
        remedy = "Set reading.time_zone to the logger's, such as 'Europe/Berlin', or to 'UTC' if the stamps are right."
        raise unsettled("time_zone", f"{flaw.words}. {remedy}")


def _chosen(hearing: Hearing) -> Clock | None:
    """None where no column is more than a measurement that mentions time."""
    favourite = hearing.clocks[0]
    chosen = next(filter(hearing.may_be_chosen, hearing.clocks), None)
    if hearing.claims[favourite] >= Claim.MENTIONS_TIME and chosen is None:
        return None
    if chosen is None and favourite not in hearing.flaws:
        return favourite
    if chosen is None or (hearing.claims[chosen] > hearing.claims[favourite] and not hearing.is_borne_out(chosen)):
        _ask_for_zone(hearing.flaws.get(favourite))
        doubts = [flaw.words for flaw in hearing.flaws.values()]
        raise _question(hearing, doubts or [f"{favourite.name} never goes forward"])
    if dissent := hearing.dissent(chosen):
        raise _question(hearing, [dissent])
    return chosen


def _find_unit(hearing: Hearing, clock: Clock, column: Column) -> str | None:
    """Give a column with no unit the one that the other clocks show. Returns the doubt, if they show an odd one."""
    for other in hearing.others(clock):
        if not other.seconds or not (pace := pace_between(clock, other)):
            continue
        seconds = pace.scale * other.seconds
        blur = other.resolution / np.ptp(other.times[other.rows])
        for unit, length in _UNITS.items():
            if abs(seconds / length - 1) <= min(_LEAST_SLACK + blur, _MOST_SLACK):
                column.unit = f"{unit}s"
                column.seconds = length
                column.note(f"it counts {unit}s, as {other.name} shows.")
                return None
        return f"1 in {clock.name} is {seconds:.4g} seconds in {other.name}, which is no unit of time"
    return None


def _note_what_was_heard(hearing: Hearing, clock: Clock, column: Column) -> None:
    """Why better claims were passed over, and what speaks against a column that the user named."""
    for other in hearing.clocks[: hearing.clocks.index(clock) + 1]:
        if other in hearing.flaws:
            column.note(f"{hearing.flaws[other].words}.")
    if dissent := hearing.dissent(clock):
        column.note(f"{dissent}.")


def _require_own_times(sheet: Sheet, clock: Clock, name: str, column: Column, own: Column) -> None:
    """`own` is the clock of the column's channel. Channels that are read one after another differ a little."""
    other = clock_of(sheet, own, clock.runs)
    rows = [row for row, cell in enumerate(column.cells) if cell]
    slack = SLIGHT * clock.usual_step
    if other is None or not np.allclose(other.times[rows], clock.times[rows], rtol=0, atol=slack, equal_nan=True):
        problem = f"{quoted(column.heading)} has other times, in {quoted(own.heading)}, than those in use."
        remedy = "Name that column in columns.t; or to use both channels, put all rows under one column of times."
        raise refusal(("columns", name), f"{problem} {remedy}")


def _heard(sheet: Sheet, claims: Mapping[Column, Claim], channels: Channels, used: Collection[Column]) -> Hearing:
    """The clocks of other channels have no say."""
    foreign = channels.foreign_to(used)
    return Hearing(sheet, {c: claim for c, claim in claims.items() if c not in foreign or claim is Claim.STATED})


def time_column(sheet: Sheet, matched: Mapping[str, Column], time_unit: str | None = None) -> Column | None:
    """The times for the columns in `matched`, which has `t` if the user named it. None if the file has no clock."""
    used = {name: column for name, column in matched.items() if name != "t"}
    stated = matched.get("t")
    claims = claims_of(sheet, used.values(), stated)
    channels = Channels(sheet.columns, claims)
    hearing = _heard(sheet, claims, channels, used.values())
    if hearing.unreadable:
        # Reading it will tell what is wrong with it.
        return sheet.as_times(hearing.unreadable)
    if not hearing.clocks:
        return None
    clock = hearing.clocks[0] if stated else _chosen(hearing)
    if clock is None:
        return None
    _ask_for_zone(hearing.flaws.get(clock))
    column = sheet.as_times(hearing.columns[clock])
    # A question about the column itself, such as the order in its dates, comes before any about others.
    sheet.values(column)
    if not clock.seconds and (doubt := _find_unit(hearing, clock, column)) and time_unit:
        if not stated:
            raise _question(hearing, [doubt])
        column.note(f"{doubt}.")
    _note_what_was_heard(hearing, clock, column)
    for name, each in used.items():
        own = channels.clock_of(each, in_place_of=column)
        if own is column:
            continue
        # A name is too weak a sign to overrule the user.
        if stated and own is channels.named_after(each):
            each.note(f"its own times may be those in {quoted(own.heading)}.")
        else:
            _require_own_times(sheet, clock, name, each, own)
    return column
