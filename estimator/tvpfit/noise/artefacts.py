"""What a column shows of its sensor, though nobody said so: a clipped range, or an angle that wraps."""

import math

import numpy as np

from tvpfit.arrays import Floats

_LEAST_PLATEAU = 5
_LEAST_TURNING = 10
# The approach to a plateau has to cover this many steps of the sensor, or sds of its noise.
_APPROACH = 5.0
# Over twice the rows, a straight approach covers twice as much. One that levels off covers many times more.
_STRAIGHT = 3.5
_TURNS = (360.0, 2 * math.pi, 180.0, math.pi, *(2.0**bits for bits in (8, 10, 12, 14, 16, 24, 32)))


def clipped_at(values: Floats) -> dict[str, float]:
    """`low`, `high` or both, where the column runs straight into its extreme and stays exactly there.

    A coarse sensor repeats itself at a peak or a steady state too, but comes to it ever more slowly.
    """
    found: dict[str, float] = {}
    if (
        np.count_nonzero(repeats := values[1:] == values[:-1]) < _LEAST_PLATEAU - 1
        or len(levels := np.unique(values)) < 3
    ):
        return found
    # The median size of a second difference is 1.65 sds of the noise.
    unit = max(float(np.diff(levels).min()), float(np.median(np.abs(np.diff(values, 2))[~repeats[1:]])) / 1.65)
    for key, end in (("low", levels[0]), ("high", levels[-1])):
        if end == 0 and key == "low" and not (values % 1).any():
            continue
        edges = np.flatnonzero(np.diff(values == end, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges[np.diff(edges)[:, 0] >= _LEAST_PLATEAU].tolist():
            rows = 2 * min(max((stop - start) // 6, 1), 5)
            far, near = np.abs(values[[start - rows, start - rows // 2]] - end) if start >= rows else (0, 0)
            if _APPROACH * unit <= far <= _STRAIGHT * near and near < 0.9 * far:
                found[key] = float(end)
    return found


def wraps_at(values: Floats) -> float | None:
    """A usual full turn within which the column stays, and by which it jumps where it otherwise moves steadily."""
    steps = np.diff(values)
    least = values.min()
    most = values.max()
    largest = np.abs(steps).max(initial=0)
    if 2 * largest <= most - least:
        return None
    for turn in (turn for turn in _TURNS if len(values) >= _LEAST_TURNING and turn / 2 < largest <= turn):
        inside = any(low <= least and most <= low + turn for low in (0, -turn / 2))
        jumps = np.abs(steps) > turn / 2
        rest = np.abs(steps - turn * np.round(steps / turn))
        if inside and jumps.any() and not jumps.all() and np.median(rest) < turn / 5:
            usual = np.quantile(rest[~jumps], 0.9)
            if usual < turn / 4 and (rest[jumps] <= min(2 * usual, turn / 4)).all():
                return turn
    return None
