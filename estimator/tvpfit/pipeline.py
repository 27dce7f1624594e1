"""One job from end to end: request → problem → filter → refine → result."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from filelock import FileLock
from pydantic import ValidationError
from threadpoolctl import ThreadpoolController

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.checkpoint import Checkpoint
from tvpfit.compiled import cache_folder
from tvpfit.errors import EstimationError
from tvpfit.job import Job, Outcome
from tvpfit.model.catalogue import catalogue
from tvpfit.posterior.forecast import predict_scenario
from tvpfit.posterior.posterior import Members
from tvpfit.problem.priors import natural, working
from tvpfit.problem.resolve import pose, resolve
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.report.documents import distinct, ensemble_of, history_of, predictions_of, result_of
from tvpfit.report.warnings import warnings_of
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Ensemble, History, Result

_BLAS = ThreadpoolController().select(user_api="blas")


class Fit:
    """Everything that a job gives. All but `result` is worked out when first asked for."""

    def __init__(self, result: Result, outcome: Outcome, fit_warnings: int) -> None:
        self.result = result
        self._outcome, self._fit_warnings = outcome, fit_warnings

    @cached_property
    def history(self) -> History:
        """The filter's estimates after each row, and the residuals."""
        with _numerics():
            return history_of(self._outcome.posterior, self._outcome.filter(Progress()))

    @cached_property
    def ensemble(self) -> Ensemble:
        """A sample of the posterior."""
        with _numerics():
            return ensemble_of(self._outcome.posterior.members)

    @cached_property
    def checkpoint(self) -> bytes:
        """What `fit(..., resume=checkpoint)` goes on from."""
        problem, states, unknowns, walks = _own_members(self._outcome)
        refined = self._outcome.posterior.method == "refined"
        return Checkpoint(
            choices=self.result.provenance.choices,
            span=problem.record.span,
            states=problem.natural_states(states),
            unknowns=natural(problem.links, unknowns),
            fit_warnings=self._fit_warnings,
            filter={} if refined else self._outcome.filter(Progress()).saved(),
            walk_states=walks,
            walks=problem.walks if refined else {},
            reference=problem.reference if problem.walks else None,
        ).to_bytes()


def _own_members(outcome: Outcome) -> Members:
    """Without the states that the derivative form adds."""
    problem, members = outcome.posterior.problem, outcome.posterior.members
    return Members(problem, members.states[: len(problem.system.states)], members.unknowns, members.walks)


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
    saved = Checkpoint.from_bytes(resume) if resume else None
    seed = request.seed if request.seed is not None else saved.choices["seed"] if saved else secrets.randbits(32)
    settings, reporter = Settings.of(request, seed), Progress(progress)
    with _numerics():
        experiment = resolve(request)
        posed = pose(experiment, settings)
        outcome = Job(experiment, settings, request.grid, saved, reporter).run(posed)
        reporter.stage(0.95)
        warnings = outcome.warnings + warnings_of(outcome.posterior, settings, posed.unscaled)
        result = result_of(request, outcome.posterior, outcome.choices, warnings)
        fit_warnings, members = len(result.warnings), _own_members(outcome)
        outlooks = [predict_scenario(members, scenario, seed, reporter) for scenario in request.predictions]
        result.predictions, more = predictions_of(members, outlooks)
    result.warnings = distinct(result.warnings + more)
    result.provenance.seconds = perf_counter() - began
    if progress:
        # The history's pass may be long, and only now can it be watched and stopped.
        reporter.stage(1)
        with _numerics():
            run = outcome.filter(reporter)
        outcome = outcome._replace(filter=lambda _: run)
    reporter.finish()
    return Fit(result, outcome, fit_warnings)


def predict(
    request: Request, checkpoint: bytes, result: Result, *, progress: Callable[[float], None] | None = None
) -> Result:
    """`result` with the predictions of `request` in place of its own, from the posterior in its checkpoint."""
    began, saved, reporter = perf_counter(), Checkpoint.from_bytes(checkpoint), Progress(progress)
    with _numerics():
        problem, seed = saved.problem(resolve(request)), result.provenance.seed
        states, unknowns = problem.working_states(saved.states), working(problem.links, saved.unknowns)
        members = Members(problem, states, unknowns, saved.walk_states)
        outlooks = [predict_scenario(members, scenario, seed, reporter) for scenario in request.predictions]
        predictions, more = predictions_of(members, outlooks)
    changes = {
        "label": request.label,
        "predictions": predictions,
        "warnings": distinct(result.warnings[: saved.fit_warnings] + more),
        "provenance": result.provenance.model_copy(update={"seconds": perf_counter() - began}),
    }
    reporter.finish()
    return result.model_copy(update=changes)


def warm_up() -> None:
    """Compile every kernel, or load it from the cache. Of several processes one compiles, and the others wait."""
    example = catalogue()["mass_spring"].request
    rows = {name: column[:40] for name, column in example["observations"].items()}
    later = {"start": 0, "stop": 30, "step": 10}
    with FileLock(cache_folder() / "kernels.lock"):
        for extra in ({"noise": {"process": {"v": 0.01}}, "grid": later}, {"noise": {"observation": {"p": 0.001}}}):
            fit(example | {"observations": rows, "seed": 0} | extra)
        fit(example | {"observations": rows, "seed": 0, "varying": {"force": {"basis": "walk"}}})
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
