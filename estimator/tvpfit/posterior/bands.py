"""Bands as arrays whose first axis is mean, sd, lower and upper."""

import numpy as np
from scipy.special import ndtr

from tvpfit.arrays import Floats, batches
from tvpfit.problem.priors import natural
from tvpfit.problem.unknowns import Unknowns
from tvpfit.solve.ensemble import Links

# The 97.5 % quantile of the standard normal distribution.
_Z = 1.959963984540054
_BISECTIONS = 16
# Gauss-Hermite quadrature, for the moments of a linked unknown.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def normal_band(mean: Floats, sd: Floats) -> Floats:
    reach = _Z * sd
    return np.array([mean, sd, mean - reach, mean + reach])


def log_normal_band(log_mean: Floats, log_sd: Floats) -> Floats:
    variance = np.minimum(log_sd**2, 100)
    logs = np.array([log_mean + variance / 2, log_mean - _Z * log_sd, log_mean + _Z * log_sd])
    mean, lower, upper = np.exp(np.minimum(logs, 300))
    return np.array([mean, mean * np.sqrt(np.expm1(variance)), lower, upper])


def positive_band(mean: Floats, sd: Floats) -> Floats:
    """The log-normal with this mean and sd."""
    mean = np.maximum(mean, 1e-300)
    variance = np.log1p(np.minimum(sd / mean, 1e10) ** 2)
    return log_normal_band(np.log(mean) - variance / 2, np.sqrt(variance))


def linked_band(links: Links, mean: Floats, sd: Floats) -> Floats:
    """Of unknowns (on the first axis) that are normal in their working coordinates."""
    band = normal_band(mean, sd)
    if links.kinds.any():
        linked = links.kinds > 0
        own = Links._make(part[linked] for part in links)
        values = natural(own, mean[linked, ..., None] + sd[linked, ..., None] * _POINTS)
        band[0, linked] = values @ _WEIGHTS
        band[1, linked] = np.sqrt((values - band[0, linked, ..., None]) ** 2 @ _WEIGHTS)
        band[2, linked] = natural(own, band[2, linked])
        band[3, linked] = natural(own, band[3, linked])
    return band


def sample_band(samples: Floats) -> Floats:
    """Over the last axis, from the samples that are finite; NaN where none is."""
    finite = np.abs(samples) < 1e150
    counts = finite.sum(axis=-1)
    mean = np.where(finite, samples, 0).sum(axis=-1) / counts
    squares = (np.where(finite, samples - mean[..., None], 0) ** 2).sum(axis=-1)
    sd = np.sqrt(squares / np.maximum(counts - 1, 1))
    ordered = np.sort(np.where(finite, samples, np.nan))
    ends = []
    for share in (0.025, 0.975):
        # The k-th of n ordered draws has k / (n + 1) of the distribution below it, on average.
        place = np.clip(share * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))[..., None]
        below = np.take_along_axis(ordered, np.floor(place).astype(np.int64), -1)
        above = np.take_along_axis(ordered, np.ceil(place).astype(np.int64), -1)
        ends.append((below + (above - below) * (place % 1))[..., 0])
    return np.array([mean, sd, np.minimum(ends[0], mean), np.maximum(ends[1], mean)])


def curve_band(mean: Floats, sd: Floats, positive: bool) -> Floats:
    """Of a curve that is normal in its working coordinates."""
    return log_normal_band(mean, sd) if positive else normal_band(mean, sd)


def drawn_series_band(unknowns: Unknowns, index: int, times: Floats, points: Floats) -> Floats:
    """Of a curve's series, from a sample of the unknowns."""
    curve = unknowns.curves[index]
    samples = unknowns.natural(points)[unknowns.places[index]]
    band = np.empty((4, len(times)))
    for batch in batches(len(times), samples.shape[1]):
        values = curve.basis.values(times[batch], samples)
        if curve.name in unknowns.run.system.positive:
            values = np.exp(np.minimum(values, 300))
        band[:, batch] = sample_band(values)
    return band


def series_band(unknowns: Unknowns, index: int, times: Floats, mean: Floats, factor: Floats, points: Floats) -> Floats:
    """Exact where the series is linear in its unknowns, and otherwise from the sample `points`."""
    curve = unknowns.curves[index]
    if curve.shape:
        return drawn_series_band(unknowns, index, times, points)
    place = unknowns.places[index]
    positive = curve.name in unknowns.run.system.positive
    band = np.empty((4, len(times)))
    for batch in batches(len(times), factor.shape[1] + curve.basis.size):
        design = curve.basis.design(times[batch], np.empty(0))
        spread = design @ factor[place]
        band[:, batch] = curve_band(design @ mean[place], np.sqrt(np.vecdot(spread, spread)), positive)
    return band


def mixed(bands: list[Floats], weights: list[float]) -> Floats:
    """The band of a mixture. Each part is taken as two halves of normal distributions that meet at its mean."""
    if len(bands) == 1:
        return bands[0]
    means, sds, lowers, uppers = np.array(bands).swapaxes(0, 1)
    shares = np.array(weights) / sum(weights)
    mean = np.tensordot(shares, means, 1)
    sd = np.sqrt(np.tensordot(shares, sds**2 + (means - mean) ** 2, 1))
    sds_below = np.maximum((means - lowers) / _Z, 1e-300)
    sds_above = np.maximum((uppers - means) / _Z, 1e-300)
    ends = []
    for wanted, own_ends in ((0.025, lowers), (0.975, uppers)):
        low = own_ends.min(axis=0)
        high = own_ends.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = ndtr((middle - means) / np.where(middle < means, sds_below, sds_above))
            past = np.tensordot(shares, below, 1) > wanted
            low = np.where(past, low, middle)
            high = np.where(past, middle, high)
        ends.append((low + high) / 2)
    return np.array([mean, sd, np.minimum(ends[0], mean), np.maximum(ends[1], mean)])


def widened(band: Floats, sd: Floats, low: float, high: float) -> Floats:
    """With a further, independent error, and inside these bounds. The mean stays: doubt adds no rain to a dry hour."""
    mean, own_sd, lower, upper = band
    lower = mean - np.hypot(mean - lower, _Z * sd)
    upper = mean + np.hypot(upper - mean, _Z * sd)
    return np.array([mean, np.hypot(own_sd, sd), lower.clip(low), upper.clip(max=high)])


def within(band: Floats, low: float, high: float) -> Floats:
    """Of a curve that rests on a bound wherever it would pass it. Its sd is that of a censored normal distribution.

    The mean is only cut off. That of the censored distribution would lift a curve that rests off its bound by 0.4 sd.
    """
    mean = band[0]
    sd = band[1].clip(1e-300)
    a = np.clip((low - mean) / sd, -8, 8)
    b = np.clip((high - mean) / sd, -8, 8)
    density_a = np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    density_b = np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)
    # The first two moments of a standard normal variable that is clipped to [a, b].
    first = a * ndtr(a) + b * ndtr(-b) + density_a - density_b
    second = a**2 * ndtr(a) + b**2 * ndtr(-b) + ndtr(b) - ndtr(a) + a * density_a - b * density_b
    clipped = band.clip(low, high)
    clipped[1] = band[1] * np.sqrt((second - first**2).clip(0))
    return clipped
