"""Where an input was not logged, and how far from its bridged value it may have been there."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats

# An input of fewer values than this was stated, and not logged.
_LEAST_VALUES = 20
# A gap is this many times as long as nine in ten of the intervals. Among intervals at random, as of a switch that is
# logged when it changes, one in ten thousand would be.
_LONG = 4.0
# A held input is logged by the clock, and not on change, if over this share of its values repeat the one before.
_REPEATS = 0.1
# A gap matters if the input may be off there by this share of its sd.
_MATTERS = 0.1
# The doubt is worked out at so many distances from the nearest value.
_LAGS = 12


class Gaps(NamedTuple):
    stretches: Floats  # gaps × 2: where each starts and stops
    # The sd of the input about its bridged value: straight between these times, and 0 outside the gaps.
    times: Floats
    sds: Floats
    timescale: float  # over which the input forgets its value


def gaps_of(times: Floats, values: Floats, is_held: bool, rows: Floats) -> Gaps | None:
    """`rows` are the times of the whole table."""
    if len(np.unique(times)) <= _LEAST_VALUES or not np.ptp(values):
        return None
    stretches = _long_stretches(times, values, is_held, rows)
    if not len(stretches):
        return None

    lags = np.geomspace(np.median(np.diff(np.unique(times))), np.diff(stretches).max(), _LAGS)
    changes = _typical_changes(times, values, lags, stretches)
    kept = []
    doubts = []
    for start, stop in stretches.tolist():
        inside = np.linspace(start, stop, 2 * _LAGS + 1)
        distances = _distances(inside, start >= times[0], stop <= times[-1], is_held)
        sds = np.interp(distances, np.append(0, lags), np.append(0, changes))
        if sds.max() > _MATTERS * values.std():
            kept.append([start, stop])
            doubts.append(np.array([inside, sds]))
            if sds[-1] and stop < rows[-1]:
                # Where the log resumes, a held value's doubt ends at once.
                doubts.append(np.array([[stop], [0.0]]))
    if not kept:
        return None
    # An AR(1) process has changed by √(1 − 1/e) of the most that it will after one timescale.
    timescale = lags[np.argmax(changes >= 0.8 * changes[-1])]
    doubt_times, doubt_sds = np.hstack(doubts)
    return Gaps(np.array(kept), doubt_times, doubt_sds, float(timescale))


def _long_stretches(times: Floats, values: Floats, is_held: bool, rows: Floats) -> Floats:
    """Stretches × 2: those without a value, where the way in which the input was logged promised some."""
    # From the table's first row, through every value, to its last row.
    ends = np.unique(np.concatenate([rows[:1], times, rows[-1:]]))
    lengths = np.diff(ends)
    empty_cells = np.diff(np.searchsorted(rows, ends)) - 1
    has_empty_cells = (empty_cells > 0) | ~np.isin(ends[1:], times)
    is_long = lengths > _LONG * np.quantile(np.diff(np.unique(times)), 0.9)

    if is_held:
        # An input that is written down only when it changes holds by the user's word, however long.
        is_in_most_rows = np.median(empty_cells) == 0
        repeats_itself = np.mean(np.diff(values) == 0) > _REPEATS
        is_gap = is_long & has_empty_cells & bool(is_in_most_rows or repeats_itself)
    else:
        # Where the rows themselves come more slowly, the logger was not down.
        padded = np.pad(lengths, 1)
        stands_out = lengths > _LONG * np.maximum(padded[:-2], padded[2:])
        is_gap = is_long & (has_empty_cells | stands_out)
    return np.asarray(np.column_stack([ends[:-1], ends[1:]])[is_gap])


def _distances(times: Floats, is_known_before: bool, is_known_after: bool, is_held: bool) -> Floats:
    """From each time in a gap to the nearest value that the bridge rests on."""
    from_start = times - times[0]
    to_stop = times[-1] - times
    if not is_known_before:
        return np.asarray(to_stop)
    if is_held or not is_known_after:
        return np.asarray(from_start)
    return np.asarray(np.minimum(from_start, to_stop))


def _typical_changes(times: Floats, values: Floats, lags: Floats, stretches: Floats) -> Floats:
    """The root mean square change over each lag, where the input was logged: the root of twice its variogram.

    It is not let fall again, as a cycle may have shifted. Where the log is too short to tell, values are independent.
    """
    changes = []
    for lag in lags:
        later = times + lag
        # A time is in a gap if an odd number of the gaps' ends come before it.
        is_in_a_gap = np.searchsorted(stretches.ravel(), later) % 2 == 1
        is_logged = (later <= times[-1]) & ~is_in_a_gap
        if np.count_nonzero(is_logged) < _LEAST_VALUES / 2:
            changes.append(np.sqrt(2) * values.std())
        else:
            changes.append(np.sqrt(np.mean((np.interp(later, times, values) - values)[is_logged] ** 2)))
    return np.maximum.accumulate(changes)
