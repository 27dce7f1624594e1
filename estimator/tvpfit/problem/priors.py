"""Priors in working coordinates, where each is a normal distribution."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tvpfit.arrays import Floats
from tvpfit.solve.ensemble import BOUNDED, LOG_BOUNDED, LOGGED, PLAIN, Links
from tvpfit.spec.parts import Between, Normal


class Scalar(NamedTuple):
    """One unknown number. With `uniform`, the filter's first draw is even between `low` and `low + width`.

    A width below 0 marks those two as logarithms.
    """

    name: str
    centre: float
    sd: float
    kind: int = PLAIN
    low: float = 0.0
    width: float = 0.0
    uniform: bool = False

    @property
    def width_about_zero(self) -> float:
        """The scale on which values near 0 differ under this prior. It is 0 for a prior on the log scale."""
        if self.kind == PLAIN:
            return self.sd
        if self.kind == BOUNDED and self.low < 0 < self.low + self.width:
            return self.width
        # An interval that ends at 0 may be searched down to a small part of its width.
        return 1e-6 * self.width if self.kind == BOUNDED else 0.0


def moments_of(prior: float | Normal | Between) -> tuple[float, float]:
    if isinstance(prior, Between) and prior.scale == "log":
        # The median, as the mean of a prior over decades is no typical value.
        median = math.sqrt(prior.low * prior.high)
        return median, median * min(math.log(prior.high / prior.low) / math.sqrt(12), 1.0)
    if isinstance(prior, Between):
        return (prior.low + prior.high) / 2, (prior.high - prior.low) / math.sqrt(12)
    return (prior.mean, prior.sd) if isinstance(prior, Normal) else (prior, 0.0)


def scalar(name: str, prior: Normal | Between, positive: bool, bounded: bool) -> Scalar:
    """With `bounded`, an interval holds for good; without, it is only where the first draw comes from."""
    if isinstance(prior, Between) and prior.scale == "log":
        low = math.log(prior.low)
        width = math.log(prior.high / prior.low)
        if bounded:
            return Scalar(name, 0.0, 1.0, LOG_BOUNDED, low, width)
        return Scalar(name, low + width / 2, width / math.sqrt(12), LOGGED, low, -width, uniform=True)
    centre, sd = moments_of(prior)
    if positive:
        variance = math.log1p((sd / centre) ** 2)
        centre = math.log(centre) - variance / 2
        sd = math.sqrt(variance)
    found = Scalar(name, centre, sd, LOGGED if positive else PLAIN)
    if isinstance(prior, Between):
        found = found._replace(low=prior.low, width=prior.high - prior.low, uniform=not bounded)
        return found._replace(centre=0.0, sd=1.0, kind=BOUNDED) if bounded else found
    return found


def decades(prior: Scalar) -> float:
    """How many decades a prior spans; a normal one, within two sds. One that holds 0 spans them all."""
    if prior.kind == LOGGED:
        return 4 * prior.sd / math.log(10)
    if prior.kind == LOG_BOUNDED:
        return prior.width / math.log(10)
    if prior.kind == BOUNDED:
        low = prior.low
        high = prior.low + prior.width
    else:
        low = prior.centre - 2 * prior.sd
        high = prior.centre + 2 * prior.sd
    if low * high <= 0:
        return math.inf
    return abs(math.log10(high / low))


def links_of(scalars: list[Scalar], rows: list[int]) -> Links:
    return Links(
        np.array([each.kind for each in scalars], dtype=np.int64),
        np.array([each.low for each in scalars], dtype=np.float64),
        np.array([each.width for each in scalars], dtype=np.float64),
        np.array(rows, dtype=np.int64),
    )


def natural(links: Links, working: Floats) -> Floats:
    """Unknowns (on the first axis) in their own units."""
    values = working.copy()
    for index in links.kinds.nonzero()[0]:
        if links.kinds[index] == LOGGED:
            values[index] = np.exp(np.minimum(working[index], 300))
        else:
            values[index] = links.lows[index] + links.widths[index] * ndtr(working[index])
            values[index] = np.exp(values[index]) if links.kinds[index] == LOG_BOUNDED else values[index]
    return values


def working(links: Links, values: Floats) -> Floats:
    coordinates = values.copy()
    for index in links.kinds.nonzero()[0]:
        if links.kinds[index] == LOGGED:
            coordinates[index] = np.log(np.maximum(values[index], 1e-300))
        else:
            value = np.log(np.maximum(values[index], 1e-300)) if links.kinds[index] == LOG_BOUNDED else values[index]
            coordinates[index] = ndtri(np.clip((value - links.lows[index]) / links.widths[index], 1e-12, 1 - 1e-12))
    return coordinates


def link_derivatives(links: Links, point: Floats) -> Floats:
    """The derivative of `natural`."""
    bell = links.widths * np.exp(-(np.clip(point, -30, 30) ** 2) / 2) / math.sqrt(2 * math.pi)
    logged = (links.kinds == LOGGED) | (links.kinds == LOG_BOUNDED)
    return np.where(links.kinds >= BOUNDED, bell, 1.0) * np.where(logged, natural(links, point), 1.0)


def draw(scalars: list[Scalar], members: int, rng: np.random.Generator) -> Floats:
    """Independent draws: scalars × members."""
    numbers = [(each.low, abs(each.width)) if each.uniform else (each.centre, each.sd) for each in scalars]
    starts, widths = np.array(numbers, dtype=np.float64).reshape(-1, 2, 1).transpose(1, 0, 2)
    samples = rng.standard_normal((len(scalars), members))
    if uniform := [row for row, each in enumerate(scalars) if each.uniform]:
        samples[uniform] = ndtr(samples[uniform])
    samples = starts + widths * samples
    if logged := [row for row in uniform if scalars[row].kind == LOGGED and scalars[row].width > 0]:
        samples[logged] = np.log(samples[logged])
    return np.asarray(samples)
