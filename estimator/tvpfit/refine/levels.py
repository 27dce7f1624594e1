"""Noise levels by maximum evidence."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.refine.regression import Regression, without_drift

Evaluate = Callable[[Problem, Floats], Regression | None]
_DRIFT_ROWS = 20_000


def _floors(problem: Problem) -> Floats:
    """Exact data have no noise to find, and below this the integrator's own error would be taken for it."""
    readings = [problem.record.readings(column) for column in range(len(problem.record.columns))]
    return np.array([1e-5 * values.std() + 1e-8 * np.abs(values).max() or 1e-8 for values in readings])


def freedom(regression: Regression) -> Floats:
    """By column, the degrees of freedom left in its residuals."""
    counts = [block.stop - block.start for block in regression.problem.record.blocks]
    return np.asarray(counts - regression.fitted_counts())


def rescale(regression: Regression) -> Regression:
    """Without process noise, a column's variance is its squared residuals over their degrees of freedom."""
    problem = regression.problem
    if not problem.noise.open_observation.any() or problem.noise.total_process.any():
        return regression
    floors = _floors(problem)
    for _ in range(8):
        step, left, noise = regression.step_to(regression.mean), freedom(regression), regression.problem.noise
        ratios = regression.factors * np.sqrt(np.maximum(regression.grams @ step @ step, 0) / np.maximum(left, 1))
        levels = np.where(
            noise.open_observation & (left > 1), np.maximum(noise.observation * ratios, floors), noise.observation
        )
        regression = regression.tuned(regression.problem.with_noise(observation=levels))
        if np.abs(levels / noise.observation - 1).max() < 0.01:
            break
    return regression


def fit_levels(regression: Regression, evaluate: Evaluate) -> Problem:
    """With process noise the gains depend on every level, so each trial is a new sweep."""
    problem, point = regression.problem, regression.point
    noise, columns = problem.noise, int(problem.noise.open_observation.sum())
    start = np.log(np.concatenate([noise.observation[noise.open_observation], noise.process[noise.open_process]]))
    if not len(start) or not noise.total_process.any():
        return problem
    baseline, count = regression.log_evidence(), len(regression.rows)

    def with_levels(logs: Floats) -> Problem:
        observation, process = noise.observation.copy(), noise.process.copy()
        observation[noise.open_observation], process[noise.open_process] = np.split(np.exp(logs), [columns])
        return problem.with_noise(observation=observation, process=process)

    def loss(logs: Floats) -> float:
        trial = evaluate(with_levels(logs), point)
        return (baseline - trial.log_evidence()) / count if trial else 1e3

    lows = start - 7
    lows[:columns] = np.minimum(
        np.maximum(lows[:columns], np.log(_floors(problem)[noise.open_observation])), start[:columns]
    )
    options = {"eps": 1e-3, "ftol": 0.01 / count, "gtol": 0.1 / count, "maxfun": 40 * len(start)}
    best = minimize(loss, start, method="L-BFGS-B", bounds=list(zip(lows, start + 7, strict=True)), options=options)  # type: ignore[call-overload]
    return with_levels(best.x) if best.fun < 0 else problem


def fit_drift(regression: Regression) -> Regression:
    """The size and memory of the correlated error, in each column that has one."""
    for column in np.flatnonzero(regression.problem.noise.drift).tolist():
        noise = regression.problem.noise
        drift, memory = noise.drift.copy(), noise.memory.copy()
        drift[column], memory[column] = _best_drift(regression, column)
        regression = rescale(regression.tuned(regression.problem.with_noise(drift=drift, memory=memory)))
    return regression


def _best_drift(regression: Regression, column: int) -> Floats:
    """The unknowns are integrated out at each trial: otherwise they would absorb the drift, and hide it."""
    problem, record, noise = regression.problem, regression.problem.record, regression.problem.noise
    # In the prior's standard normal coordinates, measured from the posterior mean.
    change = np.column_stack(
        [np.vstack([problem.root, np.zeros(problem.root.shape[1])]), regression.step_to(regression.mean)]
    )
    rows = regression.factors[column] * regression.rows[record.blocks[column]][:_DRIFT_ROWS] @ change
    times = list(record.columns.values())[column].times[:_DRIFT_ROWS]
    share = len(times) / (record.blocks[column].stop - record.blocks[column].start)
    rest = change.T @ (regression.gram - share * regression.factors[column] ** 2 * regression.grams[column]) @ change
    rest[:-1, :-1] += np.eye(len(rest) - 1)
    rest[:-1, -1] -= regression.optimum
    free_scale = noise.open_observation[column] and not noise.total_process.any()

    def loss(logs: Floats) -> float:
        white, divided = without_drift(rows, times, *np.exp(logs))
        own = white.T @ white
        variance = own[-1, -1] / max(len(rows) - used, 1) + 1e-300 if free_scale else 1.0
        total = rest + own / variance
        curvatures, directions = np.linalg.eigh(total[:-1, :-1])
        # The prior alone gives 1, so less is rounding error.
        curvatures = np.maximum(curvatures, max(1.0, 1e-15 * curvatures.max(initial=0)))
        misfit = total[-1, -1] - (total[:-1, -1] @ directions) ** 2 @ (1 / curvatures)
        return float((misfit + np.log(curvatures).sum() + len(rows) * np.log(variance)) / 2 + divided)

    used = share * regression.fitted_counts()[column]
    bounds = np.log([(0.03, 1e3 if free_scale else 1e8), (record.spacing / 10, record.span)])
    starts = [
        np.log([noise.drift[column], memory])
        for memory in (noise.memory[column], *np.geomspace(record.spacing, record.span / 3, 3))
    ]
    start = np.clip(min(starts, key=loss), bounds[:, 0] + 0.01, bounds[:, 1] - 0.6)
    options = {
        "xatol": 0.1,
        "fatol": 0.05,
        "maxfev": 60,
        "initial_simplex": start + np.array([[0, 0], [0.5, 0], [0, 0.5]]),
    }
    return np.asarray(np.exp(minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x))  # type: ignore[call-overload]
