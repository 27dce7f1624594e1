"""Whether residuals look like the noise that was assumed."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from tvpfit.arrays import Floats

# The chance that each test cries wolf on a sound fit, shared among the columns.
_FALSE_ALARM = 0.002
_LAGS = 8


class Verdict(NamedTuple):
    misfit: float
    autocorrelation: float
    too_large: bool
    correlated: bool

    @property
    def poor(self) -> bool:
        return self.too_large or self.correlated


def judge(columns: list[Floats]) -> list[Verdict]:
    return [_judge(residuals, _FALSE_ALARM / len(columns)) for residuals in columns]


def _judge(residuals: Floats, chance: float) -> Verdict:
    """A fault has to be both significant and large: on a long record, any real sensor fails an exact test."""
    count = len(residuals)
    lags = max(min(_LAGS, count // 4), 1)
    squares, *products = np.correlate(np.concatenate([residuals, np.zeros(lags)]), residuals).tolist()
    variance, correlations = squares / count, [product / (squares or 1) for product in products]
    # Only positive correlation is a sign of a missed signal; fitting a flexible curve leaves a negative one.
    first, later = (max(-ndtri(chance / 2 / tests) / math.sqrt(count), 0.1) for tests in (1, _LAGS))
    significant = correlations[0] > first or max(correlations) > later
    # Residuals far below the stated noise do no harm, however smooth.
    harmful = variance * (1 + 2 * sum(map(abs, correlations))) > 1
    too_large = variance > max(chdtri(count, chance) / count, 1.2)
    return Verdict(math.sqrt(variance), correlations[0], bool(too_large), bool(significant and harmful))
