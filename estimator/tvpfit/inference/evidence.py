"""The outer level: the log evidence as a function of the hyperparameters and, beside curves, of the constants.

Constants belong here whenever a curve or process noise is integrated out. The joint mode would prefer whichever
constants make the curve small, as a light mass does a force. The volume that is left to the curve opposes that.

The evidence is a prediction-error decomposition, −½ |e|² − Σ log s. So its Fisher information is ∂eᵀ∂e + ∂log sᵀ∂log s
(Harvey, 1989, section 3.4.5), and one finite difference for each coordinate gives both that and the gradient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit.arrays import Flags, Floats, Ints
from tvpfit.inference.cholesky import Arrow, Cholesky
from tvpfit.inference.coordinates import Coordinates, Part, coordinates_of
from tvpfit.inference.hyperparameters import Hyperparameter, Scope, hyperparameters_of
from tvpfit.inference.iterated_smoother import perturbed
from tvpfit.inference.linear_posterior import LinearPosterior, Term, coordinates_at, linear_posterior
from tvpfit.inference.mode import LogPosterior, moved_to, posterior_mode
from tvpfit.inference.optimiser import Quadratic
from tvpfit.inference.regression import Regression

# The step of a finite difference in a hyperparameter.
_STEP = 3e-4
# That in a constant has to stand out from the integrator's error, so it is a share of a posterior sd; but at most a
# small share of the prior's sd, within which the model is linear.
_POSTERIOR_STEP = 0.3
_MOST_PRIOR_STEP = 0.02
# A hyperparameter of which neither the data nor its prior say anything still has to take finite steps.
_LEAST_INFORMATION = 0.2
# After a step of the constants, the inner levels get this much work to follow.
_PASSES = 5
_TRIALS = 6


@dataclass(frozen=True)
class OuterSpace:
    """The layout of the outer position: each run's own coordinates in turn, then the shared ones, as in an `Arrow`."""

    inner: Part  # the unknowns that are integrated out
    hyperparameters: list[list[tuple[int, Hyperparameter]]]  # by run, each with its index in the position
    constants: Coordinates | None  # if they are outer
    constant_indices: Ints  # of those coordinates in the position
    own_indices: list[Ints]  # by run
    shared_indices: Ints

    @property
    def size(self) -> int:
        return sum(map(len, self.own_indices)) + len(self.shared_indices)

    def column(self, field: str, for_constants: float) -> Floats:
        """One field of every hyperparameter, in the order of the position."""
        values = np.full(self.size, for_constants, dtype=np.float64)
        for own in self.hyperparameters:
            for index, hyperparameter in own:
                values[index] = getattr(hyperparameter, field)
        return values

    @cached_property
    def prior_means(self) -> Floats:
        return self.column("prior_mean", 0.0)

    @cached_property
    def prior_sds(self) -> Floats:
        return self.column("prior_sd", 1.0)

    @cached_property
    def tilts(self) -> Floats:
        return self.column("tilt", 0.0)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        return self.column("low", -math.inf), self.column("high", math.inf)


def _outer_space(regressions: Sequence[Regression], scope: Scope, inner: Part, outer_constants: bool) -> OuterSpace:
    constants = coordinates_at(regressions, Part.CONSTANTS) if outer_constants else None
    shared_constants = constants.shared if constants else 0
    scope = scope._replace(spreads=inner is Part.ALL)
    listed = [hyperparameters_of(each.hypothesis, scope) for each in regressions]

    indices: dict[tuple[object, ...], int] = {}
    own_indices = []
    constant_indices: list[int] = []
    size = 0
    for run, own in enumerate(listed):
        first = size
        for hyperparameter in own:
            if not hyperparameter.pooled:
                indices[run, hyperparameter.key] = size
                size += 1
        own_constants = len(constants.indices[run]) - shared_constants if constants else 0
        constant_indices += range(size, size + own_constants)
        size += own_constants
        own_indices.append(np.arange(first, size))

    first_shared = size
    pooled = dict.fromkeys(each.key for own in listed for each in own if each.pooled)
    pooled_indices = {key: size + number for number, key in enumerate(pooled)}
    size += len(pooled)
    constant_indices += range(size, size + shared_constants)
    placed = [
        [(pooled_indices[each.key] if each.pooled else indices[run, each.key], each) for each in own]
        for run, own in enumerate(listed)
    ]
    shared_indices = np.arange(first_shared, size + shared_constants)
    return OuterSpace(inner, placed, constants, np.array(constant_indices, dtype=np.int64), own_indices, shared_indices)


