"""From a rough guess to the posterior, with the whole record.

Fitting one trajectory from its start has many false minima, and on a chaotic system no usable one. Process noise
cures both, since the trajectory is then drawn back to the data at every row. So where the direct descent ends badly,
noise is added and taken away again rung by rung. On a chaotic system the best rung is kept.
"""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import rough_noise
from tvpfit.progress import Progress
from tvpfit.refine.descend import descend, settle
from tvpfit.refine.linearise import Track, follow
from tvpfit.refine.local import LocalPosterior, local_posterior
from tvpfit.refine.passes import amplification
from tvpfit.refine.smooth import best_course
from tvpfit.refine.sweeper import Sweeper
from tvpfit.solve.ensemble import ABSOLUTE, RELATIVE

# A lead in log evidence that leaves no doubt.
DECISIVE = 10.0
# Process noise of this share of a state's spread in each row ties any trajectory to the data.
MOST_INFLATION = 0.25
# Tuning a drift takes dozens of regressions, which with more unknowns than this would take minutes.
_MOST_BESIDE_DRIFT = 400
_CHAOTIC_GROWTH = math.log(1e3)


def _best(*posteriors: LocalPosterior | None) -> LocalPosterior | None:
    return max((each for each in posteriors if each), key=lambda each: each.log_evidence, default=None)


def inflated(problem: Problem, share: float) -> Problem:
    """With process noise of this share of each state's spread, from one row to the next."""
    system, process = problem.system, problem.noise.process
    relative = np.where(process.any(axis=0), process[RELATIVE] > 0, system.logged)
    inflation = np.zeros_like(process)
    inflation[RELATIVE], inflation[ABSOLUTE] = relative, ~relative * problem.spreads
    return problem.with_noise(inflation=inflation * ~system.counted * share / math.sqrt(problem.record.spacing))


def inflation_share(problem: Problem) -> float:
    """The inverse of `inflated`."""
    inflation = problem.noise.inflation
    return float((inflation[RELATIVE] + inflation[ABSOLUTE] / problem.spreads).max()) * math.sqrt(
        problem.record.spacing
    )


def _rungs(sweeper: Sweeper, problem: Problem, start: Floats) -> list[LocalPosterior]:
    """The rungs, from much added noise to so little that it adds up to nothing over the record."""
    rungs: list[LocalPosterior] = []
    share = MOST_INFLATION
    while share * math.sqrt(len(problem.record.times)) > 0.003 or (len(rungs) < 1 and share > 0.01):
        found = descend(sweeper, inflated(problem, share), start, enough=0.5, most=25)
        if found:
            rungs.append(local_posterior(*found))
            problem, start = rungs[-1].problem, rungs[-1].mean
        del found
        share /= 5
    return rungs


def _is_slight(rung: LocalPosterior) -> bool:
    """Whether its noise adds up to no more than a long record's errors of integration might."""
    return inflation_share(rung.problem) * math.sqrt(len(rung.problem.record.times)) < 0.02


def _is_sensitive(rung: LocalPosterior, progress: Progress) -> bool:
    track = follow(rung.problem, rung.mean, progress)
    return track is not None and is_chaotic(track)


def is_chaotic(track: Track) -> bool:
    problem = track.problem
    scales, vector = np.where(problem.system.logged, 1.0, problem.spreads), np.ones(len(problem.spreads))
    return amplification(track.tape.transitions, scales, vector, vector.copy()) > _CHAOTIC_GROWTH


def _is_sound(posterior: LocalPosterior | None) -> bool:
    return posterior is not None and posterior.converged and not posterior.poor


