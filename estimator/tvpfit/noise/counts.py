"""Counts: Poisson, or with overdispersion negative binomial, of variance μ + (relative × μ)²."""

import numpy as np
from scipy.special import betainc, betaincc, betaln, gammainc, gammaincc, gammaln

from tvpfit.arrays import Floats

# With less overdispersion than this, the formulas lose more digits than it adds to the variance.
_LEAST_RELATIVE = 1e-5


class Counts:
    """As `Normal`, but `means` are the logarithms of the expected counts, in which most models are nearer to linear."""

    def __init__(self, relative: Floats) -> None:
        self.relative = relative
        self.poisson = bool(np.all(relative < _LEAST_RELATIVE))
        self.size = 1 / np.maximum(relative, _LEAST_RELATIVE) ** 2

    def variance(self, means: Floats) -> Floats:
        """Of the logarithm, as the inverse of Fisher's information."""
        return np.asarray(np.exp(-means) + self.relative**2)

    def log_density(self, values: Floats, means: Floats) -> Floats:
        if self.poisson:
            return np.asarray(values * means - np.exp(means) - gammaln(values + 1))
        odds = means - np.log(self.size)
        ways = -betaln(values + 1, self.size) - np.log(values + self.size)
        return np.asarray(ways + values * odds - (values + self.size) * np.logaddexp(0, odds))

    def log_tail(self, values: Floats, means: Floats, side: int) -> Floats:
        expected = np.exp(means)
        values = np.floor(values) if side < 0 else np.ceil(values)
        order = values + (side < 0)
        share = expected / (expected + self.size)
        if self.poisson:
            tail = (gammainc if side > 0 else gammaincc)(order.clip(1e-300), expected)
        else:
            tail = (betainc if side > 0 else betaincc)(order.clip(1e-300), self.size, share)
        # Far out the tail underflows, and is little more than its first term.
        first = self.log_density(values, means)
        return np.where(tail > 0, np.maximum(np.log(tail + 1e-320), first), first)

    def draw(self, means: Floats, rng: np.random.Generator) -> Floats:
        spread = 1.0 if self.poisson else rng.gamma(self.size, 1 / self.size, len(means))
        return rng.poisson(np.exp(means) * spread).astype(np.float64)
