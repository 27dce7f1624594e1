"""One job from end to end: request → problem → filter → refine → result."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property
from time import perf_counter
from typing import Any

import numpy as np
from pydantic import ValidationError
from threadpoolctl import ThreadpoolController

from tvpfit import checkpoint
from tvpfit.aside import reconsidered
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.code_cache import compiling
from tvpfit.errors import EstimationError
from tvpfit.exploration import Exploration
from tvpfit.job import Job, Outcome, Starts, job_for
from tvpfit.model.catalogue import catalogue
from tvpfit.posterior.forecast import predict_scenario
from tvpfit.posterior.posterior import Members
from tvpfit.problem.record import Aside
from tvpfit.problem.resolve import resolve
from tvpfit.progress import Progress
from tvpfit.report.documents import distinct, ensemble_of, history_of, prediction_of, result_of
from tvpfit.report.runs import joined_ensemble, joined_history, joined_result, joined_warnings
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Ensemble, History, Prediction, Result
from tvpfit.spec.runs import MAIN
from tvpfit.spec.warnings import ResultWarning
from tvpfit.study import Findings, Study

# Each further fit finds one more wild reading of each column, beyond those that show in the column alone.
_MOST_FITS = 6
_BLAS = ThreadpoolController().select(user_api="blas")


class Fit:
    """Everything that a job gives. All but `result` is worked out when first asked for."""

    def __init__(self, result: Result, outcomes: dict[str, Outcome], fit_warnings: int) -> None:
        self.result = result
        self._outcomes, self._fit_warnings = outcomes, fit_warnings

    @cached_property
    def history(self) -> History:
        """The filter's estimates after each row, and the residuals."""
        with _numerics():
            each = {name: history_of(run.posterior, run.filter(Progress())) for name, run in self._outcomes.items()}
            return joined_history(each)

    @cached_property
    def ensemble(self) -> Ensemble:
        """A sample of the posterior."""
        with _numerics():
            each = {name: ensemble_of(run.posterior.members) for name, run in self._outcomes.items()}
            return joined_ensemble(each, list(self.result.constants))

    @cached_property
    def checkpoint(self) -> bytes:
        """What `fit(..., resume=checkpoint)` goes on from."""
        return checkpoint.to_bytes({name: run.checkpoint(self._fit_warnings) for name, run in self._outcomes.items()})


def estimate(request: Request | Mapping[str, Any]) -> Result:
    """The result of a request. Raises RequestError if it is refused, and EstimationError if the run fails."""
    return fit(request).result


def fit(
    request: Request | Mapping[str, Any],
    *,
    progress: Callable[[float], None] | None = None,
    resume: bytes | None = None,
) -> Fit:
    """As `estimate`, with the history, the ensemble and a checkpoint too.

    `progress` is told the share done; an exception that it raises stops the run. `resume` is the checkpoint of a fit
    to the first rows of this request's record.
    """
    began = perf_counter()
    request = request if isinstance(request, Request) else parse_request(request)
    saved, reporter = checkpoint.from_bytes(resume) if resume else {}, Progress(progress)
    earlier_seeds = (run.choices["seed"] for run in saved.values())
    seed = request.seed if request.seed is not None else next(earlier_seeds, secrets.randbits(32))
    with _numerics():
        outcomes, calibration, log_evidence = _findings(request, seed, saved.get(MAIN), reporter)
        runs = request.each_run()
        results = {
            name: result_of(runs[name], run.posterior, run.choices, run.warnings) for name, run in outcomes.items()
        }
        result = joined_result(request, results, calibration, log_evidence) if request.is_study else results[MAIN]
        reporter.stage(0.95)
        result.warnings = distinct(result.warnings)
        fit_warnings = len(result.warnings)
        result.predictions, more = _predictions(request, lambda name: outcomes[name].own_members, seed, reporter)
        result.warnings = distinct(result.warnings + more)
        result.provenance.seconds = perf_counter() - began
        if progress:
            # The history's pass may be long, and only now can it be watched and stopped.
            reporter.stage(1)
            outcomes = {name: outcome.with_history(reporter) for name, outcome in outcomes.items()}
    reporter.finish()
    return Fit(result, outcomes, fit_warnings)


def _findings(request: Request, seed: int, saved: checkpoint.Checkpoint | None, progress: Progress) -> Findings:
    """Fitted again for as long as that changes which readings are wild."""
    aside, sound = dict[str, Aside](), dict[str, Aside]()
    runs = request.each_run()

    def job_of(name: str) -> Job:
        return job_for(runs[name], seed, aside.get(name), progress)

    def refined(starts: dict[str, Starts]) -> Findings:
        if request.is_study:
            return Study(request, seed, progress, aside, starts).run()
        return Findings({MAIN: job_of(MAIN)._replace(saved=saved, starts=starts.get(MAIN, ())).run()}, None, 0.0)

    for _ in range(_MOST_FITS):
        findings = Exploration(request, seed, progress, job_of, refined).run()
        changes = {name: reconsidered(each, sound.setdefault(name, {})) for name, each in findings.outcomes.items()}
        if all(rows is None for rows in changes.values()):
            break
        aside |= {name: rows for name, rows in changes.items() if rows is not None}
    return findings


def _predictions(
    request: Request, members_of: Callable[[str], Members], seed: int, progress: Progress
) -> tuple[list[Prediction], list[ResultWarning]]:
    predictions, warnings = [], dict[str, list[ResultWarning]]()
    for scenario in request.predictions:
        members = members_of(scenario.run or MAIN)
        prediction, more = prediction_of(
            members, predict_scenario(members, scenario, request.system, seed, progress), scenario.run
        )
        predictions.append(prediction)
        warnings.setdefault(scenario.run or MAIN, []).extend(more)
    return predictions, joined_warnings(warnings)


def predict(
    request: Request, stored: bytes, result: Result, *, progress: Callable[[float], None] | None = None
) -> Result:
    """`result` with the predictions of `request` in place of its own, from the posterior in its checkpoint."""
    began, saved, reporter = perf_counter(), checkpoint.from_bytes(stored), Progress(progress)
    runs = request.each_run()
    with _numerics():
        members_of = cache(lambda name: saved[name].members(resolve(runs[name], saved[name].aside)))
        predictions, more = _predictions(request, members_of, result.provenance.seed, reporter)
    changes = {
        "label": request.label,
        "predictions": predictions,
        "warnings": distinct(result.warnings[: next(iter(saved.values())).fit_warnings] + more),
        "provenance": result.provenance.model_copy(update={"seconds": perf_counter() - began}),
    }
    reporter.finish()
    return result.model_copy(update=changes)


def warm_up() -> None:
    """Compile every kernel, or load it from the cache."""
    example = catalogue()["mass_spring"].request
    rows = {name: column[:40] for name, column in example["observations"].items()}
    later = {"start": 0, "stop": 30, "step": 10}
    with compiling("kernels"):
        for extra in ({"noise": {"process": {"v": 0.01}}, "grid": later}, {"noise": {"observation": {"p": 0.001}}}):
            fit(example | {"observations": rows, "seed": 0} | extra)
        fit(
            example | {"observations": rows, "seed": 0, "varying": {"force": {"basis": "walk"}}},
            progress=lambda _: None,
        )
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
