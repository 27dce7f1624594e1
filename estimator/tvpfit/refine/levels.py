"""The levels of all that is random, by their posterior: noise, process noise, drifts, and each walk's roughness.

All are worked on as logarithms. One backward pass gives the evidence's slope by every variance in the filter (Koopman
and Shephard, 1992), and the degrees of freedom that each has used. Those give a Fisher information, which scales the
steps and says how well each level is known.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.walk import Profile, Walk
from tvpfit.problem.problem import Problem
from tvpfit.refine import profiles
from tvpfit.refine.regression import Regression
from tvpfit.solve.ensemble import ABSOLUTE

# The sds of the priors, in the logarithm: each level is expected to within a factor of twenty or so.
_PRIOR_SD = 1.5
# A level of which the data say nothing has no curvature, and still has to take finite steps.
_LEAST_INFORMATION = 0.2
_LONGEST_STEP = 2.0
# A step that would gain less log evidence than this is not taken.
_ENOUGH = 0.01
# With so many degrees of freedom an even walk's roughness is known to 3 %, which no band would show.
_WELL_KNOWN = 1_000
_MOST_PRIORS = 4
# The step of a finite difference, in posterior sds.
_DIFFERENCE = 0.03
# A degree of freedom near a walk's finest detail is partly noise, and so says less about its variance.
_CLEAR_SHARE = 0.6


class Slopes(NamedTuple):
    gradient: Floats
    information: Floats  # among the single levels, with their prior's
    bands: dict[int, Floats]  # by curve, the same for the knots of its profile
    freedom: dict[int, float]  # by curve


class Levels:
    """The open levels as one vector: noise, process noise, each drift's sd and memory, each walk's roughness and
    timescale, and then the knots of profiles.

    A walk's roughness is its sd over timescale^(order − ½). That sets its fine detail, which is what data show best.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, noise, record = problem, problem.noise, problem.record
        self.columns, self.drifting = np.flatnonzero(problem.open_plain), np.flatnonzero(noise.drift)
        self.process = slice(len(self.columns), len(self.columns) + int(noise.open_process.sum()))
        self.drifts = self.process.stop + 2 * np.arange(len(self.drifting))
        walks = {index: walk for index, walk in problem.walks.items() if walk.open}
        first = self.process.stop + 2 * len(self.drifting)
        self.walks = {index: first + 2 * number for number, index in enumerate(walks)}
        self.singles = first = first + 2 * len(walks)
        self.knots = {i: slice(first, first := first + len(w.profile.logs)) for i, w in walks.items() if w.profile}
        self.lows, self.highs = np.full(first, -np.inf), np.full(first, np.inf)
        self.lows[: len(self.columns)] = np.log(noise.floors[self.columns])
        # A drift that outlasts the record would be an offset, and take the curve's level with it.
        self.highs[self.drifts + 1] = math.log(record.span / 4)

        # Each prior is normal in a sum of levels: forms @ levels − centres is standard normal.
        self.forms, self.centres = np.zeros((self.singles, self.singles)), np.zeros(self.singles)
        lasting = max(_PRIOR_SD, math.log(record.span / record.spacing) / 3)
        for column, place in zip(self.drifting.tolist(), self.drifts.tolist(), strict=True):
            self._expect(place, math.log(noise.observation[column]) + 1, 2 * _PRIOR_SD)
            self._expect(place + 1, math.log(record.span * record.spacing) / 2, lasting)
        for index, place in self.walks.items():
            self._expect(place, math.log(problem.curves[index].level.swing), _PRIOR_SD)
            self.forms[place, place + 1] = (walks[index].order - 0.5) / _PRIOR_SD
            self._expect(place + 1, math.log(walks[index].clock(record.times)[-1] / 2), lasting)

    def _expect(self, place: int, centre: float, sd: float) -> None:
        self.forms[place, place], self.centres[place] = 1 / sd, centre / sd

    def values(self) -> Floats:
        noise, walks = self.problem.noise, self.problem.walks
        drifts = np.column_stack([noise.drift * noise.observation, noise.memory])[self.drifting].ravel()
        parts = [np.log([*noise.observation[self.columns], *noise.process[noise.open_process], *drifts])]
        for walk in (walks[index] for index in self.walks):
            time = math.log(walk.timescale)
            parts.append(np.array([math.log(walk.sd) - (walk.order - 0.5) * time, time]))
        return np.concatenate(
            parts + [walk.profile.logs for walk in map(walks.__getitem__, self.walks) if walk.profile]
        )

    def applied(self, values: Floats) -> Problem:
        noise, levels = self.problem.noise, np.exp(values[: self.singles])
        observation, process, drift, memory = map(
            np.copy, (noise.observation, noise.process, noise.drift, noise.memory)
        )
        observation[self.columns], process[noise.open_process] = levels[: len(self.columns)], levels[self.process]
        drift[self.drifting] = levels[self.drifts] / observation[self.drifting]
        memory[self.drifting] = levels[self.drifts + 1]
        walks = {}
        for index, place in self.walks.items():
            walk = self.problem.walks[index]
            sd = float(np.exp(values[place] + (walk.order - 0.5) * values[place + 1]))
            profile = walk.profile and walk.profile._replace(logs=values[self.knots[index]])
            walks[index] = replace(walk, sd=sd, timescale=float(levels[place + 1]), profile=profile)
        changed = self.problem.with_noise(observation=observation, process=process, drift=drift, memory=memory)
        return changed.with_walks(walks)

    def log_prior(self, values: Floats) -> tuple[float, Floats]:
        """With its gradient. The prior of a column's noise is even in its sd, so the best is never 0."""
        gradient, surprises = np.zeros(len(values)), self.forms @ values[: self.singles] - self.centres
        gradient[: self.singles] = -surprises @ self.forms
        logs, (freedom, squares) = values[: len(self.columns)], self.problem.noise.pooled[:, self.columns]
        gradient[: len(logs)] += 1 - freedom + squares * np.exp(-2 * logs)
        total = (1 - freedom) @ logs - (squares @ np.exp(-2 * logs) + surprises @ surprises) / 2
        for index, knots in self.knots.items():
            gradient[knots] = -profiles.precision_times(self._profile(index), values[knots])
            total += gradient[knots] @ values[knots] / 2
        return float(total), gradient

    def _profile(self, index: int) -> Profile:
        profile = self.problem.walks[index].profile
        assert profile
        return profile

    def height(self, regression: Regression, values: Floats) -> float:
        """The log posterior, but for a constant."""
        return regression.log_evidence() + self.log_prior(values)[0] if regression.is_finite else -math.inf

    def slopes(self, here: Regression, values: Floats) -> Slopes:
        space, gradient, diagonal = here.space, np.zeros(len(values)), np.zeros(self.singles)
        pulls, weights, cell_pulls, cell_weights = space.look_back(here.innovations @ here.deviations)
        free, own = pulls[:, :, :-1], pulls[:, :, -1]
        weights -= free @ free.transpose(0, 2, 1)

        left = space.variances * (cell_weights - np.vecdot(cell_pulls[:, :-1], cell_pulls[:, :-1]))
        surplus = space.variances * cell_pulls[:, -1] ** 2 - left
        for place, column in enumerate(self.columns):
            block = here.problem.record.blocks[column]
            gradient[place], diagonal[place] = surplus[block].sum(), 2 * left[block] @ left[block]
            diagonal[place] += 2 * here.problem.noise.pooled[0, column]

        def start(rows: slice, columns: int) -> tuple[float, float]:
            """The same for how a walk or a drift begins."""
            root = space.starts[:, rows.start - len(here.problem.system.states) :][:, :columns]
            used = float(np.trace(root.T @ weights[0] @ root))
            return float(((own[0] @ root) ** 2).sum()) - used, used

        used = (space.kicks * np.diagonal(weights, axis1=1, axis2=2)).sum(axis=1) if space.kicks.size else np.empty(0)
        if space.kicks.size:
            surplus, opened = (space.kicks * own**2).sum(axis=1) - used, here.problem.noise.open_process
            gradient[self.process] = surplus[:, : opened.shape[1]][opened]
            diagonal[self.process] = 2 * _CLEAR_SHARE * used[:, : opened.shape[1]][opened]
        for place, row in zip(self.drifts.tolist(), space.drifts.values(), strict=True):
            gradient[place] = surplus[ABSOLUTE, row] + start(slice(row, row + 1), 1)[0]
            diagonal[place] = 2 * _CLEAR_SHARE * used[ABSOLUTE, row]
            diagonal[place + 1] = diagonal[place] / 4

        information, bands, freedom = np.diag(diagonal.clip(0)), {}, {}
        for index, place in self.walks.items():
            coupling, walk = space.walks[index], here.problem.walks[index]
            used = np.einsum("kij,kij->k", coupling.noise, weights)
            surplus = np.einsum("ki,ki->k", np.einsum("kij,kj->ki", coupling.noise, own), own) - used
            surplus[0], used[0] = start(coupling.rows, walk.order - bool(walk.start_sd))
            gradient[place], freedom[index] = surplus.sum(), max(float(used.sum()), 1e-3)
            span = walk.clock(here.problem.record.times)[-1]
            information[place : place + 2, place : place + 2] = _walk_information(walk, freedom[index], span)
            if walk.profile:
                middles = coupling.intervals.middles
                gradient[self.knots[index]] = profiles.by_knot(walk.profile, middles, surplus)
                bands[index] = profiles.precision(walk.profile)
                bands[index][0] += 2 * _CLEAR_SHARE * profiles.by_knot(walk.profile, middles, used.clip(0))
        information += self.forms.T @ self.forms + _LEAST_INFORMATION * np.diag(~self.forms.any(axis=0))
        # A timescale alters the transitions too, which the backward pass does not differentiate.
        for place in (*self.drifts, *self.walks.values()):
            step = _DIFFERENCE / math.sqrt(information[place + 1, place + 1])
            there = here.tuned(self.applied(values + step * (np.arange(len(values)) == place + 1)))
            gradient[place + 1] = (there.log_evidence() - here.log_evidence()) / step if there.is_finite else 0
        return Slopes(np.nan_to_num(gradient + self.log_prior(values)[1]), information, bands, freedom)

    def solve(self, slopes: Slopes, vector: Floats) -> Floats:
        """Divide by the information."""
        parts = [np.linalg.solve(slopes.information, vector[: self.singles])]
        return np.concatenate(parts + [profiles.solve(slopes.bands[i], vector[part]) for i, part in self.knots.items()])

    def with_best_priors(self, slopes: Slopes, problem: Problem) -> dict[int, Walk]:
        """The walks whose profiles the data would give another prior."""
        walks = {}
        for index, knots in self.knots.items():
            walk = problem.walks[index]
            assert walk.profile
            best = profiles.with_best_prior(walk.profile, slopes.bands[index], slopes.gradient[knots])
            if (best.sd, best.correlation) != (walk.profile.sd, walk.profile.correlation):
                walks[index] = replace(walk, profile=best)
        return walks

    def costed(self, values: Floats, slopes: Slopes, problem: Problem) -> Problem:
        """With each walk's degrees of freedom, and the cost of its levels by Laplace's approximation."""
        walks, surprises = {}, self.forms @ values[: self.singles] - self.centres
        for index, place in self.walks.items():
            own, walk = slice(place, place + 2), problem.walks[index]
            cost = (surprises[own] @ surprises[own] + np.linalg.slogdet(slopes.information[own, own])[1]) / 2
            cost -= np.log(np.diag(self.forms)[own]).sum()
            cost += profiles.cost(walk.profile, slopes.bands[index]) if walk.profile else 0
            walks[index] = replace(walk, freedom=slopes.freedom[index], cost=float(cost))
        return problem.with_walks(walks)


