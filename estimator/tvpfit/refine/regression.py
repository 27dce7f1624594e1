"""The problem near one point is a Bayesian linear regression: innovations ≈ J (unknowns − point) + noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.refine.linearise import Track
from tvpfit.refine.passes import whiten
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


def without_drift(rows: Floats, times: Floats, drift: float, memory: float) -> tuple[Floats, float]:
    """Rows of one column with uncorrelated errors, and the sum of the log sds that this divided out."""
    if not drift:
        return rows, 0.0
    out = np.empty(rows.shape)
    return out, whiten(np.ascontiguousarray(rows), times, float(drift), float(memory), np.empty(rows.shape[1]), out)


@dataclass(frozen=True)
class Regression:
    """`rows` are standardised by the noise that `track` was swept with; `problem` may have been tuned since."""

    problem: Problem
    point: Floats
    track: Track
    rows: Floats
    # By column: the Gram matrix of its rows without drift, and the log sds divided out.
    grams: Floats
    log_spreads: Floats

    @classmethod
    def of(cls, problem: Problem, point: Floats, track: Track, rows: Floats) -> "Regression":
        record, noise, grams, logs = problem.record, problem.noise, [], []
        for index, (block, series) in enumerate(zip(record.blocks, record.columns.values(), strict=True)):
            white, divided = without_drift(rows[block], series.times, noise.drift[index], noise.memory[index])
            grams.append(white.T @ white)
            logs.append(divided + np.log(track.tape.spreads[block]).sum())
        return cls(problem, point, track, rows, np.array(grams), np.array(logs))

    def tuned(self, problem: Problem) -> "Regression":
        """With other priors or noise. The observation noise may change only where there is no process noise."""
        old, new = self.problem.noise, problem.noise
        if new.drift is old.drift and new.memory is old.memory:
            return replace(self, problem=problem)
        return Regression.of(problem, self.point, self.track, self.rows)

    @cached_property
    def factors(self) -> Floats:
        """By column, what standardises its rows by the present noise."""
        return self.track.problem.noise.observation / self.problem.noise.observation

    @cached_property
    def gram(self) -> Floats:
        return np.tensordot(self.factors**2, self.grams, 1)

    def standardised(self, rows: Floats) -> Floats:
        """Any matrix over the slots, with independent unit errors under the present noise."""
        record, noise = self.problem.record, self.problem.noise
        columns = zip(record.blocks, record.columns.values(), self.factors, noise.drift, noise.memory, strict=True)
        return np.vstack([f * without_drift(rows[b], s.times, drift, memory)[0] for b, s, f, drift, memory in columns])

    @cached_property
    def spectrum(self) -> Spectrum:
        problem, root = self.problem, self.problem.root
        position = problem.whitened(self.point)
        # The point lies outside the prior's reach once shrinkage has dropped a term.
        offset = np.append(self.point - problem.centre - root @ position, 1)
        # Where the data press an unknown against its bound, the link's own bend adds w² to the curvature.
        bend = np.diag(np.where(problem.links.kinds == BOUNDED, self.point**2, 0))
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
        return self.problem.centre + self.problem.root @ self.optimum

    @cached_property
    def root(self) -> Floats:
        """A square root of the posterior covariance."""
        return np.asarray(self.problem.root @ self.spectrum.vectors / np.sqrt(self.spectrum.curvatures))

    def step_to(self, point: Floats) -> Floats:
        """`rows @ step_to(point)` are the residuals there."""
        return np.append(self.point - point, 1)

    def log_evidence(self, point: Floats | None = None) -> float:
        """Laplace's approximation, at the posterior mean unless a point is given."""
        problem, record = self.problem, self.problem.record
        position = self.optimum if point is None else problem.whitened(point)
        position = position.copy()
        position[problem.constant_places] += problem.marginal_shift
        step = self.step_to(self.mean if point is None else point)
        counts = np.array([block.stop - block.start for block in record.blocks])
        misfit = max(float(step @ self.gram @ step), 0) + position @ position + np.log(self.spectrum.curvatures).sum()
        scale = self.log_spreads.sum() - counts @ np.log(self.factors) + counts.sum() * math.log(2 * math.pi) / 2
        costs = sum(curve.shrink_cost + curve.search_cost for curve in problem.curves)
        return float(-misfit / 2 - scale - costs - record.log_jacobian)

    def log_volume(self) -> float:
        """By how much the data narrow the unknowns other than the constants, if those were known."""
        others = np.delete(self.problem.root, self.problem.constant_places, axis=1)
        return float(np.linalg.slogdet(np.eye(others.shape[1]) + others.T @ self.gram[:-1, :-1] @ others)[1] / 2)

    def residuals(self, point: Floats) -> list[Floats]:
        """By column, in units of their expected sd, drift and all."""
        residuals = self.rows @ self.step_to(point)
        return [
            factor * residuals[block] for factor, block in zip(self.factors, self.problem.record.blocks, strict=True)
        ]

    def fitted_counts(self) -> Floats:
        """By column, how many degrees of freedom the fit has used."""
        covariance = self.root @ self.root.T
        return np.asarray(self.factors**2 * np.tensordot(self.grams[:, :-1, :-1], covariance, 2))


def deflated(known: Floats, matrix: Floats) -> Floats:
    """`matrix` standardised for errors of covariance I + known knownᵀ: what `known` cannot explain of it."""
    if not known.size:
        return matrix
    directions, strengths, _ = np.linalg.svd(known, full_matrices=False)
    return np.asarray(matrix - directions * (1 - 1 / np.hypot(1, strengths)) @ (directions.T @ matrix))
