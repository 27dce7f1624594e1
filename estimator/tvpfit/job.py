"""The order in which one job filters, searches and refines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.checkpoint import Checkpoint
from tvpfit.errors import EstimationError
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.posterior.form import Draws
from tvpfit.posterior.of_filter import posterior_of_filter
from tvpfit.posterior.of_refinement import posterior_of_refinement
from tvpfit.posterior.posterior import Members, Posterior
from tvpfit.posterior.surprises import surprises_of
from tvpfit.problem.forms import is_stated
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Aside
from tvpfit.problem.resolve import Experiment, Posed, pose, pose_settled, resolve
from tvpfit.problem.settings import Settings
from tvpfit.problem.times import Times, default_grid
from tvpfit.progress import Progress
from tvpfit.refine.local import LocalPosterior
from tvpfit.report.warnings import warnings_of
from tvpfit.search.choices import choices_of
from tvpfit.search.search import Earlier, Found, located, try_filter, unsized_curves
from tvpfit.search.several import search_from, started
from tvpfit.spec.parts import Filter, Span
from tvpfit.spec.request import Request
from tvpfit.spec.sizes import default_members
from tvpfit.spec.warnings import ResultWarning, warning

NO_TRAJECTORY = (
    "No trajectory of the model could be followed through the record. Check the signs and units of the equations, "
    "and give 'range', 'initial' and narrower priors for constants."
)


# Where a search of wide priors ended. None stands for the priors' own centre.
Starts = Sequence[Earlier | None]
# After such a search, the history's pass starts within this many posterior sds, as the priors would lose it.
_NEAR = 5.0
# A pass over more coefficients times rows than this would take far longer than the fit itself.
_MOST_FILTERED, _MANY_COEFFICIENTS = 200_000, 201


class Outcome(NamedTuple):
    posterior: Posterior
    filter: Callable[[Progress], EnsembleFilter]  # the pass that the history is of, which may have yet to run
    choices: Settings
    warnings: list[ResultWarning]
    # Of a column's name: how many sds each of its readings that were set aside lies from the fit.
    surprises: Callable[[str], Floats]

    @property
    def own_members(self) -> Members:
        """Without the states that the derivative form adds."""
        problem, members = self.posterior.problem, self.posterior.members
        return members._replace(problem=problem, states=members.states[: len(problem.system.states)])

    def with_history(self, progress: Progress) -> "Outcome":
        run = self.filter(progress)
        return self._replace(filter=lambda _: run)

    def checkpoint(self, fit_warnings: int) -> Checkpoint:
        (problem, states, unknowns, walks), refined = self.own_members, self.posterior.method == "refined"
        return Checkpoint(
            choices=self.choices.document(),
            spans=np.array([getattr(curve.basis, "span", 0.0) for curve in problem.curves]),
            states=problem.natural_states(states),
            unknowns=natural(problem.links, unknowns),
            fit_warnings=fit_warnings,
            filter={} if refined else self.filter(Progress()).saved(),
            aside={name: cells.rows.tolist() for name, cells in problem.record.aside.items()},
            walk_states=walks,
            walks=problem.walks if refined else {},
            reference=problem.reference if problem.walks else None,
        )


class Job(NamedTuple):
    experiment: Experiment
    settings: Settings
    grid: Span | list[float] | None
    saved: Checkpoint | None
    progress: Progress
    starts: Starts = ()

    @property
    def own_priors(self) -> bool:
        """Whether every curve's basis and prior are the user's."""
        stated = all(is_stated(spec, self.settings.filter.refine) for spec in self.settings.varying.values())
        return stated and not unsized_curves(self.settings)

    def run(self) -> Outcome:
        posed = pose(self.experiment, self.settings)
        return self._refined(posed) if self.settings.filter.refine else self._single_pass(posed)

    def members(self, problem: Problem) -> int:
        width = len(problem.system.states) + len(problem.scalars) + sum(w.order for w in problem.walks.values())
        return self.settings.filter.members or default_members(width)

    def times(self, problem: Problem) -> Times:
        return Times.of(self.grid or default_grid(problem, nested=not self.settings.filter.refine), problem)

    def filter(self, problem: Problem, grid: Times | None = None) -> EnsembleFilter:
        within = grid.within(problem) if grid else np.empty(0)
        return EnsembleFilter(
            problem, self.members(problem), self.settings.seed, within, self.settings.filter.form == "derivative"
        )

    def search(self, problem: Problem, wanted: Filter, until: float) -> tuple[Found | None, EnsembleFilter | None]:
        """With the filter pass that guided it. Under a default prior, which is very wide, the filter is no guide."""
        guide = start = None
        if self.starts:
            self.progress.stage(until)
            starts = [started(problem, each, self.progress) for each in self.starts]
            return search_from(self.settings, starts, wanted, self.progress), None
        if self.saved:
            start = located(problem, Earlier(self.saved.problem(self.experiment), self.saved.unknowns.mean(axis=1)))
        elif self.own_priors and not (problem.walks or problem.record.special):
            self.progress.stage(0.25)
            guide = try_filter(self.filter(problem), self.progress)
            start = guide.unknowns.mean(axis=1) if guide.nodes_done == len(problem.record.times) else None
        self.progress.stage(until)
        return search_from(self.settings, [(problem, start)], wanted, self.progress), guide

    def _single_pass(self, posed: Posed) -> Outcome:
        """The paper's algorithm. Refinement runs only to choose the settings that the request leaves out."""
        settings, problem, found = self.settings, posed.problem, None
        if not self.own_priors or problem.noise.is_open or problem.record.aside:
            refining = self._replace(settings=settings.with_filter(refine=True, members=None))
            found, _ = refining.search(pose(self.experiment, refining.settings).problem, settings.filter, 0.7)
            if found is None:
                raise EstimationError("diverged", NO_TRAJECTORY)
        fitted = found.heaviest if found else None
        choices = choices_of(settings, posed, fitted, self.members(fitted.problem if fitted else problem))
        if found or posed.initial.keys() != settings.initial.keys():
            problem = pose_settled(self.experiment, choices, {})
        return self._filtered(problem, posed, found, choices, [])

    def _filtered(
        self, problem: Problem, posed: Posed, found: Found | None, choices: Settings, said: list[ResultWarning]
    ) -> Outcome:
        self.progress.stage(0.95)
        times = self.times(problem)
        run = self.filter(problem, times)
        if self.saved and self.saved.filter and run.can_restore(self.saved.filter):
            run.restore(self.saved.filter)
        posterior = posterior_of_filter(problem, run.run(self.progress), times, found, self.progress)
        return Outcome(
            posterior,
            lambda _: run,
            choices,
            said + warnings_of(posterior, self.settings, posed.unscaled),
            self._surprises(found),
        )

    def _refined(self, posed: Posed) -> Outcome:
        settings = self.settings
        found, guide = self.search(posed.problem, settings.filter, 0.8)
        if found is None:
            if not self.own_priors:
                raise EstimationError("diverged", NO_TRAJECTORY)
            message = f"Refinement failed, so this is the filter's single pass. {NO_TRAJECTORY}"
            choices = choices_of(settings, posed, None, self.members(posed.problem))
            failed = warning("refinement_failed", message)
            return self._filtered(posed.problem, posed, None, choices, [failed])
        self.progress.stage(0.9)
        return self.refined_outcome(posed, found, guide, Draws(self.members(found.heaviest.problem), settings.seed))

    def _surprises(self, found: Found | None) -> Callable[[str], Floats]:
        def surprises(name: str) -> Floats:
            count = len(self.experiment.record.aside[name].rows)
            return surprises_of(found.heaviest, name, self.progress) if found else np.full(count, np.inf)

        return surprises

    def refined_outcome(self, posed: Posed, found: Found, guide: EnsembleFilter | None, draws: Draws) -> Outcome:
        times, lost = self.times(found.heaviest.problem), guide.lost if guide else 0
        return self.outcome_of(posed, found, guide, posterior_of_refinement(found, times, draws, lost, self.progress))

    def outcome_of(self, posed: Posed, found: Found, guide: EnsembleFilter | None, posterior: Posterior) -> Outcome:
        problem, draws = found.heaviest.problem, posterior.members.unknowns
        choices = choices_of(self.settings, posed, found.heaviest, draws.shape[1])

        def history_pass(progress: Progress) -> EnsembleFilter:
            """With the settings that were chosen, and constants within their bounds."""
            if guide and not posed.problem.noise.is_open:
                return guide
            shown = _affordable(found)
            own = choices if shown is found.heaviest else choices_of(self.settings, posed, shown, draws.shape[1])
            settled, constants = pose_settled(self.experiment, own, shown.problem.walks), dict(problem.constants)
            for name, drawn in zip(constants, draws[problem.constant_places], strict=True):
                if self.starts or posterior.effective:
                    constants[name] = constants[name]._replace(
                        centre=drawn.mean(), sd=min(_NEAR * drawn.std(), constants[name].sd)
                    )
            return try_filter(self.filter(replace(settled, constants=constants)), progress)

        warnings = warnings_of(posterior, self.settings, posed.unscaled)
        return Outcome(posterior, history_pass, choices, warnings, self._surprises(found))


def _affordable(found: Found) -> LocalPosterior:
    """The fit whose form the history shows: the heaviest, or the best walk in place of a very long series."""
    problem = found.heaviest.problem
    for index, rivals in found.rivals.items():
        size = problem.curves[index].basis.size
        if size > _MANY_COEFFICIENTS and size * len(problem.record.times) > _MOST_FILTERED:
            return next((fit for fit, _ in rivals if fit.problem.curves[index].basis.name == "walk"), found.heaviest)
    return found.heaviest


def job_for(run: Request, seed: int, aside: Aside | None, progress: Progress) -> Job:
    return Job(resolve(run, aside), Settings.of(run, seed), run.grid, None, progress)