@dataclass(frozen=True)
class Evidence:
    """The log evidence plus the log prior of the outer position, as the optimiser climbs it."""

    posterior: LinearPosterior
    space: OuterSpace
    position: Floats
    # What the linear model promises and the inner levels failed to reach.
    shortfall: float = 0.0

    @classmethod
    def at(
        cls, regressions: Sequence[Regression], scope: Scope, inner: Part, outer_constants: bool = False
    ) -> "Evidence":
        space = _outer_space(regressions, scope, inner, outer_constants)
        position = space.column("value", 0.0).clip(*space.limits)
        if space.constants:
            position[space.constant_indices] = space.constants.position([each.point for each in regressions])
        # Runs that pool a hyperparameter may come with different guesses at it.
        agreed = []
        for regression, own in zip(regressions, space.hyperparameters, strict=True):
            hypothesis = regression.hypothesis
            for index, hyperparameter in own:
                if hyperparameter.value != position[index]:
                    hypothesis = hyperparameter.applied(hypothesis, position[index])
            agreed.append(regression.under(hypothesis) or regression)
        return cls(linear_posterior(agreed, coordinates_at(agreed, inner)), space, position)

    @property
    def regressions(self) -> Sequence[Regression]:
        return self.posterior.regressions

    @cached_property
    def _prior_errors(self) -> Floats:
        return np.asarray((self.position - self.space.prior_means) / self.space.prior_sds)

    @cached_property
    def value(self) -> float:
        log_prior = self.space.tilts @ self.position - self._prior_errors @ self._prior_errors / 2
        return self.posterior.log_evidence - self.shortfall + float(log_prior)

    def moved(self, step: Floats) -> "Evidence | None":
        space = self.space
        position = (self.position + step).clip(*space.limits)
        regressions = self._under(position)
        if regressions is None:
            return None
        if not step[space.constant_indices].any():
            return Evidence(self._solved(regressions), space, position, self.shortfall)

        # The linear model predicts the other unknowns at the new constants, and the inner levels go on from there.
        changes = self._constant_changes(step)
        points = [each.point + change for each, change in zip(regressions, changes, strict=True)]
        coordinates = coordinates_of([each.hypothesis for each in regressions], points, space.inner)
        predicted = linear_posterior(regressions, coordinates, self.posterior.position)
        moved = moved_to(regressions, predicted.means, _PASSES)
        if moved is None:
            return None
        start = LogPosterior(moved, coordinates, predicted.position, np.ones(coordinates.size))
        mode, converged = posterior_mode(start, tolerance=0.05, most_trials=_TRIALS)
        shortfall = 0.0 if converged else mode.quadratic.remaining_gain
        return Evidence(linear_posterior(mode.regressions, coordinates, mode.position), space, position, shortfall)

    def _under(self, position: Floats) -> list[Regression] | None:
        """The regressions with the hyperparameters of another position."""
        regressions = []
        for regression, own in zip(self.regressions, self.space.hyperparameters, strict=True):
            hypothesis = regression.hypothesis
            for index, hyperparameter in own:
                if position[index] != self.position[index]:
                    hypothesis = hyperparameter.applied(hypothesis, position[index])
            changed = regression.under(hypothesis)
            if changed is None:
                return None
            regressions.append(changed)
        return regressions

    def _solved(self, regressions: Sequence[Regression], hold_shared: bool = False) -> LinearPosterior:
        pairs = zip(regressions, self.regressions, strict=True)
        unchanged = all(
            new.hypothesis.unknowns is old.hypothesis.unknowns and new.point is old.point for new, old in pairs
        )
        coordinates = self.posterior.coordinates if unchanged else coordinates_at(regressions, self.space.inner)
        return linear_posterior(regressions, coordinates, self.posterior.position, hold_shared)

    def _constant_changes(self, step: Floats) -> list[Floats]:
        assert self.space.constants
        return self.space.constants.changes(step[self.space.constant_indices])

    @cached_property
    def _derivatives(self) -> tuple[Floats, list[Floats]]:
        """The gradient of the log evidence, and each term's block of its information.

        Runs do not affect one another while the shared unknowns are held. So the same own coordinate of every run is
        perturbed at once, and the cost stays linear in the runs.
        """
        space = self.space
        terms = self.posterior.terms
        owns = [*space.own_indices, np.empty(0, dtype=np.int64)]
        gradient = np.zeros(space.size)
        jacobians = [
            np.zeros((len(own) + len(space.shared_indices), 2 * len(term.errors)))
            for own, term in zip(owns, terms, strict=True)
        ]
        for slot in range(max(map(len, owns))):
            runs = [run for run, own in enumerate(owns) if slot < len(own)]
            steps = self._steps(np.array([owns[run][slot] for run in runs]))
            if probe := self._probe(steps, hold_shared=True):
                for run in runs:
                    index = owns[run][slot]
                    derivative, jacobians[run][slot] = _differences(terms[run], probe.terms[run], steps[index])
                    gradient[index] = derivative - self._shared_narrowing(probe, run) / steps[index]
        for slot, index in enumerate(space.shared_indices.tolist()):
            steps = self._steps(np.array([index]))
            if probe := self._probe(steps, hold_shared=False):
                for number, (before, after) in enumerate(zip(terms, probe.terms, strict=True)):
                    derivative, jacobians[number][len(owns[number]) + slot] = _differences(before, after, steps[index])
                    gradient[index] += derivative
        return gradient, [jacobian @ jacobian.T for jacobian in jacobians]

    def _steps(self, indices: Ints) -> Floats:
        """A finite-difference step in these coordinates, and 0 in the others."""
        space = self.space
        steps = np.zeros(space.size)
        steps[indices] = 1.0
        if not steps[space.constant_indices].any():
            return _STEP * steps
        responses = self.posterior.response(self._constant_changes(steps))
        informations = [own @ each.gram[:-1, :-1] @ own for each, own in zip(self.regressions, responses, strict=True)]
        step = min(_POSTERIOR_STEP / math.sqrt(np.max(informations, initial=1e-300)), _MOST_PRIOR_STEP)
        is_constant = np.isin(np.arange(space.size), space.constant_indices)
        return steps * np.where(is_constant, step, _STEP)

    def _probe(self, steps: Floats, hold_shared: bool) -> LinearPosterior | None:
        regressions = self._under(self.position + steps)
        if regressions and steps[self.space.constant_indices].any():
            responses = self.posterior.response(self._constant_changes(steps))
            moved = [perturbed(each, own) for each, own in zip(regressions, responses, strict=True)]
            regressions = [each for each in moved if each] if all(moved) else None
        return self._solved(regressions, hold_shared) if regressions else None

    def _shared_narrowing(self, probe: LinearPosterior, run: int) -> float:
        """The change in ½ log det of the shared unknowns' information that is due to one run: ½ tr(A⁻¹ ΔA)."""
        before = self.posterior.information
        if not before.complements:
            return 0.0
        return float(np.trace(before.shared.solve(probe.information.complements[run] - before.complements[run])) / 2)

    def _information(self, fixed: Flags) -> Arrow:
        """With the coordinates that are `fixed` cut loose from the others."""
        space = self.space
        _, blocks = self._derivatives
        diagonal = np.where(np.isfinite(space.prior_sds), space.prior_sds**-2, _LEAST_INFORMATION)
        if space.constants:
            # As in `linear_posterior`, for a constant that is pressed against its bound.
            diagonal[space.constant_indices] += space.constants.bounded * self.position[space.constant_indices] ** 2
        if fixed.any():
            owns = [*space.own_indices, np.empty(0, dtype=np.int64)]
            frees = [~fixed[np.append(own, space.shared_indices)] for own in owns]
            blocks = [block * np.outer(free, free) for block, free in zip(blocks, frees, strict=True)]
            diagonal[fixed] = 1.0
        return Arrow(blocks, len(space.shared_indices), diagonal)

    @cached_property
    def information(self) -> Arrow:
        return self._information(np.zeros(self.space.size, dtype=bool))

    @cached_property
    def quadratic(self) -> Quadratic:
        """A coordinate that rests on a limit, and would pass it, stays there."""
        space = self.space
        gradient = self._derivatives[0] + space.tilts - self._prior_errors / space.prior_sds
        lows, highs = space.limits
        resting = np.where(gradient > 0, self.position >= highs, self.position <= lows)
        return Quadratic(gradient * ~resting, self._information(resting))

    def log_evidence(self) -> float:
        """With the constants and the charged hyperparameters integrated out too, by Laplace's approximation."""
        space = self.space
        charged = space.column("is_charged", 1.0) > 0
        total = self.posterior.log_evidence - self.shortfall
        if charged.any():
            total -= float(self._prior_errors[charged] @ self._prior_errors[charged]) / 2
            total -= np.log(space.prior_sds[charged]).sum()
            total -= self.information.factorised().half_log_determinant
            total += self._information(charged).factorised().half_log_determinant
        return float(total)

    def constants_doubt(self) -> list[Floats]:
        """By run: unknowns × columns, a factor of the outer constants' covariance, with 0 for the other unknowns."""
        space = self.space
        if not (space.constants and space.constants.size):
            return [np.empty((len(each.point), 0)) for each in self.regressions]
        units = np.eye(space.size)[:, space.constant_indices]
        covariance = self.information.factorised().solve(units)[space.constant_indices]
        return space.constants.changes(Cholesky.of(covariance).lower)


def _differences(before: Term, after: Term, step: float) -> tuple[float, Floats]:
    """The derivative of a term's value, and those of its errors and log sds.

    The value's own difference holds −½ |Δe|², which is of second order and is taken back out.
    """
    errors = after.errors - before.errors
    log_sds = after.log_sds - before.log_sds
    derivative = (after.value - before.value + errors @ errors / 2) / step
    return float(derivative), np.concatenate([errors, log_sds]) / step
