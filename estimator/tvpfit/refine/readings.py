"""Readings whose noise is not plainly normal, in the linear model about a track.

Each is replaced by a normal stand-in with the likelihood's slope at the trajectory, so that Gauss-Newton becomes Fisher
scoring, and the filter and smoother stay as they are.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tvpfit.arrays import Flags, Floats
from tvpfit.draws import generator
from tvpfit.noise.column import Column
from tvpfit.problem.measured import column_of
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem

# The step of a finite difference by a constant, in its prior's sds.
_STEP = 1e-6
# A part of the noise that is this much smaller than the rest is as good as absent.
_NEGLIGIBLE = 1e-3


class Readings(NamedTuple):
    """By slot, at one trajectory."""

    means: Floats  # the model's values
    residuals: Floats
    variances: Floats  # NaN in a plain column, where they follow the noise as it is tuned
    excess: float
    states: dict[str, Floats]  # those that an sd depends on, by node


def _constants(problem: Problem, point: Floats) -> dict[str, float]:
    values = natural(problem.links, point)[problem.constant_places]
    return problem.known | dict(zip(problem.constants, values.tolist(), strict=True))


def _column(problem: Problem, index: int, point: Floats, readings: Readings) -> Column:
    return column_of(problem, index, _constants(problem, point), problem.noise.states or readings.states)


def readings_of(problem: Problem, point: Floats, residuals: Floats, states: dict[str, Floats]) -> Readings:
    """`residuals` are the sweep's, by slot."""
    record = problem.record
    values = np.empty(len(residuals))
    values[record.cells.slots] = record.cells.values
    found = Readings(values - residuals, residuals.copy(), np.full(len(residuals), np.nan), 0.0, states)
    for index in record.special:
        block = record.blocks[index]
        stand_ins = _column(problem, index, point, found).stand_ins(found.means[block])
        found.residuals[block], found.variances[block] = stand_ins.residuals, stand_ins.variances
        found = found._replace(excess=found.excess + stand_ins.excess)
    return found


def _adjusted(column: Column, means: Floats, leverages: Floats) -> Floats:
    """Log likelihoods, with the noise that the fit has taken up given back, as in restricted maximum likelihood."""
    return np.asarray(column.log_likelihoods(means) + leverages * np.log(column.family.variance(means)) / 2)


def noise_rows(problem: Problem, point: Floats, readings: Readings, means: Floats, leverages: Floats) -> Floats:
    """What the size of the residuals says of constants that an sd depends on, as further rows of the regression."""
    record, rows = problem.record, [np.empty((0, len(point) + 1))]
    for index in record.special:
        block, names = record.blocks[index], record.measurements[index].names()
        places = [place for place, name in enumerate(problem.constants, len(problem.initial)) if name in names]
        places = [place for place in places if problem.scalars[place].sd]
        slopes, scores = np.zeros((block.stop - block.start, len(places))), np.zeros(len(places))
        for number, place in enumerate(places):
            step = _STEP * problem.scalars[place].sd * np.eye(len(point))[place]
            above, below = (_column(problem, index, point + side * step, readings) for side in (1, -1))
            width, (own, used) = 2 * step[place], (means[block], leverages[block])
            slopes[:, number] = np.log(above.family.variance(own) / below.family.variance(own)) / 2 / width
            scores[number] = (_adjusted(above, own, used) - _adjusted(below, own, used)).sum() / width
        if places:
            root = np.asarray(np.linalg.qr(np.sqrt(2) * (1 - leverages[block, None]) * slopes, mode="r"))
            rows.append(np.zeros((len(root), len(point) + 1)))
            rows[-1][:, places], rows[-1][:, -1] = root, np.linalg.lstsq(root.T, np.nan_to_num(scores))[0]
    return np.vstack(rows)


def with_fitted_noise(problem: Problem, point: Floats, readings: Readings, means: Floats, leverages: Floats) -> Problem:
    """With the open levels of these columns at their best, and their sds taken at this trajectory's states."""

    def height(index: int, trial: Problem) -> float:
        block = trial.record.blocks[index]
        return float(_adjusted(_column(trial, index, point, readings), means[block], leverages[block]).sum())

    problem = problem.with_noise(states=readings.states)
    for index in problem.record.special:
        block, noise = problem.record.blocks[index], problem.noise
        opened = np.array([noise.open_observation[index], noise.open_relative[index]])
        if opened.any() and (1 - leverages[block]).sum() + noise.pooled[0, index] > 1:
            problem = _best_levels(problem, index, opened, partial(height, index))
    return problem


def _best_levels(problem: Problem, index: int, opened: Flags, height: Callable[[Problem], float]) -> Problem:
    noise = problem.noise
    start = np.log([noise.observation[index], max(noise.relative[index], 1e-300)])[opened]
    lows = np.log([max(noise.floors[index], 1e-300), _NEGLIGIBLE])[opened]

    def applied(logs: Floats) -> Problem:
        levels, drift = np.array([noise.observation, noise.relative]), noise.drift.copy()
        levels[opened, index] = np.exp(logs)
        drift[index] *= noise.observation[index] / levels[0, index]
        return problem.with_noise(observation=levels[0], relative=levels[1], drift=drift)

    def loss(logs: Floats) -> float:
        freedom, squares = noise.pooled[:, index] * opened[0]
        # Priors that are even in each level keep both off 0, from where neither could come back.
        prior = logs.sum() * (opened[1]) - freedom * logs[0] - squares * np.exp(-2 * logs[0]) / 2
        return float(np.nan_to_num(-height(applied(logs)) - prior, nan=1e300))

    bounds = list(zip(np.minimum(lows, start), start + 5, strict=True))
    return applied(minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5, "gtol": 0.02}).x)


def standardised(
    problem: Problem, index: int, point: Floats, readings: Readings, means: Floats, usual: Floats
) -> Floats:
    """A column's residuals: the `usual` ones, but for counts and at limits."""
    column = _column(problem, index, point, readings)
    # The same numbers for every job: they only break ties.
    spread = column.quantile_residuals(means, generator(index, 6).random(len(means)))
    return np.where((column.sides != 0) | bool(problem.record.measurements[index].counts), spread, usual)
