"""Whether the normal approximation that refinement reports is true to the posterior."""

import numpy as np
from scipy.special import logsumexp, softmax

from tvpfit.arrays import Floats
from tvpfit.compiled import LANES
from tvpfit.explore.landscape import Landscape
from tvpfit.problem.priors import links_of, natural, working

# The two may differ by this much in total variation, which a shift by a sixth of an sd gives.
_SOUND = 0.065
# Each draw reaches this many times further along one axis, to find a plateau beside the peak.
_FURTHER = 3.0


def stretches(landscape: Landscape, point: Floats) -> tuple[Floats, Floats]:
    """A point in refinement's working coordinates, and the slopes of the landscape's by those."""
    box, links = landscape.coordinates, links_of(landscape.scalars, [-1] * landscape.size)
    centre = working(links, box.values(point))
    steps = 1e-4 * np.array([each.sd for each in landscape.scalars])
    above, below = (box.points(natural(links, centre + side * steps)) for side in (1, -1))
    return centre, (above - below) / (2 * steps)


def is_normal(landscape: Landscape, point: Floats, information: Floats) -> bool:
    """By importance sampling. Open levels of the noise are held, since refinement allows for them in its own way."""
    own, links = ~landscape.is_level, links_of(landscape.scalars, [-1] * landscape.size)
    if not own.any():
        return True
    centre, slopes = stretches(landscape, point)
    means, sds = np.array([(each.centre, each.sd) for each in landscape.scalars])[own].T
    scaled = (information * slopes * slopes[:, None])[np.ix_(own, own)] * sds * sds[:, None]
    strengths, directions = np.linalg.eigh(scaled)
    normal = np.random.default_rng(0).standard_normal((own.sum(), LANES // 2))
    normal[np.arange(LANES // 2) % len(normal), np.arange(LANES // 2)] *= _FURTHER
    normal, draws = np.hstack([normal, -normal]), centre[:, None].repeat(LANES, axis=1)
    draws[own] += sds[:, None] * (directions / np.sqrt(1 + strengths.clip(0)) @ normal)
    logs = landscape.log_likelihoods(landscape.coordinates.points(natural(links, draws).T))
    logs += ((normal**2).sum(axis=0) - (((draws[own].T - means) / sds) ** 2).sum(axis=1)) / 2
    of_normal = -logsumexp(normal**2 * (1 - _FURTHER**-2) / 2, axis=0)
    return bool(np.abs(softmax(of_normal + logs) - softmax(of_normal)).sum() / 2 < _SOUND)