def anneal(problem: Problem, start: Floats, progress: Progress, expected: float = math.inf) -> LocalPosterior | None:
    """None if no trajectory could be followed through the record.

    A fit with about the `expected` log evidence is at the optimum that was sought, however poor its residuals.
    """
    sweeper, calm = Sweeper(progress), np.zeros_like(problem.noise.process)
    problem = replace(problem, marginal_shift=0.0, reference=None).with_noise(inflation=calm)
    best = settle(sweeper, problem, start)
    if best and (_is_sound(best) or (best.converged and best.log_evidence > expected - DECISIVE)):
        return _allow_for_drift(sweeper, best)

    rungs = _rungs(Sweeper(progress), problem, start)
    rung = _best(*rungs)
    annealed = settle(sweeper, rungs[-1].problem.with_noise(inflation=calm), rungs[-1].mean) if rungs else None
    agree = best and annealed and abs(best.log_evidence - annealed.log_evidence) < 1
    best = _best(best, annealed)
    if not (_is_sound(best) or agree or np.array_equal(start, problem.centre)):
        # The guess itself may be the trouble.
        for again in _rungs(Sweeper(progress), problem, problem.centre)[-1:]:
            best = _best(best, settle(sweeper, again.problem.with_noise(inflation=calm), again.mean))
    rung_leads = rung and not _is_sound(best) and (best is None or rung.log_evidence > best.log_evidence + DECISIVE)
    if rung and rung_leads and (best is None or _is_slight(rung) or _is_sensitive(rung, progress)):
        best = _best(best, settle(sweeper, rung.problem, rung.mean))
    return best and _allow_for_drift(sweeper, best)


def relinearised(fit: LocalPosterior, progress: Progress) -> LocalPosterior:
    """A fit with inflation again, now about its smoothed states: an iterated smoother.

    The running estimate lags the truth, and on a curved system that biases the unknowns by more than their sd. With
    real process noise the smoothed states would bias them instead, so this is only for noise that was added.
    """
    if fit.problem.noise.process.any() or not fit.problem.noise.inflation.any():
        return fit
    latest = fit
    for _ in range(8):
        here = Sweeper(progress)(latest.problem, latest.mean)
        again = here and replace(latest.problem, reference=best_course(here, here.point)[0])
        found = again and descend(Sweeper(progress), again, latest.mean, most=4)
        if not found:
            return fit
        before, latest = latest, local_posterior(*found)
        if abs(latest.log_evidence - before.log_evidence) < 0.05:
            break
    return latest if latest.converged and latest.log_evidence > fit.log_evidence - DECISIVE else fit


def may_drift(fit: LocalPosterior) -> bool:
    """Whether a drift is worth trying."""
    affordable = len(fit.mean) <= _MOST_BESIDE_DRIFT
    return (
        affordable
        and not fit.problem.noise.drift.any()
        and any(verdict.drifts for verdict in compress(fit.verdicts, fit.problem.record.may_drift))
    )


def with_drift(fit: LocalPosterior) -> Problem:
    """With a first guess at a drift in each column whose residuals show one."""
    record = fit.problem.record
    drift = np.array([max(verdict.misfit, 1.0) * verdict.drifts for verdict in fit.verdicts]) * record.may_drift
    # A drift could take the white noise for its own too. Differences of the residuals show how much there is.
    white = np.array([rough_noise(residuals) for residuals in fit.residuals]) * fit.problem.noise.observation
    floors = np.maximum(fit.problem.noise.floors, (drift > 0) * white / 2)
    return fit.problem.with_noise(
        floors=floors, drift=drift, memory=np.full(len(drift), min(5 * record.spacing, record.span / 5))
    )


def _allow_for_drift(sweeper: Sweeper, fit: LocalPosterior) -> LocalPosterior:
    noise = fit.problem.noise
    if noise.drift.any() and not any(verdict.drifts for verdict in fit.verdicts):
        # It was allowed for at an earlier, worse fit.
        without = fit.problem.with_noise(
            drift=0 * noise.drift, floors=np.minimum(noise.floors, fit.problem.record.noise_floors)
        )
        return settle(sweeper, without, fit.mean) or fit
    if not may_drift(fit):
        return fit
    return _best(fit, settle(sweeper, with_drift(fit), fit.mean)) or fit
