"""Bands as arrays whose first axis is mean, sd, lower and upper."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from tvpfit.arrays import Floats
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.solve.ensemble import Links

_Z = 1.959963984540054
_NUMBERS_AT_ONCE = 2**20
_BISECTIONS = 16
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    size = max(_NUMBERS_AT_ONCE // max(numbers_each, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))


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
        band[2, linked], band[3, linked] = natural(own, band[2, linked]), natural(own, band[3, linked])
    return band


def sample_band(samples: Floats) -> Floats:
    """Over the last axis, from the samples that are finite; NaN where none is."""
    finite = np.abs(samples) < 1e150
    counts, ordered = finite.sum(axis=-1), np.sort(np.where(finite, samples, np.nan))
    mean = np.where(finite, samples, 0).sum(axis=-1) / counts
    sd = np.sqrt((np.where(finite, samples - mean[..., None], 0) ** 2).sum(axis=-1) / np.maximum(counts - 1, 1))
    last, ends = np.maximum(counts - 1, 0), []
    for share in (0.025, 0.975):
        # The k-th of n ordered draws has k / (n + 1) of the distribution below it, on average.
        place = np.clip(share * (counts + 1) - 1, 0, last)[..., None]
        below, above = (np.take_along_axis(ordered, side(place).astype(np.int64), -1) for side in (np.floor, np.ceil))
        ends.append((below + (above - below) * (place % 1))[..., 0])
    return np.array([mean, sd, np.minimum(ends[0], mean), np.maximum(ends[1], mean)])


def curve_band(problem: Problem, index: int, times: Floats, mean: Floats, root: Floats, shaped: Floats) -> Floats:
    """Exact where the curve is linear in its unknowns; else from the sample `shaped`."""
    curve, place, band = problem.curves[index], problem.places[index], np.empty((4, len(times)))
    positive = curve.name in problem.system.positive
    if curve.shape:
        samples = natural(problem.links, shaped)[place]
        for batch in batches(len(times), samples.shape[1]):
            values = curve.basis.values(times[batch], samples)
            band[:, batch] = sample_band(np.exp(np.minimum(values, 300)) if positive else values)
        return band
    for batch in batches(len(times), root.shape[1] + curve.basis.size):
        design = curve.basis.design(times[batch], np.empty(0))
        spread = design @ root[place]
        sd = np.sqrt(np.vecdot(spread, spread))
        band[:, batch] = (log_normal_band if positive else normal_band)(design @ mean[place], sd)
    return band


def mixed(bands: list[Floats], weights: Floats) -> Floats:
    """The band of a mixture. Each part is taken as two halves of normal distributions that meet at its mean.

    `weights` has a row for each part, which may differ along the band.
    """
    if len(bands) == 1:
        return bands[0]
    means, sds, lowers, uppers = np.array(bands).swapaxes(0, 1)
    mean = (weights * means).sum(axis=0)
    below, above = (np.maximum(reach / _Z, 1e-300) for reach in (means - lowers, uppers - means))
    ends = []
    for share, parts in ((0.025, lowers), (0.975, uppers)):
        low, high = parts.min(axis=0), parts.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            past = (weights * ndtr((middle - means) / np.where(middle < means, below, above))).sum(axis=0) > share
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        ends.append((low + high) / 2)
    sd = np.sqrt((weights * (sds**2 + (means - mean) ** 2)).sum(axis=0))
    return np.array([mean, sd, np.minimum(ends[0], mean), np.maximum(ends[1], mean)])


def widened(band: Floats, sd: Floats, positive: bool) -> Floats:
    """With a further, independent error."""
    mean, own, lower, upper = band
    lower, upper = mean - np.hypot(mean - lower, _Z * sd), mean + np.hypot(upper - mean, _Z * sd)
    return np.array([mean, np.hypot(own, sd), lower.clip(0) if positive else lower, upper])


def within(band: Floats, low: float, high: float) -> Floats:
    """Of a curve that rests on a bound wherever it would pass it."""
    mean, sd = band[0], band[1].clip(1e-300)
    below, above = ((end - mean) / sd for end in (low, high))
    first, second = np.clip([below, above], -8, 8)
    inside, bells = ndtr(second) - ndtr(first), np.exp(-(np.array([first, second]) ** 2) / 2) / np.sqrt(2 * np.pi)
    shift = first * ndtr(first) + second * ndtr(-second) + bells[0] - bells[1]
    squares = first**2 * ndtr(first) + second**2 * ndtr(-second) + inside + first * bells[0] - second * bells[1]
    mean = (mean + sd * shift).clip(low, high)
    lower, upper = band[2:].clip(low, high)
    return np.array(
        [mean, band[1] * np.sqrt((squares - shift**2).clip(0)), np.minimum(lower, mean), np.maximum(upper, mean)]
    )
