"""Gauss-Newton in a trust region, alternating with the tuning of priors and noise, to a local posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.refine.levels import fit_levels
from tvpfit.refine.local import LocalPosterior, local_posterior, rescaled
from tvpfit.refine.noise_scale import rescale
from tvpfit.refine.regression import Regression, Spectrum
from tvpfit.refine.shrink import shrink

Evaluate = Callable[[Problem, Floats], Regression | None]
# The step of a finite difference, in posterior sds.
_PROBE = 0.02
# A constant that the data narrow to less than this share of its prior is at its marginal mode already.
_LOOSE = 0.1


def trust_step(spectrum: Spectrum, radius: float) -> Floats:
    """The Levenberg-Marquardt step that is about `radius` prior sds long, or the full one if that is shorter."""
    damping = 0.0
    for _ in range(30):
        step = spectrum.pulls / (spectrum.curvatures + damping)
        if (length := np.linalg.norm(step)) <= 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step**2 @ (1 / (spectrum.curvatures + damping)))
    return step


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """After a step of this length, which gained `ratio` of what the linear model promised."""
    if ratio < 0.2:
        return length / 3
    if ratio < 0.6:
        return length
    return max(radius, length * (10 if abs(ratio - 1) < 0.01 else 2.5))


def _misfit(trial: Regression, spreads: Floats) -> float:
    """With the innovations' sds held at `spreads`, as the gradient assumes."""
    position = trial.problem.whitened(trial.point)
    if not trial.problem.is_stochastic:
        return float(
            trial.gram[-1, -1] + position @ position + 2 * trial.log_spread * bool(trial.problem.record.special)
        )
    if trial.problem.record.special:
        return float(trial.gram[-1, -1] + position @ position + 2 * trial.log_spread)
    innovations = np.append(trial.rows[:, -1] * trial.space.kalman.spreads / spreads, trial.borrowed_rows[:, -1])
    return float(innovations @ innovations + position @ position)


def marginalised(
    here: Regression, evaluate_at: Callable[[Floats], Regression | None], probe: float, loose: float
) -> Regression:
    """Steer the constants by their marginal posterior, not by the joint mode.

    The joint mode prefers whichever constants bring the curves nearest to the centre of their priors. The volume that
    is left to the curves pulls the other way, and just as hard.
    """
    problem, spectrum = here.problem, here.spectrum
    if not (problem.constants and problem.curves):
        return here
    if problem.borrowed and problem.borrowed.tightness > 1:
        # A small pull in each of many runs adds up.
        probe, loose = probe * problem.borrowed.tightness, 0.0

    def volume_at(change: Floats) -> float:
        return there.log_volume() if (there := evaluate_at(change)) else np.nan

    root = spectrum.vectors / np.sqrt(spectrum.curvatures)
    directions, sds, ridges = np.linalg.svd(root[problem.constant_places], full_matrices=False)
    shift = np.zeros(len(problem.constants))
    for direction, sd, ridge in zip(directions.T, sds, ridges, strict=True):
        # Both ways, as the error of one side grows with the curves' degrees of freedom.
        step = probe * problem.root @ (root @ ridge)
        volumes = [*map(volume_at, (-step, step))] if sd > loose else []
        if volumes and np.isfinite(volumes).all():
            shift += direction * (volumes[0] - volumes[1]) / (2 * probe * sd)
    return here.tuned(replace(problem, marginal_shift=shift))


def descend(
    evaluate: Evaluate, problem: Problem, start: Floats, enough: float = 0.01, most: int = 60
) -> tuple[Regression, bool] | None:
    """The regression at the point reached, and whether the remaining step is negligible."""
    here = evaluate(problem, problem.at(problem.whitened(start)))
    if here is None:
        return None
    radius = 2 + np.sqrt(problem.root.shape[1])
    # The gains' own dependence on the unknowns is not in the gradient, so the descent may stall a little early.
    near = 1.0 + problem.root.shape[1] * problem.noise.total_process.any()

    def stepped(change: Floats) -> Regression | None:
        return evaluate(*rescaled(problem, point + change, scaling @ change[problem.constant_places]))

    while True:
        problem, point, exact = here.problem, here.point, here.forcing.is_exact
        # Only a new sweep can show the curves at their new size.
        scaling = here.forcing.scaling * exact
        here = marginalised(here, stepped, _PROBE, _LOOSE) if exact else here
        problem, spectrum, spreads = here.problem, here.spectrum, here.space.kalman.spreads
        if spectrum.decrement <= enough or most <= 0:
            break
        misfit = _misfit(here, spreads)
        # One sweep of a long record at a time is all that memory is planned for.
        here = None
        for attempt in range(12):
            most -= 1
            step = trust_step(spectrum, radius)
            here = stepped(problem.at(spectrum.position + spectrum.vectors @ step) - point)
            hoped = float(step @ (2 * spectrum.pulls - spectrum.curvatures * step))
            ratio = (misfit - _misfit(here, spreads)) / hoped if here and hoped > 0 else -1.0
            radius = _next_radius(radius, float(np.linalg.norm(step)), ratio)
            if ratio > 0:
                break
            here = None
            if hoped < enough or (attempt and spectrum.decrement < near):
                break
        if here is None:
            here = evaluate(problem, point)
            return (here, spectrum.decrement < near) if here else None
        if hoped < enough / 10:
            break
    return here, here.spectrum.decrement < near


def tune(regression: Regression, steps: int = 30) -> Regression:
    """Shrinkage and the levels of all that is random, in the linear model alone."""

    def levelled(regression: Regression) -> Regression:
        return fit_levels(regression, steps) if regression.problem.is_stochastic else rescale(regression)

    regression = levelled(regression)
    shrinking = [index for index, curve in enumerate(regression.problem.curves) if curve.shrink]
    for _ in range(3 if shrinking else 0):
        before = regression.problem.noise.observation
        for index in shrinking:
            regression = regression.tuned(shrink(regression, index))
        regression = levelled(regression)
        if np.abs(regression.problem.noise.observation / before - 1).max() < 0.05:
            break
    return regression


def noise_change(before: Problem, after: Problem) -> float:
    """The most that a level of the readings' noise differs, in the logarithm."""
    old, new = (np.append(each.noise.observation, each.noise.relative + 1e-300) for each in (before, after))
    return float(np.abs(np.log(new / old)).max())


def settle(evaluate: Evaluate, problem: Problem, start: Floats) -> LocalPosterior | None:
    """Descend and tune in turn until neither moves the answer."""
    noise = problem.noise
    done = not (
        noise.is_open or problem.record.special or noise.drift.any() or any(curve.shrink for curve in problem.curves)
    )
    last: LocalPosterior | None = None
    for turn in range(7):
        found = descend(evaluate, problem, start, enough=0.01 if done else 0.3)
        if found is None:
            return last
        regression, converged = found
        last = local_posterior(regression, converged)
        if done or (turn > 1 and not converged):
            break
        tuned = tune(regression)
        problem = tuned.with_fitted_noise()
        change = noise_change(regression.problem, problem)
        moved = tuned.mean - regression.mean
        done = turn == 5 or (
            change < 0.03
            and float(moved @ tuned.gram[:-1, :-1] @ moved) < 1
            and abs(tuned.log_evidence() - regression.log_evidence()) < 1
        )
        start = tuned.mean if converged else tuned.point
        problem, start = rescaled(problem, start, tuned.growth(start))
        del found, regression, tuned
    return last
