"""Gauss-Newton in a trust region, alternating with the tuning of priors and noise, to a local posterior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.refine.levels import Evaluate, fit_drift, fit_levels, freedom, rescale
from tvpfit.refine.regression import Regression, Spectrum
from tvpfit.refine.shrink import shrink

# The step of a finite difference, in posterior sds.
_PROBE = 0.02


@dataclass(frozen=True)
class LocalPosterior:
    """A normal distribution over the unknowns, in working coordinates. It holds none of the sweep's large arrays."""

    problem: Problem
    mean: Floats
    root: Floats
    information: Floats  # the data's alone
    log_evidence: float
    residuals: list[Floats]
    freedom: Floats
    converged: bool
    stiff: bool

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return judge(self.residuals)

    @property
    def poor(self) -> bool:
        return any(verdict.poor for verdict in self.verdicts)

    def shape(self, curve: int) -> Floats:
        """A curve's period or change points, in natural units."""
        return natural(self.problem.links, self.mean)[self.problem.shape(curve)]


def posterior_of(regression: Regression, converged: bool) -> LocalPosterior:
    """Short of convergence the linear model's optimum is only a hope, so the point that was reached is kept."""
    mean = regression.mean if converged and regression.spectrum.decrement < 1 else regression.point
    path, problem = regression.track.tape.path, regression.problem
    sizes = np.sqrt((path**2).mean(axis=0))
    # The first guesses at the states' sizes give way to the trajectory's.
    sizes = np.where((sizes > 0) & (sizes < 1e100) & ~problem.system.logged, sizes, problem.sizes)
    observed = [state in problem.record.columns for state in problem.system.states]
    spreads = np.where(
        observed, problem.spreads, np.clip(path.std(axis=0), 0.01 * problem.spreads, 100 * problem.spreads)
    )
    return LocalPosterior(
        problem=replace(problem, sizes=sizes, spreads=spreads) if converged else problem,
        mean=mean,
        root=regression.root,
        information=regression.gram[:-1, :-1],
        log_evidence=regression.log_evidence(mean),
        residuals=regression.residuals(mean),
        freedom=freedom(regression),
        converged=converged,
        stiff=regression.track.stiff,
    )


def _step(spectrum: Spectrum, radius: float) -> Floats:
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
    if not trial.problem.noise.total_process.any():
        return float(trial.gram[-1, -1] + position @ position)
    innovations = trial.standardised((trial.rows[:, -1] * trial.track.tape.spreads / spreads)[:, None])
    return float((innovations**2).sum() + position @ position)


def _marginalised(here: Regression, evaluate: Evaluate) -> Regression:
    """Steer loosely determined constants by their marginal posterior, not by the joint mode.

    Where a mass and a force scale together, the joint mode slides to a tiny mass, only because a tiny force is nearer
    to the centre of its prior. The volume left to the curve pulls the other way, and just as hard.
    """
    problem, spectrum = here.problem, here.spectrum
    if not (problem.constants and problem.curves):
        return here
    root = spectrum.vectors / np.sqrt(spectrum.curvatures)
    directions, sds, ridges = np.linalg.svd(root[problem.constant_places], full_matrices=False)
    marginal_shift = np.zeros(len(problem.constants))
    for direction, sd, ridge in zip(directions.T, sds, ridges, strict=True):
        if sd > 0.1 and (there := evaluate(problem, here.point + _PROBE * problem.root @ (root @ ridge))):
            marginal_shift += direction * (here.log_volume() - there.log_volume()) / (_PROBE * sd)
    return here.tuned(replace(problem, marginal_shift=marginal_shift))


def descend(
    evaluate: Evaluate, problem: Problem, start: Floats, enough: float = 0.01, most: int = 60
) -> tuple[Regression, bool] | None:
    """The regression at the point reached, and whether the remaining step is negligible."""
    here = evaluate(problem, problem.centre + problem.root @ problem.whitened(start))
    if here is None:
        return None
    radius = 2 + np.sqrt(problem.root.shape[1])
    # The gains' own dependence on the unknowns is not in the gradient, so the descent may stall a little early.
    near = 1.0 + problem.root.shape[1] * problem.noise.total_process.any()
    while (spectrum := (here := _marginalised(here, evaluate)).spectrum).decrement > enough and most > 0:
        problem, spreads, point = here.problem, here.track.tape.spreads, here.point
        misfit = _misfit(here, spreads)
        # One sweep of a long record at a time is all that memory is planned for.
        here = None
        for attempt in range(12):
            most -= 1
            step = _step(spectrum, radius)
            here = evaluate(problem, problem.centre + problem.root @ (spectrum.position + spectrum.vectors @ step))
            hoped = float(step @ (2 * spectrum.pulls - spectrum.curvatures * step))
            ratio = (misfit - _misfit(here, spreads)) / hoped if here else -1.0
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


def tune(regression: Regression) -> Regression:
    """Shrinkage and the scale of the noise, in the linear model alone."""
    regression = rescale(regression)
    for _ in range(3):
        before = regression.problem.noise.observation
        for index, curve in enumerate(regression.problem.curves):
            if curve.shrink:
                regression = regression.tuned(shrink(regression, index))
        regression = rescale(regression)
        if np.abs(regression.problem.noise.observation / before - 1).max() < 0.05:
            break
    return regression


def settle(evaluate: Evaluate, problem: Problem, start: Floats) -> LocalPosterior | None:
    """Descend and tune in turn until neither moves the answer."""
    noise = problem.noise
    fixed = not (noise.is_open or noise.drift.any())
    done = fixed and not any(curve.shrink for curve in problem.curves)
    last: LocalPosterior | None = None
    for turn in range(7):
        found = descend(evaluate, problem, start, enough=0.01 if done else 0.3)
        if found is None:
            return last
        regression, converged = found
        last = posterior_of(regression, converged)
        if done or (turn > 1 and not converged):
            break
        tuned = tune(fit_drift(regression))
        problem, start = fit_levels(tuned, evaluate), tuned.mean if converged else regression.point
        change = np.abs(np.log(problem.noise.observation / regression.problem.noise.observation)).max()
        moved = tuned.mean - regression.mean
        done = turn == 5 or (
            change < 0.03
            and np.allclose(problem.noise.process, regression.problem.noise.process, rtol=0.1, atol=0)
            and float(moved @ tuned.gram[:-1, :-1] @ moved) < 1
            and abs(tuned.log_evidence() - regression.log_evidence()) < 1
        )
        del found, regression, tuned
    return last
