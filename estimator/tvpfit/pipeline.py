"""One job from end to end: request → problem → filter → refine → result."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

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
from tvpfit.infer.filter import EnsembleFilter
from tvpfit.infer.search import Earlier, Found, search, try_filter, unsized_curves
from tvpfit.model.catalogue import catalogue
from tvpfit.problem.forms import is_stated
from tvpfit.problem.priors import natural, working
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Resolved, resolve, resolve_settled
from tvpfit.progress import Progress
from tvpfit.report.answer import Answer, Times, default_grid
from tvpfit.report.cautions import cautions_of
from tvpfit.report.choices import choices_of
from tvpfit.report.documents import distinct, ensemble_of, history_of, predictions_of, result_of
from tvpfit.report.methods import filtered_answer, refined_answer
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Caution, Ensemble, History, Result
from tvpfit.spec.sizes import default_members

_BLAS = ThreadpoolController().select(user_api="blas")
_NO_TRAJECTORY = (
    "No trajectory of the model could be followed through the record. Check the signs and units of the equations, "
    "and give 'range', 'initial' and narrower priors for constants."
)


class Fit:
    """Everything that a job gives. All but `result` is worked out when first asked for."""

    def __init__(self, result: Result, answer: Answer, fit_warnings: int) -> None:
        self.result = result
        self._answer, self._fit_warnings = answer, fit_warnings

    @cached_property
    def history(self) -> History:
        """The filter's estimates after each row, and the residuals."""
        with _numerics():
            return history_of(self._answer)

    @cached_property
    def ensemble(self) -> Ensemble:
        """A sample of the posterior."""
        with _numerics():
            return ensemble_of(self._answer)

    @cached_property
    def checkpoint(self) -> bytes:
        """What `fit(..., resume=checkpoint)` goes on from."""
        answer, problem = self._answer, self._answer.problem
        return Checkpoint(
            choices=self.result.provenance.choices,
            span=problem.record.span,
            states=problem.natural_states(answer.states[: len(problem.system.states)]),
            unknowns=natural(problem.links, answer.unknowns),
            fit_warnings=self._fit_warnings,
            filter={} if answer.refined else answer.filter.saved(),
        ).to_bytes()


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
    job = _Job(request, seed, saved, Progress(progress))
    with _numerics():
        resolved = resolve(request)
        answer, choices, failed = job.refined(resolved) if request.filter.refine else job.single_pass(resolved)
        job.progress.stage(1)
        cautions = failed + cautions_of(answer, resolved.unscaled, job.own_priors, job.progress)
        result = result_of(request, answer, choices, cautions, job.progress)
        fit_warnings, states = len(result.warnings), answer.states[: len(answer.problem.system.states)]
        result.predictions, more = predictions_of(
            answer.problem, states, answer.unknowns, request.predictions, seed, job.progress
        )
    result.warnings = distinct(result.warnings + more)
    result.provenance.seconds = perf_counter() - began
    job.progress.finish()
    return Fit(result, answer, fit_warnings)


def predict(
    request: Request, checkpoint: bytes, result: Result, *, progress: Callable[[float], None] | None = None
) -> Result:
    """`result` with the predictions of `request` in place of its own, from the posterior in its checkpoint."""
    began, saved, reporter = perf_counter(), Checkpoint.from_bytes(checkpoint), Progress(progress)
    with _numerics():
        problem = saved.problem(request)
        states, unknowns = problem.working_states(saved.states), working(problem.links, saved.unknowns)
        predictions, more = predictions_of(
            problem, states, unknowns, request.predictions, result.provenance.seed, reporter
        )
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


class _Outcome(NamedTuple):
    answer: Answer
    choices: dict[str, Any]
    cautions: list[Caution]


