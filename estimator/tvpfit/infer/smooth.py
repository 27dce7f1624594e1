"""The states at any time in the record, given all the data."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import EstimationError
from tvpfit.infer.linearise import follow
from tvpfit.infer.sweep import smooth
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress


class Smoothed(NamedTuple):
    """In working coordinates, states = `means + slopes @ (unknowns − point) + roots @ normal`, at each time."""

    point: Floats
    means: Floats
    slopes: Floats
    roots: Floats

    def sample(self, times: slice, unknowns: Floats, normal: Floats) -> Floats:
        """Times × states × members."""
        shared = self.slopes[times] @ (unknowns - self.point[:, None])
        return np.asarray(self.means[times, :, None] + shared + self.roots[times] @ normal)


def smoothed(problem: Problem, point: Floats, times: Floats, progress: Progress) -> Smoothed:
    """`times` are sorted and distinct."""
    track = follow(problem, point, progress, report=times)
    if track is None:
        raise EstimationError(
            "diverged",
            "The fitted trajectory cannot be followed through the record. Add 'noise.process', or narrow the priors.",
        )
    records, states = track.records, len(problem.system.states)
    slopes = np.zeros((len(times), states, len(point)))
    rows = track.rows(point, slopes)
    means = problem.working_states(records.path[records.kept >= 0].T).T
    filtered = records.covariances
    if not len(records.gains):
        return Smoothed(point, means, slopes, filtered)
    pulls, weights = np.zeros((len(times), states, len(point) + 1)), np.zeros_like(filtered)
    smooth(records, track.cells, rows, pulls, weights, np.zeros((5, states, max(states, len(point) + 1))))
    corrections, covariances = filtered @ pulls, filtered - filtered @ weights @ filtered
    # States may differ by many orders of magnitude, so the root is taken of their correlations.
    sds = np.sqrt(np.diagonal(filtered, axis1=1, axis2=2).clip(1e-300))[:, :, None]
    variances, directions = np.linalg.eigh(covariances / sds / sds.transpose(0, 2, 1))
    roots = sds * directions * np.sqrt(variances.clip(0))[:, None, :]
    return Smoothed(point, means + corrections[:, :, -1], slopes - corrections[:, :, :-1], roots)
