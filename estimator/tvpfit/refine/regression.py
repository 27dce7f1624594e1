"""The problem near one point is a Bayesian linear regression: innovations ≈ J (unknowns − point) + white noise.

Walks, drifts and process noise are integrated out by the filter that makes the innovations.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.refine.forcing import Forcing
from tvpfit.refine.linearise import Track
from tvpfit.refine.readings import Readings, noise_rows, standardised, with_fitted_noise
from tvpfit.refine.state_space import StateSpace, state_space
from tvpfit.solve.ensemble import BOUNDED


class Spectrum(NamedTuple):
    """The posterior's curvature and pull in the prior's standard normal coordinates, along its eigenvectors."""

    position: Floats
    vectors: Floats
    curvatures: Floats
    pulls: Floats

    @property
    def decrement(self) -> float:
        """How much a full Gauss-Newton step would lower the misfit: its length in posterior sds, squared."""
        return float(self.pulls**2 @ (1 / self.curvatures))


@dataclass(frozen=True)
class Regression:
    """All is standardised by `swept_noise`. Where nothing else is random, `problem` may have other noise by now."""

    problem: Problem
    forcing: Forcing
    space: StateSpace
    swept_noise: Floats
    # By slot, the innovations for each unknown, for the residuals, and for the starts of walks and drifts.
    innovations: Floats
    # These columns, mixed so that the starts are at their best for each of the others, and free about that.
    mixing: Floats
    rows: Floats  # the same for the unknowns and residuals alone, with the starts integrated out
    grams: Floats  # of `rows`, by observed column
    log_spread: float  # the sum of the log sds that were divided out, and all else that the likelihood has beside
    noise_rows: Floats  # for constants that an sd depends on

    @classmethod
    def of(cls, forcing: Forcing, problem: Problem | None = None) -> "Regression":
        problem = problem or forcing.problem
        space, width = state_space(problem, forcing.track), len(forcing.point) + 1
        innovations, _ = space.respond(forcing, starting_errors(space, width))
        rows, mixing, log_spread = innovations, np.eye(innovations.shape[1]), np.log(space.kalman.spreads).sum()
        if space.starts.size and math.isfinite(innovations.sum()):
            directions, strengths, turns = np.linalg.svd(innovations[:, width:], full_matrices=len(rows) < len(mixing))
            directions, lengths = directions[:, : len(strengths)], np.hypot(1, strengths)
            overlap, spreads = directions.T @ innovations[:, :width], np.ones(len(turns))
            rows = innovations[:, :width] - directions @ ((1 - 1 / lengths)[:, None] * overlap)
            spreads[: len(lengths)] = 1 / lengths
            mixing[width:, :width] = -turns[: len(lengths)].T @ ((strengths / lengths**2)[:, None] * overlap)
            mixing[width:, width:] = turns.T * spreads
            log_spread += np.log(lengths).sum()
        grams = np.array([rows[block].T @ rows[block] for block in problem.record.blocks])
        more = rows[:0]
        if problem.record.special:
            readings = forcing.track.readings
            if any(name in problem.constants for how in problem.record.measurements for name in how.names()):
                means, leverages = _smoothed_readings(space, readings, rows[:, -1:])
                more = noise_rows(problem, forcing.point, readings, means, leverages)
            log_spread -= readings.excess + more[:, -1] @ more[:, -1] / 2
        noise = problem.noise.observation
        return cls(problem, forcing, space, noise, innovations, mixing, rows, grams, log_spread, more)

    @property
    def point(self) -> Floats:
        return self.forcing.point

    @property
    def track(self) -> Track:
        return self.forcing.track

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.abs(self.grams).max() < 1e200 and math.isfinite(self.log_spread))

    def tuned(self, problem: Problem) -> "Regression":
        """With other priors, noise or walks."""
        old = self.problem
        same = old.noise is problem.noise and [*map(id, old.walks.values())] == [*map(id, problem.walks.values())]
        if same or not (old.is_stochastic or problem.is_stochastic):
            return replace(self, problem=problem)
        return Regression.of(self.forcing, problem)

    @cached_property
    def factors(self) -> Floats:
        """By column, what standardises its rows by the present noise."""
        return self.swept_noise / self.problem.noise.observation

    @cached_property
    def own_gram(self) -> Floats:
        return np.asarray(np.einsum("c,cij->ij", self.factors**2, self.grams) + self.noise_rows.T @ self.noise_rows)

    @cached_property
    def borrowed_rows(self) -> Floats:
        problem = self.problem
        return problem.borrowed.about(problem.names, self.point) if problem.borrowed else self.rows[:0]

    @cached_property
    def gram(self) -> Floats:
        return self.own_gram + self.borrowed_rows.T @ self.borrowed_rows if self.problem.borrowed else self.own_gram

    @cached_property
    def spectrum(self) -> Spectrum:
        problem, root = self.problem, self.problem.root
        position = problem.whitened(self.point)
        # The point lies outside the prior's reach once shrinkage has dropped a term.
        offset = np.append(self.point - problem.centre - root @ position, 1)
        # Where the data press an unknown against its bound, the link's own bend adds w² to the curvature.
        bend = np.diag(np.where(problem.links.kinds >= BOUNDED, self.point**2, 0))
        information, vectors = np.linalg.eigh(root.T @ (self.gram[:-1, :-1] + bend) @ root)
        pull = root.T @ (self.gram[:-1] @ offset) - position
        # Below this floor an eigenvalue is rounding error, and a step along it would be too.
        floor = 1e-15 * information.max(initial=0)
        return Spectrum(position, vectors, np.maximum(information, floor) + 1, vectors.T @ pull)

    @cached_property
    def optimum(self) -> Floats:
        """The posterior mean, in the prior's standard normal coordinates."""
        position, vectors, curvatures, pulls = self.spectrum
        return position + vectors @ (pulls / curvatures)

    @cached_property
    def mean(self) -> Floats:
        return self.problem.at(self.optimum)

    @cached_property
    def root(self) -> Floats:
        """A square root of the posterior covariance."""
        return np.asarray(self.problem.root @ self.spectrum.vectors / np.sqrt(self.spectrum.curvatures))

    @cached_property
    def deviations(self) -> Floats:
        """Weights on `innovations` for each way in which the fit is free, by one sd, and last for the residuals."""
        count = len(self.point)
        own = self.mixing[:, :count] @ self.root
        return np.column_stack(
            [own, self.mixing[:, count + 1 :], self.mixing[:, : count + 1] @ self.step_to(self.mean)]
        )

    def growth(self, point: Floats) -> Floats:
        """By curve: the logarithm of the factor on its swings that goes with the constants at `point`."""
        places = self.problem.constant_places
        return np.asarray(self.forcing.scaling @ (point[places] - self.track.point[places]))

    def with_fitted_noise(self) -> Problem:
        """With the levels of the columns that are not plain at their best. Those need a new sweep to take effect."""
        if not self.problem.record.special:
            return self.problem
        # Far from the optimum the linear model's residuals are a hope, and smaller than any that will be reached.
        point = self.mean if self.spectrum.decrement < len(self.rows) else self.point
        return with_fitted_noise(self.problem, self.point, self.track.readings, *self.fitted_readings(point))

    def step_to(self, point: Floats) -> Floats:
        """`rows @ step_to(point)` are the residuals there."""
        return np.append(self.point - point, 1)

    def misfit(self, point: Floats) -> float:
        """The sum of squares of the standardised residuals."""
        step = self.step_to(point)
        squares = float(step @ self.gram @ step)
        # Far from the point, the Gram matrix gives it as the difference of much larger numbers.
        if np.abs(step) @ np.abs(self.gram) @ np.abs(step) > 1e10:
            squares = float(((np.repeat(self.factors, self.problem.record.counts) * (self.rows @ step)) ** 2).sum())
            squares += float(((np.vstack([self.borrowed_rows, self.noise_rows]) @ step) ** 2).sum())
        return squares

    def log_evidence(self, point: Floats | None = None) -> float:
        """Laplace's approximation, at the posterior mean unless a point is given."""
        problem, record = self.problem, self.problem.record
        position = (self.optimum if point is None else problem.whitened(point)).copy()
        if np.any(problem.marginal_shift):
            position += problem.whitened(2 * problem.centre - problem.unshifted_centre)
        misfit = self.misfit(self.mean if point is None else point) + position @ position
        scale = self.log_spread - record.counts @ np.log(self.factors) + len(self.rows) * math.log(2 * math.pi) / 2
        scale += np.log(self.spectrum.curvatures).sum() / 2 + record.log_jacobian
        return float(-misfit / 2 - scale - problem.cost)

    def log_volume(self) -> float:
        """By how much the data narrow all but the constants, if those were known."""
        others = np.delete(self.problem.root, self.problem.constant_places, axis=1)
        volume = np.linalg.slogdet(np.eye(others.shape[1]) + others.T @ self.gram[:-1, :-1] @ others)[1] / 2
        return float(volume + (self.log_spread if self.problem.walks else 0.0))

    def residuals(self, point: Floats) -> list[Floats]:
        """By column, in units of their expected sd, drift and all."""
        problem = self.problem
        if problem.noise.drift.any():
            return self.tuned(problem.with_noise(drift=0 * problem.noise.drift)).residuals(point)
        residuals = self.rows @ self.step_to(point)
        columns = [factor * residuals[block] for factor, block in zip(self.factors, problem.record.blocks, strict=True)]
        means = self.fitted_readings(point)[0] if problem.record.special else residuals
        for index in problem.record.special:
            own = means[problem.record.blocks[index]]
            columns[index] = standardised(problem, index, self.point, self.track.readings, own, columns[index])
        return columns

    def fitted_readings(self, point: Floats) -> tuple[Floats, Floats]:
        """By slot: the model's value at `point`, given all the data, and how far it follows that very reading."""
        residuals = self.mixing[:, : len(point) + 1] @ self.step_to(point)
        weights = np.column_stack([self.deviations[:, :-1], residuals])
        return _smoothed_readings(self.space, self.track.readings, self.innovations @ weights)

    def fitted_counts(self) -> Floats:
        """By column, how many degrees of freedom the fit has used."""
        if self.problem.is_stochastic:
            *_, pulls, weights = self.space.look_back(self.innovations @ self.deviations[:, :-1])
            used = 1 - self.space.variances * (weights - np.vecdot(pulls, pulls))
            return np.array([used[block].sum() for block in self.problem.record.blocks])
        covariance = self.root @ self.root.T
        return np.asarray(self.factors**2 * np.tensordot(self.grams[:, :-1, :-1], covariance, 2))


def _smoothed_readings(space: StateSpace, readings: Readings, columns: Floats) -> tuple[Floats, Floats]:
    """Means and leverages. The last of the `columns` is the residuals'; the others are the fit's freedoms."""
    if len(space.covariances):
        *_, pulls, weights = space.look_back(columns)
    else:
        pulls, weights = columns / space.kalman.spreads[:, None], 1 / space.variances
    leverages = 1 - space.variances * (weights - np.vecdot(pulls[:, :-1], pulls[:, :-1]))
    return readings.means + readings.residuals - space.variances * pulls[:, -1], leverages.clip(0, 1)


def starting_errors(space: StateSpace, width: int) -> Floats:
    """For so many columns that begin at 0, followed by the starts of walks and drifts."""
    return np.hstack([np.zeros((len(space.starts), width)), space.starts])


def deflated(known: Floats, matrix: Floats) -> Floats:
    """`matrix` standardised for errors of covariance I + known knownᵀ: what `known` cannot explain of it."""
    if not known.size:
        return matrix
    directions, strengths, _ = np.linalg.svd(known, full_matrices=False)
    return np.asarray(matrix - directions * (1 - 1 / np.hypot(1, strengths)) @ (directions.T @ matrix))
