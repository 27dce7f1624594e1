"""Noise in proportion to the value: readings are normal in their logarithm."""

import math

from tvpfit.compiled import inlined


@inlined
def log_reading(predicted: float, observed_log: float) -> float:
    """The logarithm, continued smoothly below 0 so that a poor guess is still drawn towards the data."""
    least = 1e-8 * math.exp(observed_log)
    return math.log(predicted) if predicted > least else math.log(least) + math.asinh(predicted / least - 1)
