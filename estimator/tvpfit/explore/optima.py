"""Every optimum that the data allow: from many starts, until more are unlikely to help."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from tvpfit.arrays import Flags, Floats
from tvpfit.explore.climb import climb
from tvpfit.explore.landscape import FINE, Landscape, Slopes

# An optimum this far below the best, in log likelihood, is not allowed by the data.
ALLOWED = 7.0
# Two ends of climbs are one optimum unless every way between them dips by this much.
_BARRIER = 2.0
_CROSSINGS = np.array([[0.25], [0.5], [0.75]])
_MOST_OPTIMA = 8
_BATCH = 32
# A gain of less than this is no news. Nor is a further optimum's, unless it comes this near to the best.
_NEWS, _RIVAL = 0.1, 2.0
# The search ends once this many starts for each unknown have brought no news, or if most of the first end at a peak.
_QUIET_STARTS, _EASY = 24, 0.5
# Half as many are enough once so many fresh starts have reached the best.
_OFTEN = 8
# Past this much work it ends regardless. That takes two minutes or so.
MOST_WORK = 8e9


@dataclass
class Optimum:
    """`ends` are the good places at which climbs ended on it: many, on a ridge."""

    point: Floats
    height: float
    information: Floats
    ends: list[Floats]


def polished(landscape: Landscape, starts: Floats) -> list[Optimum]:
    landscape.adapt(starts[0])
    found = climb(landscape, starts, most=300, enough=1e-4, tolerance=FINE)
    return [
        Optimum(point, float(height), information, [point])
        for point, height, _, information in zip(*found, strict=True)
    ]


def _joined(landscape: Landscape, ends: Slopes, optimum: Optimum) -> Flags:
    """Which of these ends lie on the optimum. The way may curve, so points on the line climb at right angles."""
    known = np.array([optimum.point, *optimum.ends])
    nearest = known[((ends.points[:, None] - known) ** 2 @ landscape.coordinates.precisions).argmin(axis=1)]
    ways = ends.points - nearest
    joined = np.vecdot(ways, ways @ (optimum.information + np.diag(landscape.coordinates.precisions))) < 1
    if len(far := np.flatnonzero(~joined)):
        starts = (nearest[far, None] + _CROSSINGS * ways[far, None]).reshape(-1, landscape.size)
        across = (ways[far] * ~landscape.of_noise).repeat(len(_CROSSINGS), axis=0)
        passes = climb(landscape, starts, most=60, enough=0.05, across=across).heights.reshape(len(far), -1)
        joined[far] = passes.min(axis=1) > np.minimum(ends.heights[far], optimum.height) - _BARRIER
    return np.asarray(joined)


def _gathered(landscape: Landscape, optima: list[Optimum], ends: Slopes) -> list[Optimum]:
    """The known optima with these ends among them, best first."""
    best, optima = max([ends.heights.max(), *(each.height for each in optima)]), list(optima)
    left = [row for row in np.argsort(-ends.heights).tolist() if ends.heights[row] > best - ALLOWED]
    optima, number = [each for each in optima if each.height > best - ALLOWED], 0
    while left and (number < max(len(optima), _MOST_OPTIMA) or ends.heights[left[0]] == best):
        if number == len(optima):
            optima.append(Optimum(ends.points[left[0]], ends.heights[left[0]], ends.information[left[0]], []))
        optimum, joined = optima[number], _joined(landscape, Slopes(*(part[left] for part in ends)), optima[number])
        own, left = np.compress(joined, left).tolist(), np.compress(~joined, left).tolist()
        optimum.ends += [ends.points[row] for row in own if ends.heights[row] > optimum.height - _BARRIER / 2]
        if own and ends.heights[own[0]] > optimum.height:
            optimum.point, optimum.height, _, optimum.information = (part[own[0]] for part in ends)
        number += 1
    return sorted(optima, key=lambda each: -each.height)[:_MOST_OPTIMA]


def _hops(fresh: Floats, origins: Floats, rng: np.random.Generator) -> Floats:
    """Good ends with a few unknowns drawn anew. One that has run onto a plateau rarely comes back by itself."""
    anew = rng.random(fresh.shape) < rng.uniform(0.1, 0.5, (len(fresh), 1))
    anew[np.arange(len(fresh)), rng.integers(fresh.shape[1], size=len(fresh))] = True
    return np.where(anew, fresh, origins[rng.integers(len(origins), size=len(fresh))])


def _elite(points: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """The best few ends, no two of one height."""
    rows = np.unique(-np.round(heights), return_index=True)[1][:6]
    return points[rows], heights[rows]


def _is_peak(landscape: Landscape, optimum: Optimum) -> bool:
    """Whether the data narrow every direction tenfold. A plateau draws many starts too, and hides better fits."""
    scales = landscape.coordinates.precisions**-0.5
    return bool(np.linalg.eigvalsh(optimum.information * scales * scales[:, None]).min() > 100)


def find_optima(landscape: Landscape, effort: float = 1.0) -> list[Optimum]:
    """Best first; none if no trajectory could be followed. The starts are the same for every seed."""
    box, rng, sobol = landscape.coordinates, np.random.default_rng(0), qmc.Sobol(landscape.size, rng=0)
    optima, elite, heights = list[Optimum](), np.empty((0, landscape.size)), np.empty(0)
    tried = news = 0
    fresh = np.empty(0)
    quiet, told = _QUIET_STARTS * int((~landscape.of_noise).sum()) * effort, (-np.inf, 0)
    while (
        tried - news < max(quiet / (1 + ((fresh > told[0] - _NEWS).sum() >= _OFTEN)), news * effort, 1)
        and landscape.work < MOST_WORK * effort**2
    ):
        shares = sobol.random(_BATCH)
        starts = np.where(np.arange(_BATCH)[:, None] % 4 == 3, box.spread(shares, True), box.spread(shares, False))
        if optima:
            starts[_BATCH // 2 :] = _hops(starts[_BATCH // 2 :], elite, rng)
        elif not tried:
            starts[0] = box.spread(np.full(landscape.size, 0.5), True)
        ends = climb(landscape, starts, most=150, enough=0.01, lead=ALLOWED, best=told[0])
        tried, fresh = tried + _BATCH, np.append(fresh, ends.heights[: _BATCH // 2 if optima else _BATCH])
        if np.isfinite(ends.heights).any():
            optima = _gathered(landscape, optima, ends)
            elite, heights = _elite(np.vstack([elite, ends.points]), np.append(heights, ends.heights))
            rivals = sum(each.height > optima[0].height - _RIVAL for each in optima)
            if optima[0].height > told[0] + _NEWS or rivals > told[1]:
                news, told = tried, (optima[0].height, rivals)
            if tried == _BATCH and np.mean(ends.heights > told[0] - _NEWS) > _EASY and _is_peak(landscape, optima[0]):
                break
    if not optima:
        return []
    finer = polished(landscape, np.array([each.point for each in optima]))
    for before, after in zip(optima, finer, strict=True):
        after.ends += before.ends
    finer.sort(key=lambda each: -each.height)
    return [each for each in finer if each.height > finer[0].height - ALLOWED]
