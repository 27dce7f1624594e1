"""The unknowns of all runs as one *position*, in which their prior is standard normal.

A position lists each run's own coordinates in turn, and then those that the runs share, as an `Arrow` does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.sparse import csr_array

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.inference.cholesky import Arrow, Cholesky
from tvpfit.problem.hypothesis import Hypothesis

# The ridge that picks the shortest position where several give the same point.
_RIDGE = 1e-12

# Below this many rows, making a sparse matrix costs more than it saves.
_LEAST_SPARSE = 200


class Part(Enum):
    """Which of the unknowns are free. Those that a hypothesis holds never are."""

    ALL = "all"
    CONSTANTS = "constants"
    ALL_BUT_CONSTANTS = "all but constants"


@dataclass(frozen=True)
class Coordinates:
    """The point of run r is `offsets[r] + factors[r] @ position[indices[r]]`."""

    offsets: list[Floats]
    factors: list[Floats]
    indices: list[Ints]
    shared: int
    bounded: Flags  # by coordinate: whether it is that of an unknown in an interval

    @property
    def size(self) -> int:
        return len(self.bounded)

    def points(self, position: Floats) -> list[Floats]:
        return [offset + change for offset, change in zip(self.offsets, self.changes(position), strict=True)]

    def changes(self, step: Floats) -> list[Floats]:
        """Of each run's point, for a step or for a matrix of steps."""
        return [factor @ step[own] for factor, own in zip(self.factors, self.indices, strict=True)]

    def position(self, points: Sequence[Floats]) -> Floats:
        """The shortest position that comes nearest to the points."""
        position = np.zeros(self.size)
        for point, offset, factor, own in zip(points, self.offsets, self.factors, self.indices, strict=True):
            # Each row is scaled to unit length, as the unknowns have units of their own.
            norms = np.linalg.norm(factor, axis=1).clip(1e-300)
            scaled = factor / norms[:, None]
            normal_matrix = scaled.T @ scaled + _RIDGE * np.eye(len(own))
            solution = Cholesky.of(normal_matrix).solve(scaled.T @ ((point - offset) / norms))
            seen = factor.any(axis=0)
            position[own[seen]] = solution[seen]
        return position

    def gradient(self, gradients: Sequence[Floats]) -> Floats:
        """By the position, from each run's gradient by its point. These may be matrices of several gradients."""
        total = np.zeros((self.size, *gradients[0].shape[1:]))
        for gradient, factor, own in zip(gradients, self.factors, self.indices, strict=True):
            total[own] += factor.T @ gradient
        return total

    def information(self, informations: Sequence[Floats], prior_precisions: Floats) -> Arrow:
        """On the position, from each run's information on its point."""
        transposes = map(_transposed, self.factors)
        blocks = [factor @ (factor @ each).T for factor, each in zip(transposes, informations, strict=True)]
        return Arrow(blocks, self.shared, prior_precisions)

    def bounded_part(self, points: Sequence[Floats]) -> Floats:
        """The position of the unknowns that lie in an interval, and 0 for all others.

        The working coordinate of such an unknown is its own position.
        """
        position = np.zeros(self.size)
        if self.bounded.any():
            for point, factor, own in zip(points, self.factors, self.indices, strict=True):
                seen = self.bounded[own] & factor.any(axis=0)
                position[own[seen]] = point @ factor[:, seen]
        return position


def _transposed(factor: Floats) -> Floats | csr_array:
    """The factor of a long series is nearly diagonal, and its products are far quicker as a sparse matrix."""
    if len(factor) > _LEAST_SPARSE and np.count_nonzero(factor) < 5 * len(factor):
        return csr_array(factor.T)
    return factor.T


