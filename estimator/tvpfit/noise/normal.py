"""Normal noise, with an sd and a part in proportion to the value. Log-normal noise is this on the log scale."""

import math

import numpy as np
from scipy.special import log_ndtr

from tvpfit.arrays import Floats


class Normal:
    """`sd` and `relative` are by cell, or one for all. The methods take the model's values as `means`."""

    def __init__(self, sd: Floats, relative: Floats) -> None:
        self.sd = sd
        self.relative = relative

    def variance(self, means: Floats) -> Floats:
        return self.sd**2 + (self.relative * means) ** 2

    def log_density(self, values: Floats, means: Floats) -> Floats:
        variance = self.variance(means)
        return np.asarray(-((values - means) ** 2 / variance + np.log(2 * math.pi * variance)) / 2)

    def log_tail(self, values: Floats, means: Floats, side: int) -> Floats:
        """The log probability of a reading at or below the values (side −1), or at or above them (side 1)."""
        return np.asarray(log_ndtr(side * (means - values) / np.sqrt(self.variance(means))), dtype=np.float64)

    def draw(self, means: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(means + np.sqrt(self.variance(means)) * rng.standard_normal(len(means)))
