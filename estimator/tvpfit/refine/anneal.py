"""From a rough guess to the posterior, with the whole record.

Fitting one trajectory from its start has many false minima, and on a chaotic system no usable one. Process noise
cures both, since the trajectory is then drawn back to the data at every row. So where the direct descent ends badly,
noise is added and taken away again rung by rung. On a chaotic system the best rung is kept.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.refine.descend import LocalPosterior, descend, posterior_of, settle
from tvpfit.refine.linearise import follow
from tvpfit.refine.passes import amplification
from tvpfit.refine.regression import Regression
from tvpfit.refine.smooth import smoothed_path
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE

# A lead in log evidence that leaves no doubt.
DECISIVE = 10.0
_CHAOTIC_GROWTH = math.log(1e3)


class Sweeper:
    """Evaluates a point by integration. A wild trial may not take far more steps than the ones before it."""

    def __init__(self, progress: Progress, finest: float = math.inf) -> None:
        self.progress, self.finest, self.usual_steps = progress, finest, math.inf

    def __call__(self, problem: Problem, point: Floats) -> Regression | None:
        most = min(30 * self.usual_steps + 20_000, 2_000_000 + 3_000 * len(problem.record.times))
        track = follow(problem, point, self.progress, finest=self.finest, most_steps=most)
        if track is None:
            return None
        self.usual_steps = track.steps
        regression = Regression.of(problem, point, track, track.rows(point))
        return regression if np.abs(regression.grams).max() < 1e200 else None


class Refined(NamedTuple):
    posterior: LocalPosterior
    # The fit that follows the data most closely, added noise or not: the place from which to try other bases.
    tracking: LocalPosterior


def _best(*posteriors: LocalPosterior | None) -> LocalPosterior | None:
    return max((each for each in posteriors if each), key=lambda each: each.log_evidence, default=None)


def _inflated(problem: Problem, share: float) -> Problem:
    """With process noise of this share of each state's spread, from one row to the next."""
    system, process = problem.system, problem.noise.process
    relative = np.where(process.any(axis=0), process[RELATIVE] > 0, system.logged)
    inflation = np.zeros_like(process)
    inflation[RELATIVE], inflation[ABSOLUTE] = relative, ~relative * problem.spreads
    return problem.with_noise(inflation=inflation * ~system.counted * share / math.sqrt(problem.record.spacing))


def inflation_share(problem: Problem) -> float:
    """The inverse of `_inflated`."""
    inflation = problem.noise.inflation
    return float((inflation[RELATIVE] + inflation[ABSOLUTE] / problem.spreads).max()) * math.sqrt(
        problem.record.spacing
    )


def _anneal(sweeper: Sweeper, problem: Problem, start: Floats) -> list[LocalPosterior]:
    """The rungs, from much added noise to so little that it adds up to nothing over the record."""
    rungs: list[LocalPosterior] = []
    share = 0.25
    while share * math.sqrt(len(problem.record.times)) > 0.003 or (len(rungs) < 1 and share > 0.01):
        found = descend(sweeper, _inflated(problem, share), start, enough=0.5, most=25)
        if found:
            rungs.append(posterior_of(*found))
            problem, start = rungs[-1].problem, rungs[-1].mean
        del found
        share /= 5
    return rungs


def _is_slight(rung: LocalPosterior) -> bool:
    """Whether its noise adds up to no more than a long record's errors of integration might."""
    return inflation_share(rung.problem) * math.sqrt(len(rung.problem.record.times)) < 0.02


def _is_sensitive(rung: LocalPosterior, progress: Progress) -> bool:
    problem = rung.problem
    track = follow(problem, rung.mean, progress)
    if track is None:
        return False
    scales, vector = np.where(problem.system.logged, 1.0, problem.spreads), np.ones(len(problem.spreads))
    return amplification(track.tape.transitions, scales, vector, vector.copy()) > _CHAOTIC_GROWTH


def _is_sound(posterior: LocalPosterior | None) -> bool:
    return posterior is not None and posterior.converged and not posterior.poor


def refine(problem: Problem, start: Floats, progress: Progress) -> Refined | None:
    """None if no trajectory could be followed through the record."""
    sweeper, calm = Sweeper(progress), np.zeros_like(problem.noise.process)
    problem = replace(problem, marginal_shift=0.0).with_noise(inflation=calm, drift=np.zeros_like(problem.noise.drift))
    best = settle(sweeper, problem, start)
    if best and _is_sound(best):
        return Refined(best, best)

    rungs = _anneal(Sweeper(progress), problem, start)
    rung = _best(*rungs)
    annealed = settle(sweeper, rungs[-1].problem.with_noise(inflation=calm), rungs[-1].mean) if rungs else None
    agree = best and annealed and abs(best.log_evidence - annealed.log_evidence) < 1
    best = _best(best, annealed)
    if not (_is_sound(best) or agree or np.array_equal(start, problem.centre)):
        # The guess itself may be the trouble.
        for again in _anneal(Sweeper(progress), problem, problem.centre)[-1:]:
            best = _best(best, settle(sweeper, again.problem.with_noise(inflation=calm), again.mean))
    rung_leads = rung and not _is_sound(best) and (best is None or rung.log_evidence > best.log_evidence + DECISIVE)
    if rung and rung_leads and (best is None or _is_slight(rung) or _is_sensitive(rung, progress)):
        best = _best(best, settle(sweeper, rung.problem, rung.mean))
    if best is None:
        return None
    best = _allow_for_drift(sweeper, best)
    return Refined(best, rung if rung and rung_leads and rung.log_evidence > best.log_evidence else best)


def relinearised(fit: LocalPosterior, progress: Progress) -> LocalPosterior:
    """A fit with inflation again, now about its smoothed states: an iterated smoother.

    The running estimate lags the truth, and on a curved system that biases the unknowns by more than their sd. With
    real process noise the smoothed states would bias them instead, so this is only for noise that was added.
    """
    if fit.problem.noise.process.any() or not fit.problem.noise.inflation.any():
        return fit
    latest = fit
    for _ in range(8):
        path = smoothed_path(latest.problem, latest.mean, progress)
        found = path and descend(Sweeper(progress), replace(latest.problem, reference=path), latest.mean, most=4)
        if not found:
            return fit
        before, latest = latest, posterior_of(*found)
        if abs(latest.log_evidence - before.log_evidence) < 0.05:
            break
    return latest if latest.converged and latest.log_evidence > fit.log_evidence - DECISIVE else fit


def _allow_for_drift(sweeper: Sweeper, fit: LocalPosterior) -> LocalPosterior:
    if not any(verdict.drifts for verdict in fit.verdicts):
        return fit
    drift = np.array([max(verdict.misfit, 1.0) * verdict.drifts for verdict in fit.verdicts])
    memory = np.full(len(drift), 5 * fit.problem.record.spacing)
    return _best(fit, settle(sweeper, fit.problem.with_noise(drift=drift, memory=memory), fit.mean)) or fit
