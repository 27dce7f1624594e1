"""A refined fit as a solution, and the constants that rest on a bound."""

import numpy as np

from tvpfit.posterior.posterior import Mode
from tvpfit.problem.measured import column_of
from tvpfit.problem.priors import natural
from tvpfit.refine.linearise import Track
from tvpfit.refine.local import LocalPosterior
from tvpfit.solve.ensemble import BOUNDED

# The prior's working coordinate has to be pulled this far, which is to the outer fiftieth of its interval.
_PULLED = 2.0


def log_likelihood(track: Track) -> float | None:
    """Of every cell, given the trajectory. With process noise there is no one trajectory."""
    problem, record = track.problem, track.problem.record
    if problem.noise.total_process.any():
        return None
    values = natural(problem.links, track.point)[problem.constant_places]
    constants, readings = problem.known | dict(zip(problem.constants, values.tolist(), strict=True)), track.readings
    total = sum(
        column_of(problem, index, constants, readings.states).log_likelihoods(readings.means[block]).sum()
        for index, block in enumerate(record.blocks)
    )
    return float(total - record.log_jacobian) if np.isfinite(total) else None


def mode_of(fit: LocalPosterior, weight: float, height: float | None) -> Mode:
    return Mode(weight, height, natural(fit.problem.links, fit.mean)[: fit.problem.constant_places.stop])


def at_bound(fit: LocalPosterior) -> list[str]:
    """Those whose data, taken as linear, point past the bound.

    At w, the prior holds against the data with the force w. So they would move on by w over their precision, where the
    bound is about 1/w away.
    """
    own = slice(fit.problem.constant_places.stop)
    pulled, precisions = np.abs(fit.mean[own]), 1 / (fit.root[own] ** 2).sum(axis=1).clip(1e-300) - 1
    past = (fit.problem.links.kinds[own] >= BOUNDED) & (pulled > _PULLED) & (precisions < pulled**2 + 1)
    return [name for name, flag in zip(fit.problem.names, past, strict=False) if flag]
