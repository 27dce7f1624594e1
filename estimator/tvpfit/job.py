"""The order in which one job filters, searches and refines."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tvpfit.checkpoint import Checkpoint
from tvpfit.errors import EstimationError
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.problem.forms import is_stated
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Resolved, resolve, resolve_settled
from tvpfit.progress import Progress
from tvpfit.report.answer import Answer, Times, default_grid
from tvpfit.report.choices import choices_of
from tvpfit.report.methods import filtered_answer, refined_answer
from tvpfit.search.search import Earlier, Found, search, try_filter, unsized_curves
from tvpfit.spec.request import Request
from tvpfit.spec.result import ResultWarning
from tvpfit.spec.sizes import default_members

_NO_TRAJECTORY = (
    "No trajectory of the model could be followed through the record. Check the signs and units of the equations, "
    "and give 'range', 'initial' and narrower priors for constants."
)


class Outcome(NamedTuple):
    answer: Answer
    choices: dict[str, Any]
    cautions: list[ResultWarning]


class Job(NamedTuple):
    request: Request
    seed: int
    saved: Checkpoint | None
    progress: Progress

    @property
    def own_priors(self) -> bool:
        """Whether every curve's basis and prior are the user's."""
        stated = all(is_stated(spec, self.request.filter.refine) for spec in self.request.varying.values())
        return stated and not unsized_curves(self.request)

    def run(self, resolved: Resolved) -> Outcome:
        return self._refined(resolved) if self.request.filter.refine else self._single_pass(resolved)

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

    def _single_pass(self, resolved: Resolved) -> Outcome:
        """The paper's algorithm. Refinement runs only to choose the settings that the request leaves out."""
        request, problem, found = self.request, resolved.problem, None
        if not self.own_priors or problem.noise.is_open:
            refining = self._replace(request=request.with_settings({"filter": {"form": request.filter.form}}))
            found, _ = refining.search(resolve(refining.request).problem, 0.7)
            if found is None:
                raise EstimationError("diverged", _NO_TRAJECTORY)
        fitted = found.posterior if found else None
        choices = choices_of(request, resolved, fitted, self.members(fitted.problem if fitted else problem), self.seed)
        if found or resolved.initial.keys() != request.initial.keys():
            problem = resolve_settled(request, choices)
        return Outcome(self._filtered(problem, found), choices, [])

    def _filtered(self, problem: Problem, found: Found | None) -> Answer:
        self.progress.stage(0.95)
        times = self.times(problem)
        run = self.filter(problem, times)
        if self.saved and self.saved.filter and run.can_restore(self.saved.filter):
            run.restore(self.saved.filter)
        return filtered_answer(problem, run.run(self.progress), times, found)

    def _refined(self, resolved: Resolved) -> Outcome:
        request = self.request
        found, run = self.search(resolved.problem, 0.8)
        if found is None:
            if not self.own_priors:
                raise EstimationError("diverged", _NO_TRAJECTORY)
            message = f"Refinement failed, so this is the filter's single pass. {_NO_TRAJECTORY}"
            choices = choices_of(request, resolved, None, self.members(resolved.problem), self.seed)
            return Outcome(
                self._filtered(resolved.problem, None), choices, [ResultWarning(code="not_converged", message=message)]
            )
        problem = found.posterior.problem
        choices = choices_of(request, resolved, found.posterior, self.members(problem), self.seed)
        self.progress.stage(0.95)
        if run is None or not self.own_priors or resolved.problem.noise.is_open:
            # The history is that of a filter with the settings that were chosen, and constants within their bounds.
            settled = replace(resolve_settled(request, choices), constants=problem.constants)
            run = try_filter(self.filter(settled), self.progress)
        return Outcome(refined_answer(found, run, self.times(problem), self.seed, self.progress), choices, [])
