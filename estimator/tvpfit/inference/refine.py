"""From a guess to a fit, with the whole record.

Fitting one trajectory from its start has many false minima, and on an unstable system no usable one. Process noise
cures both, since the trajectory is then drawn back to the data at every row. So where the direct fit ends badly, noise
is added and taken away again rung by rung. An unstable system keeps as much of it as the evidence asks for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvpfit.inference.coordinates import Part
from tvpfit.inference.evidence import Evidence
from tvpfit.inference.fit import JointFit, summarised
from tvpfit.inference.hyperparameters import Scope
from tvpfit.inference.iterated_smoother import present_trajectory, relinearised
from tvpfit.inference.laplace import Constants, laplace, usual_role
from tvpfit.inference.linear_posterior import coordinates_at, linear_posterior
from tvpfit.inference.linearise import Effort, Trajectory
from tvpfit.inference.mode import LogPosterior, posterior_mode
from tvpfit.inference.optimiser import maximise
from tvpfit.inference.regression import Regression, regression_at
from tvpfit.odds import MARGIN
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.progress import Progress

# Process noise of this share of a state's spread in each row ties any trajectory to the data.
_MOST_ADDED = 0.25
# Such noise starts fast transients in every interval. With many states, following those closely would take most of a
# job's time. This tolerance is still far below the noise.
_MANY_STATES = 16
_TIED_TOLERANCE = 1e-3
_RUNG_FACTOR = 5
# Added noise sums up over the record as its share × √rows. Below the first figure that is nothing. Below the second it
# is no more than the errors of integration on a long record, and so may stay.
_NOTHING = 0.003
_SLIGHT = 0.02


def regressions_at(
    hypotheses: Sequence[Hypothesis],
    trajectories: Sequence[Trajectory],
    progress: Progress,
    effort: Effort = Effort(),  # noqa: B008
) -> list[Regression] | None:
    """None if any run cannot be followed."""
    regressions = []
    for hypothesis, trajectory in zip(hypotheses, trajectories, strict=True):
        regression = regression_at(hypothesis, trajectory, progress, effort)
        if regression is None:
            return None
        regressions.append(regression)
    return regressions


def refit(
    hypotheses: Sequence[Hypothesis],
    trajectories: Sequence[Trajectory],
    progress: Progress,
    constants: Constants | None = None,
) -> JointFit | None:
    """From a guess that is close. None if a trajectory cannot be followed through its record."""
    regressions = regressions_at(hypotheses, trajectories, progress)
    if regressions is None:
        return None
    return summarised(laplace(regressions, constants or usual_role(hypotheses)))


def refine(
    hypotheses: Sequence[Hypothesis],
    trajectories: Sequence[Trajectory],
    progress: Progress,
    expected: float = math.inf,
    constants: Constants | None = None,
) -> JointFit | None:
    """From any guess. A fit with about the `expected` log evidence is the one that was sought, however poor it is."""
    constants = constants or usual_role(hypotheses)
    if any(each.processes for each in hypotheses):
        regressions = _with_processes_started(hypotheses, trajectories, progress)
        return summarised(laplace(regressions, constants)) if regressions else None

    hypotheses = [each.with_noise(added=0.0) for each in hypotheses]
    direct = _direct_fit(hypotheses, trajectories, progress, constants, is_close=expected < math.inf)
    if direct and (direct.is_sound or (direct.converged and direct.log_evidence > expected - MARGIN)):
        return direct

    rungs = _rungs(hypotheses, trajectories, progress, _part_of_rough_fits(constants))
    if not rungs:
        return direct
    rung = max(rungs, key=lambda each: each.value)
    if any(each.linearisation.is_unstable() for each in rung.regressions) and _estimates_anything(hypotheses):
        return summarised(laplace(rung.regressions, constants if constants is Constants.FIXED else Constants.OUTER))

    annealed = [present_trajectory(each) for each in rungs[-1].regressions]
    best = best_of(direct, _direct_fit(hypotheses, annealed, progress, constants))
    if best is None or (not best.is_sound and _added_in_all(rung.regressions[0].hypothesis) < _SLIGHT):
        with_noise = summarised(laplace(rung.regressions, constants))
        if best is None:
            return with_noise
        # Noise that has grown is making up for something else, such as readings whose sd follows their value.
        is_still_slight = max(map(_added_in_all, with_noise.hypotheses)) < _SLIGHT
        if is_still_slight and with_noise.log_evidence > best.log_evidence + MARGIN:
            return with_noise
    return best


def best_of(*fits: JointFit | None) -> JointFit | None:
    return max((each for each in fits if each), key=lambda each: each.log_evidence, default=None)


def _part_of_rough_fits(constants: Constants) -> Part:
    """They have no outer level, so even outer constants move with the other unknowns."""
    return Part.ALL_BUT_CONSTANTS if constants is Constants.FIXED else Part.ALL


def _estimates_anything(hypotheses: Sequence[Hypothesis]) -> bool:
    return any(each.unknowns.count for each in hypotheses)


def _direct_fit(
    hypotheses: Sequence[Hypothesis],
    trajectories: Sequence[Trajectory],
    progress: Progress,
    constants: Constants,
    is_close: bool = False,
) -> JointFit | None:
    """None if it cannot be followed, or is unstable: one trajectory would then pin the unknowns to no width at all."""
    regressions: Sequence[Regression] | None = regressions_at(hypotheses, trajectories, progress)
    if regressions is None or _is_unstable(regressions):
        return None
    if constants is Constants.OUTER and not is_close and any(each.run.constants for each in hypotheses):
        # The joint mode is near the marginal one, and far cheaper to reach.
        regressions = laplace(regressions, Constants.INNER).evidence.regressions
    approximation = laplace(regressions, constants)
    # On a long record the start's arrays are large.
    del regressions
    return None if _is_unstable(approximation.evidence.regressions) else summarised(approximation)


def _is_unstable(regressions: Sequence[Regression]) -> bool:
    """Whether errors grow without bound in a run that has something to estimate, and no process noise."""
    shot = (each for each in regressions if each.hypothesis.unknowns.count and not each.hypothesis.has_random_states)
    return any(each.linearisation.is_unstable() for each in shot)


def _added_in_all(hypothesis: Hypothesis) -> float:
    return hypothesis.noise.added * math.sqrt(len(hypothesis.record.times))


def _rungs(
    hypotheses: Sequence[Hypothesis], trajectories: Sequence[Trajectory], progress: Progress, inner: Part
) -> list[Evidence]:
    """Rough fits, from much added noise down to so little that it adds up to nothing."""
    rungs: list[Evidence] = []
    rows = max(len(each.record.times) for each in hypotheses)
    share = _MOST_ADDED
    regressions = _tied_to_data(hypotheses, trajectories, progress, inner)
    while regressions:
        rungs.append(Evidence.at(regressions, Scope(), inner))
        share /= _RUNG_FACTOR
        if share * math.sqrt(rows) < _NOTHING:
            break
        lower = [each.under(each.hypothesis.with_noise(added=share)) for each in regressions]
        regressions = _rough_mode([each for each in lower if each], inner) if all(lower) else None
    return rungs


def _tied_to_data(
    hypotheses: Sequence[Hypothesis], trajectories: Sequence[Trajectory], progress: Progress, inner: Part
) -> Sequence[Regression] | None:
    """A rough fit with much added noise in place of any Gaussian process. It is hard to lead astray."""
    tied = [replace(each.with_noise(added=_MOST_ADDED), processes={}) for each in hypotheses]
    starts = [Trajectory(each.point, sizes=each.sizes) for each in trajectories]
    effort = Effort()
    if len(tied[0].system.states) >= _MANY_STATES:
        effort = Effort(least_tolerance=_TIED_TOLERANCE)
    regressions = regressions_at(tied, starts, progress, effort)
    return regressions and _rough_mode(regressions, inner)


def _rough_mode(regressions: Sequence[Regression], inner: Part) -> Sequence[Regression]:
    settled = [relinearised(each, each.point, most_passes=3) or each for each in regressions]
    mode, _ = posterior_mode(LogPosterior.at(settled, inner), tolerance=0.5, most_trials=15)
    return mode.regressions


def _with_processes_started(
    hypotheses: Sequence[Hypothesis], trajectories: Sequence[Trajectory], progress: Progress
) -> Sequence[Regression] | None:
    """Linearised about states that follow the data. Processes that have no path yet get a first roughness too."""
    if all(each.states for each in trajectories):
        return regressions_at(hypotheses, trajectories, progress)
    tied = _tied_to_data(hypotheses, trajectories, progress, Part.ALL_BUT_CONSTANTS)
    regressions = tied and regressions_at(hypotheses, [present_trajectory(each) for each in tied], progress)
    if not regressions:
        return None
    start = Evidence.at([with_first_roughness(each) for each in regressions], Scope(), Part.ALL_BUT_CONSTANTS)
    if not start.space.size:
        return start.regressions
    # This linearisation is poor, so a few steps are all that it deserves.
    return maximise(start, tolerance=1.0, most_trials=4).point.regressions


def with_first_roughness(regression: Regression) -> Regression:
    """The best of a few sizes and timescales for each process in turn."""
    record = regression.hypothesis.record
    timescales = np.geomspace(min(5 * record.spacing, record.span / 4), record.span, 3).tolist()
    for index, process in regression.hypothesis.processes.items():
        if not process.estimated:
            continue
        trials = (
            regression.under(regression.hypothesis.with_process(index, process.tuned(sd=sd, timescale=timescale)))
            for sd in (1e-3 * process.sd, 0.03 * process.sd, process.sd)
            for timescale in timescales
        )
        regression = max(filter(None, trials), key=_log_evidence_alone, default=regression)
    return regression


def _log_evidence_alone(regression: Regression) -> float:
    return linear_posterior([regression], coordinates_at([regression], Part.ALL_BUT_CONSTANTS)).log_evidence