class _Job(NamedTuple):
    request: Request
    seed: int
    saved: Checkpoint | None
    progress: Progress

    @property
    def own_priors(self) -> bool:
        """Whether every curve's basis and prior are the user's."""
        stated = all(is_stated(spec, self.request.filter.refine) for spec in self.request.varying.values())
        return stated and not unsized_curves(self.request)

    def members(self, problem: Problem) -> int:
        return self.request.filter.members or default_members(len(problem.system.states) + len(problem.scalars))

    def times(self, problem: Problem) -> Times:
        return Times.of(self.request.grid or default_grid(problem, nested=not self.request.filter.refine), problem)

    def filter(self, problem: Problem, grid: Times | None = None) -> EnsembleFilter:
        within = grid.within(problem) if grid else np.empty(0)
        return EnsembleFilter(
            problem, self.members(problem), self.seed, within, self.request.filter.form == "derivative"
        )

    def search(self, problem: Problem, until: float) -> tuple[Found | None, EnsembleFilter | None]:
        """With the filter pass that guided it. Under a default prior, which is very wide, the filter is no guide."""
        guide = earlier = None
        if self.saved:
            earlier = Earlier(self.saved.problem(self.request), self.saved.unknowns.mean(axis=1))
        elif not unsized_curves(self.request):
            self.progress.stage(0.25)
            members = min(self.members(problem), np.inf if self.own_priors else default_members(len(problem.scalars)))
            derivative = self.request.filter.form == "derivative" and self.own_priors
            guide = try_filter(EnsembleFilter(problem, int(members), self.seed, np.empty(0), derivative), self.progress)
        self.progress.stage(until)
        return search(self.request, problem, guide, earlier, self.progress), guide

    def single_pass(self, resolved: Resolved) -> _Outcome:
        """The paper's algorithm. Refinement runs only to choose the settings that the request leaves out."""
        request, problem, found = self.request, resolved.problem, None
        if not self.own_priors or problem.noise.open_observation.any() or problem.noise.open_process.any():
            refining = self._replace(request=request.with_settings({"filter": {"form": request.filter.form}}))
            found, _ = refining.search(resolve(refining.request).problem, 0.7)
            if found is None:
                raise EstimationError("diverged", _NO_TRAJECTORY)
        fitted = found.posterior if found else None
        choices = choices_of(request, resolved, fitted, self.members(fitted.problem if fitted else problem), self.seed)
        if found or resolved.initial.keys() != request.initial.keys():
            problem = resolve_settled(request, choices)
        return _Outcome(self._filtered(problem, found), choices, [])

    def _filtered(self, problem: Problem, found: Found | None) -> Answer:
        self.progress.stage(0.95)
        times = self.times(problem)
        run = self.filter(problem, times)
        if self.saved and self.saved.filter and run.can_restore(self.saved.filter):
            run.restore(self.saved.filter)
        return filtered_answer(problem, run.run(self.progress), times, found)

    def refined(self, resolved: Resolved) -> _Outcome:
        request, noise = self.request, resolved.problem.noise
        found, run = self.search(resolved.problem, 0.8)
        if found is None:
            if not self.own_priors:
                raise EstimationError("diverged", _NO_TRAJECTORY)
            message = f"Refinement failed, so this is the filter's single pass. {_NO_TRAJECTORY}"
            choices = choices_of(request, resolved, None, self.members(resolved.problem), self.seed)
            return _Outcome(
                self._filtered(resolved.problem, None), choices, [Caution(code="not_converged", message=message)]
            )
        problem = found.posterior.problem
        choices = choices_of(request, resolved, found.posterior, self.members(problem), self.seed)
        self.progress.stage(0.95)
        if run is None or not self.own_priors or noise.open_observation.any() or noise.open_process.any():
            # The history is that of a filter with the settings that were chosen, and constants within their bounds.
            settled = replace(resolve_settled(request, choices), constants=problem.constants)
            run = try_filter(self.filter(settled), self.progress)
        return _Outcome(refined_answer(found, run, self.times(problem), self.seed, self.progress), choices, [])
