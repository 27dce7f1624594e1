"""A move of the sampler along a thin, curved ridge: a set of positions that all predict the same readings.

The coordinates are split into *stiff* ones, which the readings pin down given the rest, and *loose* ones. A step of the
loose coordinates is followed by a solve for the stiff ones that leaves the predicted readings as they were. In the
variables (loose coordinates, predicted readings) that is a plain symmetric step, so Metropolis's rule needs only the
Jacobian of that change of variables.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from tvpfit.arrays import Floats, Ints
from tvpfit.inference.exact import ExactPosterior

# A coordinate is stiff if the readings leave it less than this share of its prior's sd.
_STIFF = 0.05
# A ridge needs this move if, one sd along, it has curved away from its tangent by this many times its width.
_CURVED = 30.0
# A finite difference moves the readings by this many sds of their noise, which is far above the error of integration.
_DIFFERENCE = 5.0
_FIRST_DIFFERENCE = 1e-4
_BROYDEN_STEPS = 8
# In sds of the noise.
_SOLVED = 0.1


@dataclass(frozen=True)
class Ridge:
    posterior: ExactPosterior
    stiff: Ints
    differences: Floats  # the step of a finite difference in each stiff coordinate
    projection: Floats  # readings × stiff: orthonormal combinations of the readings, called *heights*
    factor: Floats  # of the covariance of the normal approximation

    @classmethod
    def through(cls, posterior: ExactPosterior, mean: Floats, factor: Floats) -> "Ridge | None":
        """None if the posterior has no ridge at this optimum that straight steps could not follow."""
        readings = posterior.scaled_readings(np.vstack([mean, mean + _FIRST_DIFFERENCE * np.eye(len(mean))]))
        jacobian = (readings[1:] - readings[0]).T / _FIRST_DIFFERENCE
        if not np.isfinite(jacobian).all():
            return None
        directions, triangle, order = qr(jacobian, mode="economic", pivoting=True)
        count = int((np.abs(triangle.diagonal()) > 1 / _STIFF).sum())
        if not 0 < count < posterior.coordinates.size:
            return None
        stiff = order[:count]
        differences = _DIFFERENCE / np.linalg.norm(jacobian[:, stiff], axis=0)
        ridge = cls(posterior, stiff, differences, directions[:, :count], factor)

        # A second difference along each axis of the normal approximation.
        ahead = ridge._heights(mean + factor.T)
        behind = ridge._heights(mean - factor.T)
        bends = np.linalg.norm((ahead + behind) / 2 - ridge._heights(mean[None]), axis=1)
        return ridge if (bends > _CURVED).any() else None

    @property
    def evaluations(self) -> int:
        """How often a move integrates the model, at most."""
        return 2 * len(self.stiff) + _BROYDEN_STEPS + 4

    def move(self, positions: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Trials, and the log of the Jacobian's ratio. A trial that could not be brought onto the ridge is NaN."""
        heights = self._heights(positions)
        jacobians = self._jacobians(positions, heights)
        lengths = 10 ** rng.uniform(-0.6, 0.4, (len(positions), 1))
        steps = lengths * rng.standard_normal(positions.shape) @ self.factor.T
        trials = self._solved(positions + steps, heights, jacobians)
        there = self._jacobians(trials, self._heights(trials))
        return trials, np.linalg.slogdet(jacobians).logabsdet - np.linalg.slogdet(there).logabsdet

    def _heights(self, positions: Floats) -> Floats:
        return self.posterior.scaled_readings(positions) @ self.projection

    def _jacobians(self, positions: Floats, heights: Floats) -> Floats:
        """Positions × heights × stiff coordinates."""
        columns = []
        for coordinate, difference in zip(self.stiff, self.differences, strict=True):
            moved = positions.copy()
            moved[:, coordinate] += difference
            columns.append((self._heights(moved) - heights) / difference)
        return np.asarray(np.nan_to_num(np.stack(columns, axis=2)))

    def _solved(self, trials: Floats, heights: Floats, jacobians: Floats) -> Floats:
        """With the stiff coordinates at which the trials have these heights, by Broyden's (1965) method."""
        inverses = np.linalg.pinv(jacobians)
        errors = self._heights(trials) - heights
        for _ in range(_BROYDEN_STEPS):
            unsolved = np.linalg.norm(errors, axis=1) > _SOLVED
            if not unsolved.any():
                break
            steps = -np.matvec(inverses[unsolved], errors[unsolved])
            trials[np.ix_(unsolved, self.stiff)] += steps
            changes = self._heights(trials[unsolved]) - heights[unsolved] - errors[unsolved]
            errors[unsolved] += changes
            expected = np.matvec(inverses[unsolved], changes)
            row = np.vecmat(steps, inverses[unsolved]) / np.vecdot(steps, expected)[:, None]
            inverses[unsolved] += (steps - expected)[:, :, None] * row[:, None, :]
        is_solved = np.linalg.norm(errors, axis=1) <= _SOLVED
        return np.where(is_solved[:, None], trials, np.nan)
