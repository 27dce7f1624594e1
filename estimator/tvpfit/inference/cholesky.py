"""Cholesky factorisations of information matrices: dense, and in the shape of an arrow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tvpfit.arrays import Floats

# A Gram matrix is positive only to within rounding. Each of these shares of its diagonal is added until it factorises.
_JITTERS = (0.0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3)


@dataclass(frozen=True)
class Cholesky:
    """A = L Lᵀ. LAPACK is called directly, as SciPy's checks would take longer than the small solves themselves."""

    lower: Floats

    @classmethod
    def of(cls, matrix: Floats, rounding_scale: Floats | None = None) -> "Cholesky":
        """`rounding_scale` is the diagonal that the matrix's rounding errors are relative to, if not its own."""
        if not len(matrix):
            return cls(matrix)
        scale = matrix.diagonal() if rounding_scale is None else rounding_scale
        for jitter in _JITTERS:
            lower, failed = lapack.dpotrf(matrix + np.diag(jitter * scale) if jitter else matrix, lower=1)
            if not failed:
                return cls(lower)
        raise np.linalg.LinAlgError("An information matrix is not positive definite.")

    @cached_property
    def log_diagonal(self) -> Floats:
        """It sums to ½ log det A."""
        return np.asarray(np.log(self.lower.diagonal()))

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ right."""
        if not right.size:
            return right
        return np.asarray(lapack.dpotrs(self.lower, right, lower=1)[0])

    def inverse_factor(self) -> Floats:
        """L⁻ᵀ, which is a factor of A⁻¹."""
        if not len(self.lower):
            return self.lower
        return np.asarray(lapack.dtrtri(self.lower, lower=1)[0].T)


@dataclass(frozen=True)
class Arrow:
    """An information matrix over the own coordinates of each run in turn, and last over those that the runs share.

    It is the sum of the `blocks`, each over (a run's own coordinates, the shared ones), and of a `diagonal`. Runs meet
    only in the shared coordinates, so it is factorised in time linear in the runs.
    """

    blocks: list[Floats]
    shared: int
    diagonal: Floats

    def factorised(self, damping: float = 0.0) -> "ArrowCholesky":
        """Each run's own coordinates are eliminated, which leaves its Schur complement on the shared ones."""
        diagonal = self.diagonal + damping
        owns = []
        couplings = []
        complements = []
        first = 0
        for block in self.blocks:
            size = len(block) - self.shared
            own = Cholesky.of(block[:size, :size] + np.diag(diagonal[first : first + size]))
            first += size
            owns.append(own)
            if self.shared:
                couplings.append(own.solve(block[:size, size:]))
                complements.append(block[size:, size:] - block[size:, :size] @ couplings[-1])
        if not self.shared:
            return ArrowCholesky(owns, couplings, complements, Cholesky(np.empty((0, 0))))
        scale = sum(block.diagonal()[-self.shared :] for block in self.blocks) + diagonal[first:]
        shared = Cholesky.of(sum(complements) + np.diag(diagonal[first:]), scale)
        return ArrowCholesky(owns, couplings, complements, shared)


@dataclass(frozen=True)
class ArrowCholesky:
    owns: list[Cholesky]  # by run: of A_oo
    couplings: list[Floats]  # by run: A_oo⁻¹ A_os. Like the next, it is empty if nothing is shared.
    complements: list[Floats]  # by run: A_ss − A_so A_oo⁻¹ A_os
    shared: Cholesky

    @property
    def half_log_determinant(self) -> float:
        return float(sum(part.log_diagonal.sum() for part in (*self.owns, self.shared)))

    def solve(self, right: Floats, hold_shared: bool = False) -> Floats:
        """A⁻¹ right, for a vector or a matrix. With `hold_shared`, the shared coordinates do not move."""
        solution = np.zeros(right.shape)
        places = []
        first = 0
        for own in self.owns:
            places.append(slice(first, first + len(own.lower)))
            first = places[-1].stop
            solution[places[-1]] = own.solve(right[places[-1]])
        if self.couplings and not hold_shared:
            coupled = list(zip(self.couplings, places, strict=True))
            reduced = right[first:] - sum(coupling.T @ right[place] for coupling, place in coupled)
            solution[first:] = self.shared.solve(reduced)
            for coupling, place in coupled:
                solution[place] -= coupling @ solution[first:]
        return solution

    def covariance_factor(self, run: int) -> Floats:
        """Of (a run's own coordinates, the shared ones). Its last columns stand for the same draws in every run."""
        own = self.owns[run].inverse_factor()
        if not self.couplings:
            return own
        shared = self._shared_factor
        return np.block([[own, -self.couplings[run] @ shared], [np.zeros((len(shared), len(own))), shared]])

    @cached_property
    def _shared_factor(self) -> Floats:
        return self.shared.inverse_factor()
