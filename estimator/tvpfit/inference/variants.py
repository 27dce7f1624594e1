"""The doubt about a Gaussian process's roughness, as a few weighted sets of hyperparameters about their mode.

They lie either way along each principal axis of the hyperparameters' posterior, as in INLA's central composite design
(Rue et al., 2009). Each is weighted by how far the true posterior exceeds the normal one there.
"""

import math
from collections.abc import Iterator

import numpy as np

from tvpfit.inference.cholesky import Cholesky
from tvpfit.inference.coordinates import Part
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.linear_posterior import LinearPosterior
from tvpfit.inference.profile import ProfilePosterior, profiled_curves
from tvpfit.inference.regression import Regression


def mode_and_variants(regression: Regression) -> tuple[LinearPosterior, Iterator[tuple[float, LinearPosterior]]]:
    """Of one run, with its constants held. The variants come one at a time, as each is large."""
    mode = Evidence.at([regression], Scope(), Part.ALL_BUT_CONSTANTS)
    return mode.posterior, _variants(mode)


def _variants(mode: Evidence) -> Iterator[tuple[float, LinearPosterior]]:
    size = mode.space.size
    covariance = mode.information.factorised().solve(np.eye(size))
    (listed,) = mode.space.hyperparameters
    varied = [index for index, each in listed if each.key[0] == "roughness"]
    # Of the columns' noise, the least well known stands for all.
    noises = [index for index, each in listed if each.key[0] == "sd"]
    if noises:
        varied.append(max(noises, key=lambda index: covariance[index, index]))
    precision = Cholesky.of(covariance[np.ix_(varied, varied)]).solve(np.eye(len(varied)))
    axes = Cholesky.of(precision).inverse_factor()

    # Any profile moves along with them, by its sd at each knot: all together, or in a wave.
    deviations = {
        index: ProfilePosterior(mode.posterior, index).deviations() for index in profiled_curves(mode.posterior)
    }
    count = max([len(varied), *map(len, deviations.values())])
    for axis in range(count):
        for sign in (1, -1):
            weight = 1.0
            posterior = mode.posterior
            if axis < len(varied):
                step = np.zeros(size)
                step[varied] = sign * math.sqrt(count) * axes[:, axis]
                there = mode.moved(step)
                if there is None:
                    continue
                # The normal approximation expects a loss of count/2 there.
                weight = math.exp(min(there.value - mode.value, 0) + count / 2)
                posterior = there.posterior
            for index, changes in deviations.items():
                moved = ProfilePosterior(posterior, index).moved(sign * changes[axis % len(changes)])
                posterior = moved.posterior if moved else posterior
            yield weight, posterior
