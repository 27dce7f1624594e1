"""The nested Laplace approximation, as in TMB (Kristensen et al., 2016) and INLA (Rue et al., 2009).

    outer    hyperparameters, and constants beside curves   `evidence.py`
    middle   initial states, coefficients, other constants  `mode.py`
    inner    Gaussian processes and process noise           `iterated_smoother.py`

Hyperparameters need no integration. So they are brought to their optimum in the linear model, the unknowns follow, and
the two take turns until neither moves.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from tvpfit.inference.coordinates import Part
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.iterated_smoother import negligible_gain, relinearised
from tvpfit.inference.likelihood import states_in_noise
from tvpfit.inference.mode import LogPosterior, posterior_mode
from tvpfit.inference.optimiser import Optimum, maximise
from tvpfit.inference.profile import profiled_curves, with_best_profile
from tvpfit.inference.regression import Regression
from tvpfit.problem.hypothesis import Hypothesis

_MOST_ROUNDS = 10
# A round's passes of the iterated smoother. Early rounds have poor hyperparameters, and need not settle.
_PASSES = 8
# In log evidence: what the optimiser leaves to gain, and the gain of a round after which there is no other.
_TOLERANCE = 0.02
_SETTLED = 0.3


class Constants(Enum):
    """What a fit does with the estimated constants."""

    INNER = "at the joint mode with the other unknowns"
    OUTER = "at their marginal mode"
    FIXED = "left where they are"


class Approximation(NamedTuple):
    evidence: Evidence
    converged: bool


def usual_role(hypotheses: Sequence[Hypothesis]) -> Constants:
    """Constants are outer if anything is integrated out whose volume depends on them."""
    if any(each.curves or each.has_random_states for each in hypotheses):
        return Constants.OUTER
    return Constants.INNER


def inner_part(constants: Constants) -> Part:
    """The unknowns of the middle level."""
    return Part.ALL if constants is Constants.INNER else Part.ALL_BUT_CONSTANTS


def laplace(regressions: Sequence[Regression], constants: Constants, scope: Scope = Scope()) -> Approximation:  # noqa: B008
    """From where the regressions stand to the optimum of every level."""
    inner = inner_part(constants)
    for _ in range(_MOST_ROUNDS):
        regressions, at_mode = _at_mode(regressions, inner)
        start = Evidence.at(regressions, scope, inner)
        evidence, at_optimum = _best_hyperparameters(start)
        regressions = evidence.regressions
        settled = evidence.value - start.value < _SETTLED + sum(map(negligible_gain, regressions))
        settled |= is_linear(regressions)
        for index in profiled_curves(evidence.posterior, scope.curve):
            posterior, gain = with_best_profile(evidence.posterior, index)
            regressions = posterior.regressions
            evidence = Evidence.at(regressions, scope, inner)
            settled &= gain < 3
        if settled and not any(each.linearisation_error for each in regressions):
            break

    if constants is Constants.OUTER and any(each.hypothesis.free_constants for each in regressions):
        evidence, at_optimum = _best_outer_constants(regressions, scope)
        at_mode = not evidence.shortfall
    errors = sum(each.linearisation_error for each in evidence.regressions)
    slack = 50 * sum(map(negligible_gain, regressions))
    return Approximation(evidence, at_mode and at_optimum and errors < slack)


def is_linear(regressions: Sequence[Regression]) -> bool:
    """Whether the linear model is all there is: a form is being screened, and no curve has a shape."""
    has_shape = any(curve.shape for each in regressions for curve in each.hypothesis.curves)
    return regressions[0].design.is_screening and not has_shape


def _best_hyperparameters(start: Evidence) -> Optimum[Evidence]:
    if not start.space.size:
        return Optimum(start, converged=True)
    return maximise(start, tolerance=_TOLERANCE, most_trials=30)


def _best_outer_constants(regressions: Sequence[Regression], scope: Scope) -> Optimum[Evidence]:
    """A spread can be told only with its constants integrated out. So it takes turns with them, in the linear model."""
    tolerance = 2 * _TOLERANCE + sum(map(negligible_gain, regressions))
    for _ in range(_MOST_ROUNDS):
        start = Evidence.at(regressions, scope._replace(scales=True), Part.ALL_BUT_CONSTANTS, outer_constants=True)
        optimum = maximise(start, tolerance=tolerance, most_trials=25)
        regressions = optimum.point.regressions
        if not any(each.hypothesis.run.population for each in regressions):
            break
        before = Evidence.at(regressions, Scope(noise=False, curve=""), Part.ALL)
        after, _ = _best_hyperparameters(before)
        if after.value - before.value < _SETTLED:
            break
        regressions = after.regressions
    return optimum


def _at_mode(regressions: Sequence[Regression], inner: Part) -> tuple[Sequence[Regression], bool]:
    """With whether it was reached."""
    if is_linear(regressions):
        return regressions, True
    if regressions[0].design.is_screening:
        mode, converged = posterior_mode(LogPosterior.at(regressions, inner), tolerance=0.05, most_trials=8)
        return mode.regressions, converged
    mode, converged = posterior_mode(LogPosterior.at([_settled(each) for each in regressions], inner))
    return mode.regressions, converged


def _settled(regression: Regression) -> Regression:
    """With the random states at their most probable, and any sd that names a state taken at those states."""
    hypothesis = regression.hypothesis
    if hypothesis.has_random_states:
        regression = relinearised(regression, regression.point, _PASSES) or regression
    if states := states_in_noise(hypothesis, regression.linearisation):
        regression = regression.under(hypothesis.with_noise(states=states)) or regression
    return regression
