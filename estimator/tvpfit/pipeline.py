"""One job from end to end: request → problem → posterior → result."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError
from threadpoolctl import ThreadpoolController

from tvpfit import checkpoint
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.code_cache import compiling
from tvpfit.errors import EstimationError
from tvpfit.export import glance
from tvpfit.model.catalogue import catalogue
from tvpfit.outcome import Outcome
from tvpfit.posterior.answers import answers_of
from tvpfit.posterior.forecast import predict_scenario
from tvpfit.posterior.members import Draws
from tvpfit.problem.resolve import resolve
from tvpfit.problem.settings import Settings
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.progress_bar import progress_bar
from tvpfit.refined import Findings, refined
from tvpfit.report.documents import distinct, prediction_of, result_of
from tvpfit.report.ensemble import ensemble_of, history_of
from tvpfit.report.population import common_misfit, population_of
from tvpfit.report.runs import joined_ensemble, joined_history, joined_result, joined_warnings
from tvpfit.single_pass import single_pass
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Ensemble, History, Prediction, Result
from tvpfit.spec.runs import MAIN, runs_of
from tvpfit.spec.summaries import summary_trees
from tvpfit.spec.warnings import ResultWarning

if TYPE_CHECKING:
    from pandas import DataFrame

_BLAS = ThreadpoolController().select(user_api="blas")


class Fit:
    """Everything that a job gives. All but `result` is worked out when first asked for."""

    def __init__(self, result: Result, outcomes: dict[str, Outcome], fit_warnings: int) -> None:
        self.result = result
        self._outcomes = outcomes
        self._fit_warnings = fit_warnings

    def __repr__(self) -> str:
        return glance.as_text(self.result, is_fit=True)

    def _repr_html_(self) -> str:
        return glance.as_html(self.result, is_fit=True)

    def to_frame(self) -> "DataFrame":
        """The result's curves and states over the grid. Needs pandas."""
        return self.result.to_frame()

    def summary(self) -> "DataFrame":
        """The result's single numbers with their intervals. Needs pandas."""
        return self.result.summary()

    @cached_property
    def history(self) -> History:
        """The filter's estimates after each row, and the residuals."""
        with _numerics():
            each = {name: history_of(run.summary, run.history_pass(Progress())) for name, run in self._outcomes.items()}
            return joined_history(each)

    @cached_property
    def ensemble(self) -> Ensemble:
        """A sample of the posterior."""
        with _numerics():
            each = {name: ensemble_of(run.summary.draws) for name, run in self._outcomes.items()}
            return joined_ensemble(each, list(self.result.constants))

    @cached_property
    def checkpoint(self) -> bytes:
        """What `fit(..., resume=checkpoint)` goes on from."""
        with _numerics():
            return checkpoint.to_bytes(
                {name: run.checkpoint(self._fit_warnings) for name, run in self._outcomes.items()}
            )


def estimate(request: Request | Mapping[str, Any], *, progress: Callable[[float], None] | bool | None = None) -> Result:
    """The result of a request. Raises RequestError if it is refused, and EstimationError if the run fails."""
    return fit(request, progress=progress).result


def fit(
    request: Request | Mapping[str, Any],
    *,
    progress: Callable[[float], None] | bool | None = None,
    resume: bytes | None = None,
) -> Fit:
    """As `estimate`, with the history, the ensemble and a checkpoint too.

    `progress=True` shows a bar. A function in its place is told the share done, and stops the run by raising. `resume`
    is the checkpoint of a fit to the first rows of this request's record.
    """
    if not isinstance(request, Request):
        request = parse_request(request)
    request = request.unrolled()
    if progress is True:
        with progress_bar() as show:
            return _fit(request, Progress(show), resume, with_history=False)
    return _fit(request, Progress(progress or None), resume, with_history=bool(progress))


def _fit(request: Request, reporter: Progress, resume: bytes | None, *, with_history: bool) -> Fit:
    began = perf_counter()
    saved = checkpoint.from_bytes(resume) if resume else {}
    seed = request.seed
    if seed is None:
        seed = next((each.seed for each in saved.values()), secrets.randbits(32))

    with _numerics():
        if request.filter.refine:
            findings = refined(request, seed, saved, reporter)
        else:
            findings = Findings({MAIN: single_pass(request, seed, saved.get(MAIN), reporter)})
        outcomes = findings.outcomes

        result = _result(request, findings)
        fit_warnings = len(result.warnings)
        reporter.span(0.03)
        result.predictions, more = _predictions(request, lambda name: outcomes[name].draws, seed, reporter)
        result.warnings = distinct(result.warnings + more)
        result = _with_summaries(request, result, lambda name: outcomes[name].draws, reporter)
        if with_history:
            # Only now can the history's pass be watched and stopped, so it is not left for later.
            reporter.span(0.07)
            outcomes = {name: outcome.with_history(reporter) for name, outcome in outcomes.items()}
    result.provenance.seconds = perf_counter() - began
    reporter.finish()
    return Fit(result, outcomes, fit_warnings)


