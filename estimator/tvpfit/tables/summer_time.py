"""Local stamps, whose clock is put forward in spring and back in autumn."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.tables.column import Column

# One for each of the widespread rules. Under all of them, clocks change early on a Sunday.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_HOUR = 3_600
_WEEK = 7 * 24 * _HOUR
_EPOCH = datetime(1970, 1, 1)
# In seconds since then.
_FIRST_SUNDAY = 3 * 24 * _HOUR
_EARLY = 5 * _HOUR


def _shifts(before: float, after: float) -> set[float]:
    """By how many seconds the zones' clocks were put forward between two local times."""
    shifts = set()
    for zone in map(ZoneInfo, _ZONES):
        old = zone.utcoffset(_EPOCH + timedelta(seconds=before))
        new = zone.utcoffset((_EPOCH + timedelta(seconds=after)).replace(fold=1))
        if old is not None and new is not None:
            shifts.add((new - old).total_seconds())
    return shifts


def change_of_clocks(times: Floats, steps: Floats, usual_step: float) -> int | None:
    """The first row whose step is off by an hour, on a night when clocks were changed that way.

    `times` are local stamps as seconds since 1970, and `steps` the seconds since the row before.
    """
    if not 0 < usual_step <= _HOUR:
        return None
    early_on_sunday = (times > 0) & ((times - _FIRST_SUNDAY) % _WEEK < _EARLY)
    put_back = (steps > -_HOUR) & (steps < 0)
    # The hour shows as ties where there is one row an hour, or the rows are sorted. Ties at other times are replicates.
    if not (steps[~early_on_sunday] == 0).any():
        put_back |= steps == 0
    put_forward = np.abs(steps - _HOUR - usual_step) <= usual_step / 2
    for row in np.flatnonzero((put_back | put_forward) & early_on_sunday):
        shift = _HOUR if put_forward[row] else -_HOUR
        if shift in _shifts(times[row] - steps[row], times[row]):
            return int(row)
    return None


def _comes_twice(moment: datetime, zone: ZoneInfo) -> bool:
    return zone.utcoffset(moment) != zone.utcoffset(moment.replace(fold=1))


def in_zone(column: Column, stamps: list[str | None], name: str) -> list[str | None]:
    """The stamps with their offsets from UTC. In the hour that comes twice, the order of the rows tells which it is."""
    zone = ZoneInfo(name)
    moments = [(row, datetime.fromisoformat(stamp)) for row, stamp in enumerate(stamps) if stamp]
    local = [(row, moment) for row, moment in moments if moment.tzinfo is None]
    if local and local[0][1] > local[-1][1]:
        local.reverse()
    counts = Counter(moment for _, moment in local)
    has_replicates = any(count > 1 and not _comes_twice(moment, zone) for moment, count in counts.items())
    zoned = list(stamps)
    previous = datetime.min
    was_put_back = False
    for row, moment in local:
        if not _comes_twice(moment, zone):
            was_put_back = False
        elif moment.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).replace(tzinfo=None) != moment:
            remedy = "If the logger ignores summer time, set reading.time_zone to 'UTC'."
            raise column.bad_cell(row, f"is in the hour that clocks skip in {name}. {remedy}")
        elif previous.date() == moment.date() and moment < previous:
            was_put_back = True
        is_second = was_put_back or (moment == previous and not has_replicates)
        zoned[row] = moment.replace(tzinfo=zone, fold=int(is_second)).isoformat()
        previous = moment
    column.note(f"dates with no zone are taken as local time in {name}.")
    return zoned
