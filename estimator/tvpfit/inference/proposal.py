"""The sampler's proposal: a mixture of Student's t distributions, which follows a sample round bends."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import gammaln, logsumexp

from tvpfit.arrays import Floats, Ints

# Heavy tails, since a proposal has to reach wherever the posterior does.
_FREEDOM = 5
_MOST_CLUSTERS = 8
# A covariance is estimated from at least a few points for each dimension, and a cluster is made for each so many.
_POINTS_PER_DIMENSION = 40
# The part over all of an optimum's points keeps this share of its weight, for what lies between the clusters.
_WHOLE_SHARE = 0.2


class StudentT(NamedTuple):
    weight: float
    mean: Floats
    factor: Floats  # lower triangular

    def squared_distances(self, points: Floats) -> Floats:
        return np.asarray((np.linalg.solve(self.factor, (points - self.mean).T) ** 2).sum(axis=0))


def triangular(factor: Floats) -> Floats:
    """The lower triangular factor of the same covariance."""
    return np.asarray(np.linalg.qr(factor.T, "r")).T


def _fitted(points: Floats, weight: float, floor: Floats) -> StudentT:
    """`floor` is a factor of a small covariance that is added."""
    deviations = (points - points.mean(axis=0)) / np.sqrt(len(points))
    return StudentT(weight, points.mean(axis=0), triangular(np.hstack([deviations.T, floor])))


def parts_for(points: Floats, weight: float, fallback: StudentT, rng: np.random.Generator) -> list[StudentT]:
    """For the points of one optimum: one part over them all, and one for each cluster."""
    enough = _POINTS_PER_DIMENSION * points.shape[1]
    if len(points) < enough / 4:
        return [fallback._replace(weight=weight)]
    whole = _fitted(points, weight, 1e-3 * fallback.factor)
    count = min(len(points) // enough, _MOST_CLUSTERS)
    if count < 2:
        return [whole]
    whitened = np.linalg.solve(whole.factor, (points - whole.mean).T).T
    with warnings.catch_warnings(action="ignore"):
        _, labels = kmeans2(whitened, count, minit="points", rng=rng)
    parts = [whole._replace(weight=_WHOLE_SHARE * weight)]
    for label in range(count):
        cluster = points[labels == label]
        if len(cluster) > enough / 8:
            parts.append(
                _fitted(cluster, (1 - _WHOLE_SHARE) * weight * len(cluster) / len(points), 0.02 * whole.factor)
            )
    return parts


class Proposal:
    def __init__(self, parts: list[StudentT]) -> None:
        self.parts = parts
        self._factors = np.array([part.factor for part in parts])
        self._means = np.array([part.mean for part in parts])
        self._weights = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)

    def log_parts(self, points: Floats) -> Floats:
        """Parts × points: the log density of each part, with its weight."""
        size = points.shape[1]
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        log_volumes = np.log(np.abs(np.diagonal(self._factors, axis1=1, axis2=2))).sum(axis=1)
        distances = np.array([part.squared_distances(points) for part in self.parts])
        tails = (_FREEDOM + size) / 2 * np.log1p(distances / _FREEDOM)
        return np.asarray((constant + np.log(self._weights) - log_volumes)[:, None] - tails)

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(logsumexp(self.log_parts(points), axis=0))

    def normal_steps(self, chosen: Ints, rng: np.random.Generator) -> Floats:
        """In the shape of the chosen parts."""
        normal = rng.standard_normal((len(chosen), self._means.shape[1]))
        return np.asarray(np.matvec(self._factors[chosen], normal))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.parts), count, p=self._weights)
        stretches = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return np.asarray(self._means[chosen] + stretches * self.normal_steps(chosen, rng))
