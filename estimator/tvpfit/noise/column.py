"""The likelihood of one column's readings, and the normal readings that stand in for them in a linear model."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tvpfit.arrays import Floats, Ints
from tvpfit.noise.counts import Counts
from tvpfit.noise.normal import Normal

# The step of a finite difference, in sds.
_STEP = 1e-3
# A reading well beyond its limit says nothing. Its stand-in keeps this share of a reading's weight, to stay finite.
_LEAST_WEIGHT = 1e-8
# Past so many sds from a count, Fisher scoring would overshoot or crawl, so the step goes by the logarithms.
_FAR = 5.0


class StandIns(NamedTuple):
    """Normal readings with the true likelihood's slope, and its curvature or what that is expected to be."""

    residuals: Floats
    variances: Floats
    excess: float  # by how much the true log likelihood exceeds theirs


class Column(NamedTuple):
    """`values` and all means are on the family's scale. `sides` is −1 or 1 where a value is a limit that was passed."""

    family: Normal | Counts
    values: Floats
    sides: Ints

    def log_likelihoods(self, means: Floats) -> Floats:
        logs = self.family.log_density(self.values, means)
        for side in (-1, 1):
            if (beyond := self.sides == side).any():
                logs = np.where(beyond, self.family.log_tail(self.values, means, side), logs)
        return logs

    def stand_ins(self, means: Floats) -> StandIns:
        variances = self.family.variance(means) + 0 * means
        step = _STEP * np.sqrt(np.minimum(variances, 1) if isinstance(self.family, Counts) else variances)
        below, here, above = (self.log_likelihoods(means + side * step) for side in (-1, 0, 1))
        slopes = (above - below) / (2 * step)
        weights = np.maximum((2 * here - above - below) / step**2, _LEAST_WEIGHT / variances)
        variances = np.where(self.sides, 1 / weights, variances)
        if isinstance(self.family, Counts):
            way = np.log(self.values + 0.5) - np.logaddexp(means, np.log(0.5))
            far = (slopes**2 * variances > _FAR**2) & (way * slopes > 0)
            variances = np.where(far, way / np.where(far, slopes, 1), variances)
        residuals = slopes * variances
        return StandIns(
            residuals,
            variances,
            float((here - Normal(variances**0.5, np.zeros(1)).log_density(residuals, 0 * means)).sum()),
        )

    def quantile_residuals(self, means: Floats, uniform: Floats) -> Floats:
        """Standard normal under the model, also for counts and at limits, as each is spread over its range of
        probabilities by a `uniform` number (Dunn and Smyth, 1996)."""
        at_most, at_least = (np.exp(self.family.log_tail(self.values, means, side)) for side in (-1, 1))
        below, above = (1 - at_least) * (self.sides >= 0), (1 - at_most) * (self.sides <= 0)
        own = (1 - below - above).clip(0)
        lower, upper = below + uniform * own, above + (1 - uniform) * own
        return np.asarray(np.where(lower < upper, ndtri(lower.clip(1e-16)), -ndtri(upper.clip(1e-16))))
