"""The readings' noise, where nothing else is random."""

import numpy as np

from tvpfit.refine.regression import Regression


def rescale(regression: Regression) -> Regression:
    """A column's variance is its squared residuals over their degrees of freedom."""
    problem = regression.problem
    if not problem.open_plain.any():
        return regression
    floors = problem.noise.floors
    for _ in range(8):
        step, noise = regression.step_to(regression.mean), regression.problem.noise
        left = problem.record.counts - regression.fitted_counts() + noise.pooled[0]
        squares = (
            regression.factors**2 * (regression.grams @ step @ step).clip(0) + noise.pooled[1] / noise.observation**2
        )
        ratios = np.sqrt(squares / np.maximum(left, 1))
        levels = np.where(
            problem.open_plain & (left > 1), np.maximum(noise.observation * ratios, floors), noise.observation
        )
        regression = regression.tuned(regression.problem.with_noise(observation=levels))
        if np.abs(levels / noise.observation - 1).max() < 0.01:
            break
    return regression
