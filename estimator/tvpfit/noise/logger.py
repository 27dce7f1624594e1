"""What a logger did to a column after the sensor: it held, interpolated, averaged or rounded the readings.

Only averaging is then weighed by the evidence, which would prefer a curve that follows any staircase exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints

# So many updates of a sensor, or levels of a scale, make a pattern. Fewer may be the signal itself.
_LEAST_UPDATES = 8
_LEAST_LEVELS = 5
# A sensor that moves by so many steps of its scale at a time would not repeat itself by chance.
_MANY_STEPS = 3
# Rounding is visible if at most this share of the readings are distinct.
_MOST_DISTINCT = 0.8
# The levels of a scale are whole steps apart to within this, as the printed digits round them once more.
_OFF_STEP = 0.2
# A corner of an interpolated column bends by many steps of its scale. The rows between bend by one at most.
_CORNER = 10
# Each row of a moving average is a state of the Kalman filter. A longer one passes for an AR(1) error.
_LONGEST_WINDOW = 12
# A correlation below the first figure is nearer to −½ than to 0, and the second is enough pairs to tell them apart.
_AT_THE_WINDOW = -0.3
_LEAST_PAIRS = 30


class Rounding(NamedTuple):
    """Its error has the variance step²/12. Where the column moves slowly, that error lasts for many rows."""

    step: float
    white_sd: float  # of the part that is new at each row
    lasting_sds: Floats  # by reading: the rest, enlarged so that a run of equal values counts as one reading


def rough_noise(readings: Floats) -> float:
    """A first guess at a column's noise, from differences that cancel a smooth signal."""
    guesses = [float(readings.std())]
    for order, gain in ((1, 2), (2, 6), (3, 20)):
        if len(readings) > order + 3:
            guesses.append(float(np.sqrt(np.mean(np.diff(readings, order) ** 2) / gain)))
    return min(guesses) or 0.01 * float(np.abs(readings).max()) or 1.0


def copies(times: Floats, values: Floats) -> Flags:
    """The cells that are no new readings, since the logger held a value or interpolated between two."""
    levels = np.unique(values)
    if len(levels) < _LEAST_UPDATES or not (np.diff(times) > 0).all():
        return np.zeros(len(values), dtype=bool)
    # Unrounded values are still off by their last binary digits.
    step = max(float(np.diff(levels).min()), 1e-12 * float(np.abs(levels).max()))
    held = _held(times, values, step)
    if held.any():
        return held
    return _interpolated(times, values, step)


def _runs(values: Floats) -> tuple[Ints, Ints]:
    """Where each run of equal values starts, and how long it is."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(values))


def _held(times: Floats, values: Floats, step: float) -> Flags:
    starts, lengths = _runs(values)
    usual_jump = np.median(np.abs(np.diff(values[starts])))
    if np.median(lengths) < 2 or usual_jump < _MANY_STEPS * step:
        return np.zeros(len(values), dtype=bool)
    # A run that is far longer than most is several updates that agree.
    longest_hold = math.ceil(np.quantile(lengths, 0.9))
    places_in_run = np.arange(len(values)) - np.repeat(starts, lengths)
    # Where rows resume after missing cells, nothing tells when the value that is held was read.
    is_long = np.diff(times) > 1.5 * np.median(np.diff(times))
    resumes = np.append(False, is_long) & ~np.append(is_long, True)
    return np.asarray((places_in_run % longest_hold != 0) | resumes)


def _interpolated(times: Floats, values: Floats, step: float) -> Flags:
    """Most rows lie on the line between their neighbours, and the others are sharp corners between such lines."""
    shares = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    bends = np.abs(values[1:-1] - values[:-2] - shares * (values[2:] - values[:-2]))
    is_straight = np.pad(bends <= 1.01 * step, 1)
    corners = np.flatnonzero(~is_straight[1:-1]) + 1
    if len(corners) < _LEAST_UPDATES:
        return np.zeros(len(values), dtype=bool)
    is_sharp = bends[corners - 1] > _CORNER * step
    ends_a_line = is_straight[corners - 1] | is_straight[corners + 1]
    return is_straight & bool(np.mean(is_sharp & ends_a_line) > 0.6 and is_straight.mean() > 0.4)


def averaging_window(rows: Ints, values: Floats) -> int:
    """Over how many rows the column seems to be a moving average, or 0.

    The second differences of such an average have a correlation of −½ at the lag of its window.
    """
    column = np.full(rows[-1] + 1, np.nan)
    column[rows] = values
    bends = np.diff(column, 2)
    is_known = ~np.isnan(bends)
    bends[~is_known] = 0

    def correlation(lag: int) -> float:
        pairs = np.count_nonzero(is_known[lag:] & is_known[:-lag])
        if pairs < _LEAST_PAIRS or not bends.any():
            return 0.0
        return float(bends[lag:] @ bends[:-lag] / pairs / np.mean(bends[is_known] ** 2))

    window = min(range(2, _LONGEST_WINDOW + 1), key=correlation)
    # A wave has such a correlation at half its period, but then the opposite one at the whole period.
    is_a_wave = correlation(2 * window) > -_AT_THE_WINDOW
    return window if correlation(window) < _AT_THE_WINDOW and not is_a_wave else 0


def rounding_of(values: Floats) -> Rounding | None:
    """None unless the values lie on a scale whose steps are visible."""
    levels = np.unique(values)
    if not _LEAST_LEVELS <= len(levels) <= _MOST_DISTINCT * len(values):
        return None
    gaps = np.diff(levels)
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    counts = gaps / step
    if np.mean(np.abs(counts - np.rint(counts)) < _OFF_STEP) < 0.9:
        return None
    # Noise before the rounding makes its error white, and then that error shows in the differences from row to row.
    variance = step**2 / 12
    white_variance = min(rough_noise(values) ** 2, variance)
    _, lengths = _runs(values)
    lasting_variances = (variance - white_variance) * np.repeat(lengths, lengths)
    return Rounding(step, math.sqrt(white_variance), np.sqrt(lasting_variances))
