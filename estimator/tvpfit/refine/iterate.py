"""The iterated smoother, for problems with walks: smooth in the linear model, and linearise again about the result.

Each sweep starts every interval from the smoothed state, so no error has the whole record to grow in.
"""

import math
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.walk import Path
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Series
from tvpfit.progress import Progress
from tvpfit.refine.anneal import MOST_INFLATION, inflated
from tvpfit.refine.descend import descend, marginalised, noise_change, trust_step, tune
from tvpfit.refine.local import LocalPosterior, local_posterior, rescaled
from tvpfit.refine.regression import Regression
from tvpfit.refine.smooth import best_course
from tvpfit.refine.sweeper import Sweeper

_MOST_TURNS = 40
_NOISE_SETTLED = 0.02
# The linear model says little of a logarithm that moves further than this.
_LONGEST_LOG_STEP = 2.0
# The step of a finite difference, in posterior sds. A small one would see only the integrator's choice of steps.
_PROBE = 0.2


class _Move:
    """From a regression's trajectory to the best one that goes with `target`."""

    def __init__(self, here: Regression, target: Floats, start: tuple[Series, dict[int, Path]] | None = None) -> None:
        """With `start`, the move is by as much as the best course differs from that one."""
        self.here, self.change = here, target - here.point
        problem, times = here.problem, here.track.cells.times
        flat = Path(times, 0 * times, 0 * times)
        self.states = problem.working_states(here.track.tape.path.T)
        self.paths = {i: (walk.path or flat).on(times) for i, walk in problem.walks.items()}
        reference, paths = best_course(here, target)
        before = problem.working_states(start[0].values.T) if start else self.states
        self.state_change = problem.working_states(reference.values.T) - before
        self.path_changes = {
            index: np.subtract(path[1:], (start[1] if start else self.paths)[index][1:])
            for index, path in paths.items()
        }

    def curve_changes(self) -> Floats:
        """Walks × nodes."""
        level = self.here.problem.coefficients
        return np.array([part[0] + self.change[level(index).start] for index, part in self.path_changes.items()])

    def longest_share(self) -> float:
        problem = self.here.problem
        positive = [problem.curves[index].name in problem.system.positive for index in self.path_changes]
        return float(_LONGEST_LOG_STEP / np.abs(self.curve_changes()[positive]).max(initial=_LONGEST_LOG_STEP))

    def by(self, share: float) -> tuple[Problem, Floats]:
        problem, times = self.here.problem, self.here.track.cells.times
        change, logged = share * self.state_change, problem.system.logged
        change[logged] = change[logged].clip(-_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
        walks = {
            index: replace(walk, path=Path(times, *(self.paths[index][1:] + share * self.path_changes[index])))
            for index, walk in problem.walks.items()
        }
        reference = Series(times, problem.natural_states(self.states + change).T)
        point = self.here.point + share * self.change
        return rescaled(replace(problem.with_walks(walks), reference=reference), point, self.here.growth(point))


def _first_levels(here: Regression) -> Regression:
    """The best of a few sizes and timescales for each walk that has never been fitted."""
    record = here.problem.record
    for index, walk in here.problem.walks.items():
        if walk.open and not walk.freedom:
            times = np.geomspace(min(5 * record.spacing, record.span / 4), record.span, 3).tolist()
            walks = (replace(walk, sd=walk.sd * share, timescale=time) for share in (1e-3, 0.03, 1) for time in times)
            trials = (here.tuned(here.problem.with_walks({index: each})) for each in walks)
            here = max((each for each in trials if each.is_finite), key=Regression.log_evidence, default=here)
    return here


def _flat_start(problem: Problem, point: Floats, progress: Progress) -> Floats:
    """The unknowns with process noise in place of the walks. It is a rough fit, but one that is hard to lead astray."""
    flat = replace(problem, curves=tuple(replace(curve, walk=None) for curve in problem.curves))
    found = descend(Sweeper(progress), inflated(flat, MOST_INFLATION), point, enough=1, most=8)
    return found[0].point if found else point


def _marginalised(here: Regression, sweeper: Sweeper) -> Regression:
    if not here.problem.constants:
        return here
    start = best_course(here, here.point)
    return marginalised(here, lambda change: sweeper(*_Move(here, here.point + change, start).by(1)), _PROBE, 0)


def iterate(problem: Problem, start: Floats, progress: Progress) -> LocalPosterior | None:
    """None if no trajectory could be followed through the record."""
    sweeper, point = Sweeper(progress), problem.at(problem.whitened(start))
    problem = replace(problem, marginal_shift=0.0).with_noise(inflation=0 * problem.noise.inflation)
    point = point if problem.reference else _flat_start(problem, point, progress)
    here = sweeper(problem, point, None if problem.reference else inflated(problem, MOST_INFLATION))
    if here is None:
        return None
    here, cells = _first_levels(here), len(here.rows)
    # In log evidence. What is negligible grows with the record, as each row adds its own error of integration.
    enough, slack = 0.02 + 1e-4 * cells, 5 + 0.02 * cells
    radius, share, surprise, last = 2 + math.sqrt(problem.root.shape[1]), 1.0, math.inf, np.empty(0)
    for _ in range(_MOST_TURNS):
        before = here.log_evidence()
        here = tune(here, steps=30 if surprise < slack else 5)
        if surprise < slack:
            here = _marginalised(here, sweeper)
        spectrum, gained = here.spectrum, abs(here.log_evidence() - before)
        levelled = here.with_fitted_noise() if surprise < slack else here.problem
        gained += 10 * enough * noise_change(here.problem, levelled) / _NOISE_SETTLED
        if surprise < enough and spectrum.decrement < 0.1 and gained < 10 * enough:
            break
        step = trust_step(spectrum, radius)
        move = _Move(here, here.problem.at(spectrum.position + spectrum.vectors @ step))
        changes = move.curve_changes().ravel()
        if changes.shape == last.shape:
            # Aitken's rule: a move that undoes the last one shows that both overshot.
            kept = float(changes @ last / (last @ last + 1e-300))
            share = min(max(share / max(1 - kept, 0.5), 0.2), 1.0)
        share, floor, there = min(share, move.longest_share()), here.log_evidence(here.point) - slack, None
        for attempt in range(8):
            moved, point = move.by(share)
            there = sweeper(replace(moved, noise=levelled.noise), point)
            if there and (there.log_evidence(there.point) > floor or attempt > 2):
                break
            share, radius = share / 3, max(float(np.linalg.norm(step)) / 2, 0.1)
        if there is None:
            break
        radius *= 1 if attempt else 2
        surprise = abs(there.log_evidence(there.point) - here.log_evidence(here.point + share * move.change)) / share
        here, last = there, changes
    return local_posterior(here, surprise < slack and here.spectrum.decrement < 1)