def _result(request: Request, findings: Findings) -> Result:
    """Without the predictions."""
    results = {name: result_of(each.summary, each.choices[0]) for name, each in findings.outcomes.items()}
    if request.is_study:
        result = joined_result(request, results, findings.calibration, findings.log_evidence)
        summaries = [each.summary for each in findings.outcomes.values()]
        result.population = population_of(summaries, findings.spreads)
        if result.population and not any(each.reason == "correlated_residuals" for each in result.warnings):
            result.warnings += common_misfit(summaries)
    else:
        result = results[MAIN]
    result.warnings = distinct(result.warnings)
    result.notes = [*request.frame_notes, *result.notes]
    return result


def _predictions(
    request: Request, draws_of: Callable[[str], Draws], seed: int, progress: Progress
) -> tuple[list[Prediction], list[ResultWarning]]:
    predictions = []
    warnings: dict[str, list[ResultWarning]] = {}
    for scenario in request.predictions:
        draws = draws_of(scenario.run or MAIN)
        times = Times.of(scenario.grid, draws[0].hypothesis.record)
        outlook = predict_scenario(draws, scenario, times, seed, progress)
        prediction, more = prediction_of(draws[0], times, outlook, scenario)
        predictions.append(prediction)
        warnings.setdefault(scenario.run or MAIN, []).extend(more)
    return predictions, joined_warnings(warnings)


def _with_summaries(request: Request, result: Result, draws_of: Callable[[str], Draws], progress: Progress) -> Result:
    """Those of the request, in place of any that the result has."""
    trees = summary_trees(request)
    answers = {}
    for name, run in runs_of(request).items():
        # A logged run was used to measure the error of the model, and has none added.
        calibration = None if run.recorded else result.calibration
        answers[name] = (
            answers_of(trees, draws_of(name), calibration, result.provenance.seed, progress) if trees else {}
        )
    runs = {name: run.model_copy(update={"summaries": answers[name]}) for name, run in result.runs.items()}
    return result.model_copy(update={"summaries": answers.get(MAIN, {}), "runs": runs})


def _saved_draws(request: Request, saved: dict[str, checkpoint.Checkpoint], seed: int) -> Callable[[str], Draws]:
    runs = request.each_run()

    @cache
    def draws_of(name: str) -> Draws:
        own = saved[name]
        return own.draws(resolve(runs[name], Settings.of(runs[name], seed), name, own.aside, own.curves))

    return draws_of


def predict(
    request: Request, stored: bytes, result: Result, *, progress: Callable[[float], None] | None = None
) -> Result:
    """`result` with the predictions of `request` in place of its own, from the posterior in its checkpoint."""
    began = perf_counter()
    request = request.unrolled()
    saved = checkpoint.from_bytes(stored)
    reporter = Progress(progress)
    seed = result.provenance.seed
    with _numerics():
        predictions, more = _predictions(request, _saved_draws(request, saved, seed), seed, reporter)
    fit_warnings = next(iter(saved.values())).fit_warnings
    changes = {"predictions": predictions, "warnings": distinct(result.warnings[:fit_warnings] + more)}
    reporter.finish()
    return _as_a_new_job(request, result.model_copy(update=changes), began)


def summarise(
    request: Request, stored: bytes, result: Result, *, progress: Callable[[float], None] | None = None
) -> Result:
    """As `predict`, for the summaries of `request`."""
    began = perf_counter()
    request = request.unrolled()
    reporter = Progress(progress)
    draws_of = _saved_draws(request, checkpoint.from_bytes(stored), result.provenance.seed)
    with _numerics():
        result = _with_summaries(request, result, draws_of, reporter)
    reporter.finish()
    return _as_a_new_job(request, result, began)


def _as_a_new_job(request: Request, result: Result, began: float) -> Result:
    provenance = result.provenance.model_copy(update={"seconds": perf_counter() - began})
    return result.model_copy(update={"label": request.label, "provenance": provenance})


def warm_up() -> None:
    """Compile every kernel, or load it from the cache."""
    example = catalogue()["mass_spring"].request
    rows = {name: column[:40] for name, column in example["observations"].items()}
    small = example | {"observations": rows, "seed": 0}
    with compiling("kernels"):
        fit(small | {"noise": {"process": {"v": 0.01}}, "grid": {"start": 0, "stop": 30, "step": 10}})
        fit(small | {"noise": {"observation": {"p": 0.001}}})
        fit(small | {"varying": {"force": {"basis": "walk"}}}, progress=lambda _: None)
        for basis in (Fourier(1), Spline(1, 1.0), Steps(1)):
            basis.callback()


@contextmanager
def _numerics() -> Iterator[None]:
    """Members and trials overflow as a matter of course. What matters is that no NaN reaches a result.

    BLAS gets one thread: on matrices this small more are slower, and their number would change the last digits.
    """
    threaded = any(library.num_threads > 1 for library in _BLAS.lib_controllers)
    try:
        with np.errstate(all="ignore"), _BLAS.limit(limits=1) if threaded else nullcontext():
            yield
    except (np.linalg.LinAlgError, ValidationError, OverflowError) as error:
        message = "The numbers overflowed. Check the units and sizes of the constants, the priors and the noise."
        raise EstimationError("numerical_failure", message) from error