def _walk_information(walk: Walk, freedom: float, span: float) -> Floats:
    """On roughness and timescale, by Whittle's likelihood over the frequencies that the data resolve."""
    frequencies = math.pi * freedom / span * (np.arange(24) / 23) ** 2
    shares = np.gradient(frequencies) / frequencies[-1]
    slopes = np.array([np.full(24, 2.0), 2 * walk.order / (1 + (frequencies / walk.rate) ** 2)])
    return np.asarray(_CLEAR_SHARE * freedom / 2 * (slopes * shares) @ slopes.T)


def _direction(levels: Levels, slopes: Slopes, history: list[tuple[Floats, Floats]]) -> Floats:
    """L-BFGS, which here starts each time from the present information, as a library's cannot."""
    direction, shares = slopes.gradient.copy(), []
    for step, fall in reversed(history):
        shares.append(step @ direction / (step @ fall))
        direction -= shares[-1] * fall
    direction = levels.solve(slopes, direction)
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        direction += (share - fall @ direction / (step @ fall)) * step
    return direction


def fit_levels(here: Regression, most: int) -> Regression:
    """In at most so many steps for each prior that the profiles are given."""
    levels = Levels(here.problem)
    if not len(values := levels.values()):
        return here
    slopes = levels.slopes(here, values)
    for turn in range(_MOST_PRIORS):
        walks = levels.with_best_priors(slopes, here.problem)
        if turn and not walks:
            break
        if walks:
            here = replace(here, problem=here.problem.with_walks(walks))
            levels = Levels(here.problem)
            slopes = levels.slopes(here, values)
        here, values, slopes = _climb(levels, here, values, slopes, most)
    return replace(here, problem=levels.costed(values, slopes, here.problem))


