"""Where a curve's spectrum has lines, and the periods of which they could be harmonics.

The fitted walk says how much power to expect at each frequency. A backward pass gives the data's pull on the curve at
each time, and its Fourier transform shows every tone that stands out from that, in time N log N.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.base import QUADRATURE_POINTS, QUADRATURE_TO_LEGENDRE
from tvpfit.draws import generator
from tvpfit.refine.regression import Regression

# Frequencies in each 1/span, which is the width of a line.
_OVERSAMPLING = 5
# Columns of white noise that show how large the pull is by chance.
_CHANCE_COLUMNS = 12
# Lines that are looked up in one search, some tenths of a second.
_COMB_BUDGET = 60_000_000


class Comb(NamedTuple):
    """The log odds that the first so many harmonics of a period are there."""

    log_odds: float
    period: float
    harmonics: int


def _peaks(heights: Floats) -> Ints:
    """Local maxima, the highest first."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return peaks[np.argsort(-heights[peaks], kind="stable")]


def _powers(regression: Regression, index: int, highest: float) -> Floats:
    """Frequencies × columns, the first for the data."""
    track, fitted = regression.track, regression.innovations @ regression.deviations
    # The same draws for every job, as they are only a way to integrate.
    chance = generator(0, 5).standard_normal((len(fitted), _CHANCE_COLUMNS))
    chance -= fitted[:, :-1] @ (fitted[:, :-1].T @ chance)
    adjoint = regression.space.look_back(np.column_stack([fitted[:, -1], chance]))
    (pushing, reading), (starts, stops) = track.effects(index), track.bounds(slice(0, len(track.cells.times)))
    inside = (starts + stops)[:, None] / 2 + (stops - starts)[:, None] / 2 * QUADRATURE_POINTS
    pulls = (pushing @ QUADRATURE_TO_LEGENDRE).transpose(0, 2, 1) @ adjoint.pulls[:, : pushing.shape[1]]
    pulls = np.vstack([pulls.reshape(inside.size, -1), reading[:, None] * adjoint.cell_pulls[track.cells.slots]])
    length = _OVERSAMPLING * stops[-1]
    size = next_fast_len(math.ceil(5 * highest * length) + 2 * _OVERSAMPLING, real=True)
    places = np.append(inside, stops[track.cell_nodes]) / length * size
    before, later = places.astype(np.int64), places % 1
    binned = (np.bincount(before, (1 - later) * p, size) + np.bincount(before + 1, later * p, size) for p in pulls.T)
    return np.column_stack([np.abs(rfft(each)[: math.ceil(highest * length) + 2]) ** 2 for each in binned])


class Periodogram:
    """Up to the frequency `highest`, in cycles per time."""

    def __init__(self, regression: Regression, index: int, highest: float) -> None:
        self.step = 1 / (_OVERSAMPLING * regression.problem.record.span)
        powers = _powers(regression, index, highest)
        places, totals = np.arange(len(powers)), np.append(0, np.cumsum(powers[::-1, 1:].mean(axis=1)))[::-1]
        reach = places // 12 + _OVERSAMPLING // 2
        low, high = np.maximum(places - reach, 0), np.minimum(places + reach + 1, len(places))
        expected = np.maximum((totals[low] - totals[high]) / (high - low), 1e-300)
        excess, seen = powers[:, 0] / expected, expected * regression.problem.curves[index].level.swing ** 2 / 2

        def log_odds(strength: Floats) -> Floats:
            """For a line whose power is expected to be `strength` times that of chance."""
            return np.asarray(excess * strength / (1 + strength) - np.log1p(strength))

        # A few lines of any size, each as likely to be absent; or all of them, each as large as the walk has it.
        sizes = [log_odds(np.minimum(seen, most)) - math.log(3) for most in (5, 50, 5_000)]
        self.sparse = np.logaddexp(np.logaddexp.reduce(sizes), 0) - math.log(2)
        self.dense = log_odds(np.minimum(seen, 1))

    def comb_at(self, lines: Floats, period: float) -> Comb:
        places = np.rint(np.arange(1, (len(lines) - 1) * self.step * period) / period / self.step).astype(np.int64)
        totals = np.cumsum(lines[places]) if len(places) else np.zeros(1)
        return Comb(float(totals.max()), period, int(totals.argmax()) + 1)

    def combs(self, lines: Floats, shortest: float, longest: float, counts: list[int]) -> list[Comb]:
        """The best periods with each count of harmonics, the best first."""
        found, padded, top = [], np.append(lines, 0), len(lines)
        for count in counts:
            # The top harmonic moves by one place from each frequency to the next.
            low, high = count / longest / self.step, min(count / shortest / self.step, 2 * top)
            if high < low or count * (high - low) > _COMB_BUDGET:
                continue
            fundamentals = np.linspace(low, high, math.ceil(high - low) + 2) / count
            totals = np.zeros(len(fundamentals))
            for harmonic in range(1, count + 1):
                totals += padded[np.minimum(harmonic * fundamentals + 0.5, top).astype(np.int64)]
            found += [Comb(float(totals[p]), float(1 / fundamentals[p] / self.step), count) for p in _peaks(totals)[:4]]
        return sorted(found, key=lambda comb: -comb.log_odds)