def coordinates_of(
    hypotheses: Sequence[Hypothesis], points: Sequence[Floats], part: Part, shares_alone: bool = False
) -> Coordinates:
    """Unknowns that are not free stay as they are in `points`.

    A lone run has nobody to share with, so all its coordinates are its own, unless it `shares_alone`.
    """
    frees = [_free(each, part) for each in hypotheses]
    commons = [
        free & _common(each, shares_alone or len(hypotheses) > 1) for each, free in zip(hypotheses, frees, strict=True)
    ]
    shared_rows, shared_bounded = _shared_prior(hypotheses, commons)
    shared = len(shared_bounded)

    offsets = []
    factors = []
    bounded: list[Flags] = []
    for hypothesis, point, free, common in zip(hypotheses, points, frees, commons, strict=True):
        unknowns = hypothesis.unknowns
        own = free & ~common
        factor = unknowns.factor
        if unknowns.ties or not own.all():
            # This is a copy.
            factor = factor[:, factor[own].any(axis=0)]
        bounded.append(np.asarray(factor[unknowns.bounded].any(axis=0)))
        if shared:
            shared_factor = np.zeros((unknowns.count, shared))
            for place in np.flatnonzero(common).tolist():
                columns, row = shared_rows[unknowns.names[place]]
                shared_factor[place, columns] = row
            factor = np.hstack([factor, shared_factor])
        offset = np.where(free, unknowns.centre, point)
        for place, typical in unknowns.ties.items():
            # The prior of a run's own value is centred on the typical one, wherever that is.
            if free[place]:
                offset[place] = offset[typical]
                factor[place] += factor[typical]
        factors.append(factor)
        offsets.append(offset)

    ends = np.cumsum([len(each) for each in bounded])
    shared_indices = ends[-1] + np.arange(shared)
    indices = [
        np.append(np.arange(end - len(own), end), shared_indices) for end, own in zip(ends, bounded, strict=True)
    ]
    return Coordinates(offsets, factors, indices, shared, np.concatenate([*bounded, shared_bounded]))


def _free(hypothesis: Hypothesis, part: Part) -> Flags:
    unknowns = hypothesis.unknowns
    free = np.full(unknowns.count, part is not Part.CONSTANTS)
    free[unknowns.constants] = part is not Part.ALL_BUT_CONSTANTS
    if hypothesis.held:
        free &= np.array([name not in hypothesis.held for name in unknowns.names])
    return free


def _common(hypothesis: Hypothesis, shares: bool) -> Flags:
    """The unknowns whose coordinates are shared ones. Those of a calibration always are, as their prior is joint."""
    unknowns = hypothesis.unknowns
    if shares:
        return unknowns.shared
    common = np.zeros(unknowns.count, dtype=bool)
    common[unknowns.constants] = [name in hypothesis.run.calibrated for name in hypothesis.run.constants]
    return common


def _shared_prior(
    hypotheses: Sequence[Hypothesis], commons: list[Flags]
) -> tuple[dict[str, tuple[slice, Floats]], Flags]:
    """Each shared unknown's row of the prior's factor, with the coordinates that the row is over; and which of all the
    shared coordinates are bounded. The first run that has an unknown gives its prior."""
    rows: dict[str, tuple[slice, Floats]] = {}
    bounded: list[bool] = []
    # A calibration's constants are correlated, so their rows are all over the same, first coordinates.
    for hypothesis, common in zip(hypotheses, commons, strict=True):
        for name, row in hypothesis.run.calibrated.items():
            if common[hypothesis.unknowns.names.index(name)]:
                rows[name] = (slice(len(row)), row)
                bounded = [False] * len(row)
    for hypothesis, common in zip(hypotheses, commons, strict=True):
        unknowns = hypothesis.unknowns
        new = [place for place in np.flatnonzero(common).tolist() if unknowns.names[place] not in rows]
        if not new:
            continue
        block = unknowns.factor[new]
        block = block[:, block.any(axis=0)]
        columns = slice(len(bounded), len(bounded) + block.shape[1])
        rows |= {unknowns.names[place]: (columns, row) for place, row in zip(new, block, strict=True)}
        bounded += [bool(column.any()) for column in block[unknowns.bounded[new]].T]
    return rows, np.array(bounded, dtype=bool)
