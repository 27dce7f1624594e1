"""Where a curve's spectrum has lines, and the periods of which they could be harmonics.

The fitted Gaussian process says how much power to expect at each frequency. A backward pass gives the gradient of the
log likelihood by the curve at each time. Its Fourier transform shows every tone that stands out, in time N log N.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft

from tvpfit.arrays import Floats, Ints
from tvpfit.basis.base import QUADRATURE_POINTS, QUADRATURE_TO_LEGENDRE
from tvpfit.draws import generator
from tvpfit.inference.freedom import Freedom

# Frequencies in each 1/span, which is the width of a line.
_OVERSAMPLING = 5
# Columns of white noise that show how large the gradient is by chance.
_CHANCE_COLUMNS = 12
# Lines that are looked up in one search, some tenths of a second.
_MOST_LOOKUPS = 60_000_000
# The powers, as multiples of that of chance, that a line is expected to have.
_LINE_STRENGTHS = (5, 50, 5_000)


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


def _powers(fit: Freedom, index: int, highest: float) -> Floats:
    """Frequencies × columns: the power of the gradient, for the data and then for each column of white noise."""
    regression = fit.regression
    linearisation = regression.linearisation
    free = fit.columns[:, :-1]
    # The same draws for every job, as they are only a way to integrate.
    chance = generator(0, 5).standard_normal((len(free), _CHANCE_COLUMNS))
    chance -= free @ (free.T @ chance)
    space = regression.observable_space
    adjoint = space.backward(np.column_stack([fit.columns[:, -1], chance]), information=False)

    # The gradient by the curve's value at three points in each interval, and at each cell.
    on_states, on_cells = linearisation.curve_effects(index)
    starts, stops = linearisation.interval_ends(slice(0, len(linearisation.nodes)))
    inside = (starts + stops)[:, None] / 2 + (stops - starts)[:, None] / 2 * QUADRATURE_POINTS
    of_intervals = (
        space.dynamics.projected(on_states @ QUADRATURE_TO_LEGENDRE).mT @ adjoint.states[:, : space.dynamics.states]
    )
    of_cells = on_cells[:, None] * adjoint.cells[linearisation.cells.slots]
    gradients = np.vstack([of_intervals.reshape(inside.size, -1), of_cells])
    times = np.append(inside, stops[linearisation.cell_nodes])

    # Each is shared between the two nearest points of an even grid, five to the shortest period.
    length = _OVERSAMPLING * stops[-1]
    size = next_fast_len(math.ceil(5 * highest * length) + 2 * _OVERSAMPLING, real=True)
    places = times / length * size
    before = places.astype(np.int64)
    later = places % 1
    powers = []
    for gradient in gradients.T:
        binned = np.bincount(before, (1 - later) * gradient, size) + np.bincount(before + 1, later * gradient, size)
        powers.append(np.abs(rfft(binned)[: math.ceil(highest * length) + 2]) ** 2)
    return np.column_stack(powers)


def _local_means(values: Floats) -> Floats:
    """Over a twelfth of the frequency either way. The sums run from the far end, where the values are least."""
    places = np.arange(len(values))
    totals = np.append(0, np.cumsum(values[::-1]))[::-1]
    reach = places // 12 + _OVERSAMPLING // 2
    low = np.maximum(places - reach, 0)
    high = np.minimum(places + reach + 1, len(places))
    return np.asarray(np.maximum((totals[low] - totals[high]) / (high - low), 1e-300))


class Periodogram:
    """By frequency up to `highest`, in cycles per time: the log odds of a line there, under two priors.

    `sparse` expects a few lines of any size, each as likely to be absent. `dense` expects all of them, each as large as
    the Gaussian process has it.
    """

    def __init__(self, fit: Freedom, index: int, highest: float) -> None:
        hypothesis = fit.regression.hypothesis
        self.step = 1 / (_OVERSAMPLING * hypothesis.record.span)
        powers = _powers(fit, index, highest)
        by_chance = _local_means(powers[:, 1:].mean(axis=1))
        excess = powers[:, 0] / by_chance
        # No line is stronger than one as large as the curve's whole swing.
        strongest = by_chance * hypothesis.curves[index].level.swing ** 2 / 2

        def log_odds(strength: float) -> Floats:
            expected = np.minimum(strongest, strength)
            return np.asarray(excess * expected / (1 + expected) - np.log1p(expected))

        present = np.logaddexp.reduce([log_odds(each) for each in _LINE_STRENGTHS]) - math.log(len(_LINE_STRENGTHS))
        self.sparse = np.logaddexp(present, 0) - math.log(2)
        self.dense = log_odds(1.0)

    def comb_at(self, lines: Floats, period: float) -> Comb:
        """With the count of harmonics that has the best odds."""
        numbers = np.arange(1, (len(lines) - 1) * self.step * period)
        if not len(numbers):
            return Comb(0.0, period, 1)
        totals = np.cumsum(lines[np.rint(numbers / period / self.step).astype(np.int64)])
        return Comb(float(totals.max()), period, int(totals.argmax()) + 1)

    def combs(self, lines: Floats, shortest: float, longest: float, counts: list[int]) -> list[Comb]:
        """The best four periods with each count of harmonics, the best first."""
        found = []
        padded = np.append(lines, 0)
        for count in counts:
            # The top harmonic moves by one place from each frequency to the next.
            low = count / longest / self.step
            high = min(count / shortest / self.step, 2 * len(lines))
            if high < low or count * (high - low) > _MOST_LOOKUPS:
                continue
            fundamentals = np.linspace(low, high, math.ceil(high - low) + 2) / count
            totals = np.zeros(len(fundamentals))
            for harmonic in range(1, count + 1):
                totals += padded[np.minimum(harmonic * fundamentals + 0.5, len(lines)).astype(np.int64)]
            for peak in _peaks(totals)[:4]:
                found.append(Comb(float(totals[peak]), float(1 / fundamentals[peak] / self.step), count))
        return sorted(found, key=lambda comb: -comb.log_odds)
