"""Noise with heavy tails: Student's t with four degrees of freedom, as Lange, Little and Taylor (1989) advise."""

import math

import numpy as np
from scipy.special import stdtr

from tvpfit.arrays import Floats

_FREEDOM = 4
_LOG_PEAK = math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
# Fisher's information on the mean is (ν + 1)/(ν + 3) over the squared scale.
_SCALE_PER_SD = math.sqrt((_FREEDOM + 1) / (_FREEDOM + 3))


class Student:
    """As `Normal`. `sd` is that of a normal reading which says as much about the model's value."""

    def __init__(self, sd: Floats) -> None:
        self.sd = sd
        self.scale = _SCALE_PER_SD * sd

    def variance(self, means: Floats) -> Floats:
        """As the inverse of Fisher's information."""
        return self.sd**2

    def log_density(self, values: Floats, means: Floats) -> Floats:
        squares = ((values - means) / self.scale) ** 2
        return np.asarray(_LOG_PEAK - np.log(self.scale) - (_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM))

    def log_tail(self, values: Floats, means: Floats, side: int) -> Floats:
        return np.log(stdtr(_FREEDOM, side * (means - values) / self.scale))

    def draw(self, means: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(means + self.scale * rng.standard_t(_FREEDOM, len(means)))
