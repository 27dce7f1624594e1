"""Whether residuals look like the noise that was assumed."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from tvpfit.arrays import Floats

# The chance that each test cries wolf on a sound fit, shared among the columns of all runs.
_FALSE_ALARM = 0.002
_LAGS = 8


class Verdict(NamedTuple):
    misfit: float
    autocorrelation: float
    too_large: bool
    correlated: bool
    uneven: bool  # large in some stretches and small in others
    outlier: int | None  # the cell

    @property
    def drifts(self) -> bool:
        return self.too_large or self.correlated

    @property
    def poor(self) -> bool:
        return self.drifts or self.uneven or self.outlier is not None


def judge(columns: list[Floats], runs: int = 1) -> list[Verdict]:
    """The columns of one of so many runs."""
    return [_judge(residuals, _FALSE_ALARM / len(columns) / runs) for residuals in columns]


def _correlations(values: Floats) -> tuple[float, list[float]]:
    """The sum of squares, and the correlation at each lag."""
    lags = max(min(_LAGS, len(values) // 4), 1)
    squares, *products = np.correlate(np.concatenate([values, np.zeros(lags)]), values).tolist()
    return squares, [product / (squares or 1) for product in products]


def _judge(residuals: Floats, chance: float) -> Verdict:
    """A fault has to be both significant and large: on a long record, any real sensor fails an exact test."""
    count = len(residuals)
    sizes = np.abs(residuals)
    squares, correlations = _correlations(residuals)
    variance = squares / count
    too_large = variance > max(chdtri(count, chance) / count, 1.2)

    # Only positive correlation is a sign of a missed signal; fitting a flexible curve leaves a negative one.
    first, later = (max(-ndtri(chance / 2 / tests) / math.sqrt(count), 0.1) for tests in (1, _LAGS))
    significant = correlations[0] > first or max(correlations) > later
    # Residuals far below the stated noise do no harm, however smooth.
    correlated = significant and variance * (1 + 2 * sum(map(abs, correlations))) > 1

    clustering = _correlations(sizes - sizes.sum() / count)[1]
    uneven = variance > 0.5 and sum(clustering) / len(clustering) > max(1.3 * later / len(clustering) ** 0.5, 0.15)

    # Judged against the others, as one wild cell inflates an estimated noise until it looks tame itself.
    worst = int(sizes.argmax())
    others = math.sqrt(max(squares - sizes[worst] ** 2, 0) / max(count - 1, 1))
    wild = (
        count > 5
        and sizes[worst] > max(2, others * 5)
        and sizes[worst] > -others * stdtrit(count // 2, chance / count / 2)
    )
    return Verdict(
        math.sqrt(variance), correlations[0], bool(too_large), bool(correlated), bool(uneven), worst if wild else None
    )
