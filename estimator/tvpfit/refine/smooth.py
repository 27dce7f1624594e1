"""The states at any time in the record, given all the data."""

from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import EstimationError
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Series
from tvpfit.progress import Progress
from tvpfit.refine.linearise import Track, follow
from tvpfit.refine.passes import smooth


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


def _backward(track: Track, rows: Floats) -> tuple[Floats, Floats]:
    """At the kept nodes: the correction to the filtered states for each column of `rows`, and their covariance."""
    filtered, width = track.tape.covariances, rows.shape[1]
    states = filtered.shape[1]
    pulls, weights = np.zeros((len(filtered), states, width)), np.zeros_like(filtered)
    smooth(track.tape, track.cells, rows, pulls, weights, np.zeros((5, states, max(states, width))))
    return filtered @ pulls, filtered - filtered @ weights @ filtered


def smoothed_path(problem: Problem, point: Floats, progress: Progress) -> Series | None:
    """The states at each row, in natural units, given the unknowns. The problem has process noise."""
    track = follow(problem, point, progress, report=problem.record.times)
    if track is None:
        return None
    corrections, _ = _backward(track, track.tape.innovations[:, None])
    states = problem.working_states(track.tape.path[track.tape.kept >= 0].T) + corrections[:, :, 0].T
    return Series(problem.record.times, problem.natural_states(states).T)


def smoothed(problem: Problem, point: Floats, times: Floats, progress: Progress) -> Smoothed:
    """`times` are sorted and distinct."""
    track = follow(problem, point, progress, report=times)
    if track is None:
        raise EstimationError(
            "diverged",
            "The fitted trajectory cannot be followed through the record. Add 'noise.process', or narrow the priors.",
        )
    tape, states = track.tape, len(problem.system.states)
    slopes = np.zeros((len(times), states, len(point)))
    rows = track.rows(point, slopes)
    means = problem.working_states(tape.path[tape.kept >= 0].T).T
    filtered = tape.covariances
    if not len(tape.gains):
        return Smoothed(point, means, slopes, filtered)
    corrections, covariances = _backward(track, rows)
    # States may differ by many orders of magnitude, so the root is taken of their correlations.
    sds = np.sqrt(np.diagonal(filtered, axis1=1, axis2=2).clip(1e-300))[:, :, None]
    variances, directions = np.linalg.eigh(covariances / sds / sds.transpose(0, 2, 1))
    roots = sds * directions * np.sqrt(variances.clip(0))[:, None, :]
    return Smoothed(point, means + corrections[:, :, -1], slopes - corrections[:, :, :-1], roots)
