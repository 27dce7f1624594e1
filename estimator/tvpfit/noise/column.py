"""The likelihood of one column's readings, and the normal readings that stand in for them in a linear model."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tvpfit.arrays import Floats, Ints
from tvpfit.noise.counts import Counts
from tvpfit.noise.normal import Normal
from tvpfit.noise.student import Student

# The step of a finite difference, in sds.
_STEP = 1e-3
# A reading well beyond its limit says nothing. It keeps this share of a reading's weight, so that it stays finite.
_LEAST_WEIGHT = 1e-8
# Past so many sds from a count, Fisher scoring would overshoot or crawl, so the step goes by the logarithms.
_FAR = 5.0


class WorkingResponse(NamedTuple):
    """Normal readings that have the true likelihood's gradient and its information, as in a generalised linear model.

    Near the model's values, log likelihood ≈ `log_constant` − ½ Σ (residual − change)² / variance.
    """

    residuals: Floats
    variances: Floats
    log_constant: float


class Column(NamedTuple):
    """`values` and all means are on the family's scale. `sides` is −1 or 1 where a value is a limit that was passed."""

    family: Normal | Student | Counts
    values: Floats
    sides: Ints

    def log_likelihoods(self, means: Floats) -> Floats:
        logs = self.family.log_density(self.values, means)
        for side in (-1, 1):
            beyond = self.sides == side
            if beyond.any():
                logs = np.where(beyond, self.family.log_tail(self.values, means, side), logs)
        return logs

    def working_response(self, means: Floats) -> WorkingResponse:
        variances = self.family.variance(means) + np.zeros(len(means))
        if isinstance(self.family, Normal) and not (self.family.relative.any() or self.sides.any()):
            return WorkingResponse(self.values - means, variances, -np.log(2 * math.pi * variances).sum() / 2)

        step = _STEP * np.sqrt(variances)
        if isinstance(self.family, Counts):
            step = np.minimum(step, _STEP)
        below = self.log_likelihoods(means - step)
        here = self.log_likelihoods(means)
        above = self.log_likelihoods(means + step)
        gradients = (above - below) / (2 * step)

        # At a limit the observed information serves, and elsewhere the expected information.
        curvatures = np.maximum((2 * here - above - below) / step**2, _LEAST_WEIGHT / variances)
        variances = np.where(self.sides, 1 / curvatures, variances)
        if isinstance(self.family, Counts):
            distances = np.log(self.values + 0.5) - np.logaddexp(means, np.log(0.5))
            far = (gradients**2 * variances > _FAR**2) & (distances * gradients > 0)
            variances = np.where(far, distances / np.where(far, gradients, 1), variances)
        residuals = gradients * variances
        return WorkingResponse(residuals, variances, float((here + residuals * gradients / 2).sum()))

    def quantile_residuals(self, means: Floats, uniform: Floats) -> Floats:
        """Randomised quantile residuals (Dunn and Smyth, 1996), which are standard normal under the model.

        A count or a reading at a limit stands for a range of probabilities. A `uniform` number picks one in it.
        """
        at_most = np.exp(self.family.log_tail(self.values, means, -1))
        at_least = np.exp(self.family.log_tail(self.values, means, 1))
        below = (1 - at_least) * (self.sides >= 0)
        above = (1 - at_most) * (self.sides <= 0)
        own = (1 - below - above).clip(0)
        lower_tail = (below + uniform * own).clip(1e-16)
        upper_tail = (above + (1 - uniform) * own).clip(1e-16)
        # The smaller tail has the more digits.
        return np.asarray(np.where(lower_tail < upper_tail, ndtri(lower_tail), -ndtri(upper_tail)))
