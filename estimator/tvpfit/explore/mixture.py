"""A mixture of Student's t distributions that follows a sample round bends, and across optima."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import gammaln, logsumexp

from tvpfit.arrays import Floats, Ints

# Heavy tails, since a proposal has to reach wherever the posterior does.
_FREEDOM = 5
_MOST_PARTS, _POINTS_FOR_EACH_UNKNOWN = 8, 40


class Part(NamedTuple):
    weight: float
    mean: Floats
    root: Floats  # lower triangular

    def distances(self, points: Floats) -> Floats:
        """Squared, in sds."""
        return np.asarray((np.linalg.solve(self.root, (points - self.mean).T) ** 2).sum(axis=0))


def triangular(root: Floats) -> Floats:
    """The lower triangular root of the same covariance."""
    return np.asarray(np.linalg.qr(root.T, "r")).T


def _part(points: Floats, weight: float, floor: Floats) -> Part:
    deviations = points - points.mean(axis=0)
    return Part(weight, points.mean(axis=0), triangular(np.hstack([deviations.T / len(points) ** 0.5, floor])))


def parts_of(points: Floats, weight: float, fallback: Part, rng: np.random.Generator) -> list[Part]:
    """For the points of one optimum: one part over them all, and one for each cluster."""
    least = _POINTS_FOR_EACH_UNKNOWN * points.shape[1]
    if len(points) < least / 4:
        return [fallback._replace(weight=weight)]
    whole = _part(points, weight, 1e-3 * fallback.root)
    if (count := min(len(points) // least, _MOST_PARTS)) < 2:
        return [whole]
    with warnings.catch_warnings(action="ignore"):
        labels = kmeans2(np.linalg.solve(whole.root, (points - whole.mean).T).T, count, minit="points", rng=rng)[1]
    clusters = [own for label in range(count) if len(own := points[labels == label]) > least / 8]
    parts = [_part(own, 0.8 * weight * len(own) / len(points), 0.02 * whole.root) for own in clusters]
    return [whole._replace(weight=0.2 * weight), *parts]


class Mixture:
    def __init__(self, parts: list[Part]) -> None:
        self.parts, self._roots = parts, np.array([part.root for part in parts])
        self._weights = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)

    def log_parts(self, points: Floats) -> Floats:
        """Parts × points: the log density of each, with its weight."""
        size = points.shape[1]
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        volumes = np.log(np.abs(np.diagonal(self._roots, axis1=1, axis2=2))).sum(axis=1)
        tails = (_FREEDOM + size) / 2 * np.log1p(np.array([part.distances(points) for part in self.parts]) / _FREEDOM)
        return np.asarray((constant + np.log(self._weights) - volumes)[:, None] - tails)

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(logsumexp(self.log_parts(points), axis=0))

    def steps(self, chosen: Ints, rng: np.random.Generator) -> Floats:
        """Normal, in the shape of the chosen parts."""
        return np.asarray(np.matvec(self._roots[chosen], rng.standard_normal((len(chosen), self._roots.shape[1]))))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = np.sort(rng.choice(len(self.parts), count, p=self._weights))
        steps = self.steps(chosen, rng) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return np.asarray(np.array([part.mean for part in self.parts])[chosen] + steps)
