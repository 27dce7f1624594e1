"""The optimiser and the linear algebra under it, against SciPy and dense matrices."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from tvpfit.inference.cholesky import Arrow, Cholesky
from tvpfit.inference.optimiser import Quadratic, maximise


@dataclass
class Dense:
    matrix: np.ndarray

    def factorised(self, damping=0.0):
        return Cholesky.of(self.matrix + damping * np.eye(len(self.matrix)))


def valley(x):
    """Rosenbrock's residuals, and a weak prior."""
    return np.array([100 * (x[1] - x[0] ** 2), 10 * (1 - x[0]), x[0], x[1]])


@dataclass
class InValley:
    x: np.ndarray

    @property
    def value(self):
        return -valley(self.x) @ valley(self.x) / 2

    @property
    def quadratic(self):
        jacobian = np.array([[-200 * self.x[0], 100], [-10, 0], [1, 0], [0, 1]])
        return Quadratic(-jacobian.T @ valley(self.x), Dense(jacobian.T @ jacobian))

    def moved(self, step):
        return InValley(self.x + step) if (self.x + step)[1] > -1 else None


@pytest.mark.parametrize("follows_ridges", [False, True])
def test_the_optimum_of_a_curved_valley_is_scipys(follows_ridges):
    start = np.array([-1.2, 1.0])
    optimum = maximise(InValley(start), tolerance=1e-10, most_trials=200, follows_ridges=follows_ridges)
    assert optimum.converged
    np.testing.assert_allclose(optimum.point.x, least_squares(valley, start, xtol=1e-14).x, atol=1e-4)


def test_a_climb_that_runs_out_of_trials_has_not_converged():
    assert not maximise(InValley(np.array([-1.2, 1.0])), tolerance=1e-10, most_trials=2).converged


def test_the_information_of_several_runs_is_solved_as_the_dense_matrix_is():
    rng = np.random.default_rng(0)
    sizes, shared = [3, 1, 4], 2
    designs = [rng.normal(size=(9, size + shared)) for size in sizes]
    of_shared = np.vstack([each[:, -shared:] for each in designs])
    whole = np.hstack([block_diag(*(each[:, :-shared] for each in designs)), of_shared])
    precisions = rng.uniform(1, 2, whole.shape[1])
    dense = whole.T @ whole + np.diag(precisions)
    factorised = Arrow([each.T @ each for each in designs], shared, precisions).factorised()
    right = rng.normal(size=len(dense))
    np.testing.assert_allclose(factorised.solve(right), np.linalg.solve(dense, right))
    assert factorised.half_log_determinant == pytest.approx(np.linalg.slogdet(dense).logabsdet / 2)
    last_run = slice(sum(sizes[:-1]), None)
    factor = factorised.covariance_factor(2)
    np.testing.assert_allclose(factor @ factor.T, np.linalg.inv(dense)[last_run, last_run])
