"""The paper's algorithm: one pass of the ensemble Kalman filter. The engine runs only to choose what is left out."""

from tvpfit.checkpoint import Checkpoint
from tvpfit.choices import choices_as_stated, choices_of
from tvpfit.engine import infer
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.outcome import Outcome
from tvpfit.posterior.of_filter import summary_of_filter
from tvpfit.posterior.of_mixture import ensemble_size
from tvpfit.posterior.reported import as_reported
from tvpfit.problem.forms import is_stated
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.pose import chosen_hypothesis, first_hypothesis
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import resolve, with_settings
from tvpfit.problem.settings import Settings
from tvpfit.problem.times import times_of
from tvpfit.progress import Progress
from tvpfit.spec.request import Request


def single_pass(request: Request, seed: int, saved: Checkpoint | None, progress: Progress) -> Outcome:
    """With a checkpoint of the same pass over the first rows, only the later rows are filtered."""
    settings = Settings.of(request, seed)
    run = resolve(request, settings)
    hypothesis = first_hypothesis(run)
    selection = None
    share_of_choosing = 0.0
    if _leaves_something_open(hypothesis):
        share_of_choosing = 0.7
        progress.span(share_of_choosing)
        problem = Problem((with_settings(run, settings.with_filter(refine=True)),), seed)
        starts = [saved.start_for(first_hypothesis(problem.runs[0]))] if saved else None
        selection = infer(problem, settings.filter, progress, starts).selection
        fit = selection.best(0)
        choices = choices_of(settings, fit, ensemble_size(fit.hypothesis))
        hypothesis = chosen_hypothesis(fit.hypothesis.run, choices, {})
    else:
        choices = choices_as_stated(settings, hypothesis, ensemble_size(hypothesis))
        if run.stated_initial.keys() != settings.initial.keys():
            # Sending the choices back has to give the same numbers.
            hypothesis = chosen_hypothesis(run, choices, {})

    progress.span(0.9 - share_of_choosing)
    times = times_of(hypothesis, single_pass=True)
    ensemble_filter = EnsembleFilter(hypothesis, ensemble_size(hypothesis), times.within)
    if saved and saved.filter and ensemble_filter.can_restore(saved.filter):
        ensemble_filter.restore(saved.filter)
    ensemble_filter.run(progress)

    summary = summary_of_filter(hypothesis, ensemble_filter, times, selection, progress)
    (members,) = summary.draws
    own = members._replace(hypothesis=hypothesis, states=members.states[: len(hypothesis.system.states)])
    return Outcome(as_reported(summary, [own], seed, progress), [own], [choices], lambda _: ensemble_filter)


def _leaves_something_open(hypothesis: Hypothesis) -> bool:
    specs = hypothesis.run.settings.varying.values()
    curves_are_stated = all(is_stated(spec, refine=False) and (spec.range or spec.prior) for spec in specs)
    judges_outliers = any(how.outliers for how in hypothesis.record.measurements)
    return not curves_are_stated or hypothesis.noise.is_estimated or judges_outliers
