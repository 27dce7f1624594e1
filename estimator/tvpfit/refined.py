"""A refined job: first the runs in which curves were logged, which calibrate the rig, and then the others.

The second problem sees the first only through its calibration, so sending that back later gives the same answer.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

from tvpfit.arrays import Floats
from tvpfit.calibration import calibrated, with_handed_on_constants
from tvpfit.checkpoint import Checkpoint
from tvpfit.choices import choices_of
from tvpfit.engine import infer
from tvpfit.history import history_pass
from tvpfit.inference.linearise import Trajectory
from tvpfit.outcome import Outcome
from tvpfit.posterior.mixture import Posterior
from tvpfit.posterior.model_error import with_model_error
from tvpfit.posterior.of_mixture import summaries_of
from tvpfit.posterior.reported import as_reported
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.pose import first_hypotheses, pose
from tvpfit.problem.problem import Problem
from tvpfit.progress import Progress
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.request import Request
from tvpfit.spec.runs import runs_of


class Findings(NamedTuple):
    outcomes: dict[str, Outcome]  # by run
    calibration: Calibration | None = None
    log_evidence: float = 0.0
    spreads: Mapping[str, Floats] = {}  # the band of each, in a population


def refined(request: Request, seed: int, saved: dict[str, Checkpoint], progress: Progress) -> Findings:
    """`saved` are the checkpoints of a fit to the first rows, by run."""
    runs = runs_of(request)
    logged = [name for name, run in runs.items() if run.recorded]
    others = [name for name, run in runs.items() if not run.recorded]
    calibration = request.calibration if isinstance(request.calibration, Calibration) else None
    outcomes: dict[str, Outcome] = {}
    log_evidence = 0.0
    spreads = {}

    if logged:
        progress.span(0.2 * len(logged) / len(runs))
        posterior, own = _fitted(request, logged, seed, saved, progress)
        calibration = calibrated(request, posterior, [each.summary for each in own.values()], seed, progress)
        for name, outcome in own.items():
            outcomes[name] = outcome._replace(summary=with_handed_on_constants(outcome.summary, calibration))
        log_evidence += posterior.log_evidence
    if others:
        progress.span(0.9 * len(others) / len(runs))
        posterior, own = _fitted(request.model_copy(update={"calibration": calibration}), others, seed, saved, progress)
        for name, outcome in own.items():
            summary = with_model_error(outcome.summary, calibration) if calibration else outcome.summary
            outcomes[name] = outcome._replace(summary=summary)
        log_evidence += posterior.log_evidence
        spreads = posterior.spreads
    return Findings({name: outcomes[name] for name in runs}, calibration, log_evidence, spreads)


def _fitted(
    request: Request, names: Collection[str], seed: int, saved: dict[str, Checkpoint], progress: Progress
) -> tuple[Posterior, dict[str, Outcome]]:
    work_before = progress.work
    problem = pose(request, seed, names)
    posterior = infer(problem, request.filter, progress, _starts(problem, saved))
    progress.stage(1.0)
    summaries = [as_reported(each, each.draws, seed, progress) for each in summaries_of(posterior, seed, progress)]
    work_each = (progress.work - work_before) / len(problem.runs)

    outcomes = {}
    for number, (run, summary) in enumerate(zip(problem.runs, summaries, strict=True)):
        count = sum(members.size for members in summary.draws)
        fits = {id(part.fit.hypothesis): part.fit for part in posterior.parts[number]}
        choices = [choices_of(run.settings, fits[id(members.hypothesis)], count) for members in summary.draws]
        history = partial(history_pass, posterior, number, summary, work_each)
        outcomes[run.name] = Outcome(summary, summary.draws, choices, history)
    return posterior, outcomes


def _starts(problem: Problem, saved: dict[str, Checkpoint]) -> list[Trajectory] | None:
    """A lone run starts from its earlier answer. Several would each bring their own values of what they share."""
    if len(problem.runs) > 1 or problem.runs[0].name not in saved or problem.runs[0].calibrated:
        return None
    (hypothesis,) = first_hypotheses(problem)
    own = saved[hypothesis.run.name]
    # Later rows may have left a gap in an input, which is a further curve. And a curve that is 0 has no logarithm.
    hidden_then = set(filter(is_hidden, own.curves))
    hidden_now = set(filter(is_hidden, hypothesis.system.curves))
    if hidden_then != hidden_now or own.parts[0].resting_on_zero:
        return None
    return [own.start_for(hypothesis)]
