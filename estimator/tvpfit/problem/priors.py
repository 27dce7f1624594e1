"""Priors in working coordinates, where each is a normal distribution."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tvpfit.arrays import Floats
from tvpfit.basis.base import Basis
from tvpfit.basis.walk import Walk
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
        low, width = math.log(prior.low), math.log(prior.high / prior.low)
        if bounded:
            return Scalar(name, 0.0, 1.0, LOG_BOUNDED, low, width)
        return Scalar(name, low + width / 2, width / math.sqrt(12), LOGGED, low, -width, uniform=True)
    centre, sd = moments_of(prior)
    if positive:
        variance = math.log1p((sd / centre) ** 2)
        centre, sd = math.log(centre) - variance / 2, math.sqrt(variance)
    found = Scalar(name, centre, sd, LOGGED if positive else PLAIN)
    if isinstance(prior, Between):
        found = found._replace(low=prior.low, width=prior.high - prior.low, uniform=not bounded)
        return found._replace(centre=0.0, sd=1.0, kind=BOUNDED) if bounded else found
    return found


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
            coordinates[index] = ndtri(np.clip((value - links.lows[index]) / links.widths[index], 1e-9, 1 - 1e-9))
    return coordinates


def link_slopes(links: Links, point: Floats) -> Floats:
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


class Level(NamedTuple):
    """Where a curve lies (its logarithm, if positive): the prior of its mean, and how far it swings about that."""

    centre: float
    sd: float
    swing: float


def level_of(values: Between, positive: bool) -> Level:
    low, high = values.low, values.high
    if positive:
        low, high = math.log(low or high / 100), math.log(high)
    return Level((low + high) / 2, (high - low) / 2, (high - low) / 2)


@dataclass(frozen=True)
class Curve:
    """A varying parameter: its basis, and the prior of its coefficients and shape."""

    name: str
    basis: Basis
    level: Level
    shape: tuple[Scalar, ...] = ()
    # The paper's prior: the same for every coefficient.
    each: Scalar | None = None
    shrink: bool = False
    # What shrinkage kept, in place of the basis's plain prior, and the log evidence that those choices cost.
    shrunk: Floats | None = None
    shrink_cost: float = 0.0
    # The log prior odds against this shape among all that were searched.
    search_cost: float = 0.0
    # Added to the series: the whole curve beside a constant, or the trend beside a wave.
    walk: Walk | None = None
    # Whether shrinkage keeps to single terms or starts from a whole spectrum; None is whichever does better.
    sparse: bool | None = None
    # Whether other runs have the very same curve.
    shared: bool = False

    @cached_property
    def scalars(self) -> list[Scalar]:
        """Coefficients, then shape. Unless `each` is set, `centre` and `root` give the coefficients' prior."""
        each = self.each or Scalar("", 0.0, 1.0)
        return [Scalar(f"{self.name}.c{index}", *each[1:]) for index in range(self.basis.size)] + list(self.shape)

    @cached_property
    def centre(self) -> Floats:
        if self.each:
            return np.full(self.basis.size, self.each.centre)
        return self.level.centre * self.basis.level()

    @cached_property
    def root(self) -> Floats:
        """Coefficients are `centre + root @ normal`. Its columns are orthogonal."""
        if self.each:
            return self.each.sd * np.eye(self.basis.size)
        swings = self.level.swing * self.basis.plain_root() if self.shrunk is None else self.shrunk
        root = np.column_stack([self.level.sd * self.basis.level(), swings[:, swings.any(axis=0)]])
        if (np.count_nonzero(root, axis=1) <= 1).all():
            return root
        directions, sds, _ = np.linalg.svd(root, full_matrices=False)
        kept = sds > 1e-11 * sds[0]
        return np.asarray(directions[:, kept] * sds[kept])

    @property
    def cost(self) -> float:
        """The log evidence that its choices cost."""
        return self.shrink_cost + self.search_cost + (self.walk.cost if self.walk else 0.0)

    @property
    def sizes_itself(self) -> bool:
        """Whether the size of its swings is a matter for the data, and not for the prior."""
        return not self.shared and (self.shrunk is not None or bool(self.walk and self.walk.open))

    def scaled(self, factor: float) -> "Curve":
        """With swings larger by this factor."""
        shrunk = None if self.shrunk is None else factor * self.shrunk
        return replace(self, shrunk=shrunk, walk=self.walk and self.walk.scaled(factor))

    def on(self, basis: Basis, shape: tuple[Scalar, ...] = (), *, shrink: bool, search_cost: float = 0.0) -> "Curve":
        """The same parameter in another basis."""
        each = None if shrink else self.each
        return Curve(self.name, basis, self.level, shape, each, shrink, search_cost=search_cost)