def _climb(
    levels: Levels, here: Regression, values: Floats, slopes: Slopes, most: int
) -> tuple[Regression, Floats, Slopes]:
    enough, history = _ENOUGH * (1 + (len(values) - levels.singles) / 4), list[tuple[Floats, Floats]]()
    height, slow = levels.height(here, values), 0
    for _ in range(most):
        held = np.where(slopes.gradient > 0, levels.highs - values, values - levels.lows) < 1e-6
        slopes.gradient[held] = 0
        step = _direction(levels, slopes, history[-8:]) * ~held
        if step @ slopes.gradient < 2 * enough or slow > 1:
            break
        step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
        for _ in range(4):
            step = step.clip(np.minimum(levels.lows - values, 0), np.maximum(levels.highs - values, 0))
            there = here.tuned(levels.applied(values + step))
            if (reached := levels.height(there, values + step)) > height:
                break
            step /= 4
        else:
            if not history:
                break
            history.clear()
            continue
        slow = slow + 1 if reached < height + enough / 2 else 0
        here, values, height, before = there, values + step, reached, slopes.gradient
        slopes = levels.slopes(here, values)
        if step @ (fall := before - slopes.gradient) > 1e-3 * step @ before:
            history.append((step, fall))
    return here, values, slopes


def plausible_levels(here: Regression) -> Iterator[tuple[float, Regression]]:
    """A few regressions, with weights, that stand for the doubt about the walks' levels.

    They lie either way along each axis of that doubt, and each is weighted by how far the true posterior exceeds the
    normal one there. A profile moves with them, by its sd at each knot: all together, or in a wave.
    """
    levels = Levels(here.problem)
    if all(w.freedom > _WELL_KNOWN and not w.profile for w in here.problem.walks.values() if w.open):
        yield 1.0, here
        return
    values = levels.values()
    height, slopes = levels.height(here, values), levels.slopes(here, values)
    least_known = np.argsort(np.diag(slopes.information)[: len(levels.columns)])[:1].tolist()
    varied = least_known + [place + offset for place in levels.walks.values() for offset in (0, 1)]
    root = np.linalg.inv(np.linalg.cholesky(slopes.information[np.ix_(varied, varied)])).T
    count = max(len(varied), profiles.PATTERNS)
    for axis in range(count):
        for sign in (1, -1):
            moved, weight = values.copy(), 1.0
            if axis < len(varied):
                moved[varied] += sign * math.sqrt(count) * root[:, axis]
            there = here.tuned(levels.applied(moved))
            if axis < len(varied):
                weight = math.exp(min(levels.height(there, moved) - height + count / 2, count / 2))
            for index, knots in levels.knots.items():
                moved[knots] += sign * profiles.pattern(slopes.bands[index], axis)
            there = here.tuned(levels.applied(moved)) if levels.knots else there
            if there.is_finite:
                yield weight, there
