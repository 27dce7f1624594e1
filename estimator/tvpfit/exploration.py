"""When to search from many starts, and when to sample.

Where nothing is random but the readings, the posterior is known exactly: its optima are searched for if priors are
wide, and it is sampled if the normal approximation fails. Beside curves, the search only offers starts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.basis.constant import Constant
from tvpfit.basis.spline import Spline
from tvpfit.explore.coordinates import decades
from tvpfit.explore.landscape import Landscape
from tvpfit.explore.normal_check import is_normal
from tvpfit.explore.optima import Optimum, find_optima, polished
from tvpfit.job import Job, Starts
from tvpfit.problem.priors import scalar
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Posed, pose
from tvpfit.progress import Progress
from tvpfit.sampling import sampled, with_bounds_seen
from tvpfit.search.search import Earlier
from tvpfit.spec.request import Request
from tvpfit.spec.runs import shared_constants
from tvpfit.study import Findings

# The decades from which a prior is wide. The search only sketches curves, which makes it a rough guide.
_WIDE, _WIDE_BESIDE_CURVES = 1.0, 3.0
_EFFORT_BESIDE_CURVES, _MOST_STARTS = 0.25, 3
_PIECES, _MOST_SPLINES = 2, 3
# A larger job would take minutes to explore, and is left to refinement alone.
_MOST_CELLS, _MOST_UNKNOWNS = 50_000, 60


def _sketched(problem: Problem, runs: int) -> Problem:
    """With each curve as a rough spline; or as a constant, where there are too many."""
    basis = Spline(_PIECES, problem.record.span) if runs * len(problem.curves) <= _MOST_SPLINES else Constant()
    return replace(problem, curves=tuple(curve.on(basis, shrink=False) for curve in problem.curves))


class Exploration(NamedTuple):
    """`job_of` gives a run's job, and `refined` the findings of refinement from some starts."""

    request: Request
    seed: int
    progress: Progress
    job_of: Callable[[str], Job]
    refined: Callable[[dict[str, Starts]], Findings]

    def run(self) -> Findings:
        request, runs = self.request, self.request.each_run()
        cells = sum(len(cells) for run in runs.values() for name, cells in run.observations.items() if name != "t")
        if not request.filter.refine or request.calibration or cells > _MOST_CELLS:
            return self.refined({})
        exact = not (request.varying or any(request.noise.process.values()))
        priors = ((n, p) for run in runs.values() for n, p in run.constants.items() if not isinstance(p, float))
        spans = [decades(scalar(name, prior, name in request.system.positive, True)) for name, prior in priors]
        # Beside curves, a prior that merely holds 0 is the usual way to give a rough size.
        if any(span >= _WIDE if exact else _WIDE_BESIDE_CURVES <= span < np.inf for span in spans):
            return self._searched(exact)
        return self._checked(self.refined({})) if exact else self.refined({})

    def _posed(self) -> dict[str, tuple[Job, Posed]]:
        jobs = {name: self.job_of(name) for name in self.request.each_run()}
        return {name: (job, pose(job.experiment, job.settings)) for name, job in jobs.items()}

    def _landscape(self, problems: dict[str, Problem]) -> Landscape | None:
        shared = {name: shared_constants(self.request, name) for name in problems}
        landscape = Landscape(problems, shared, self.progress)
        return landscape if 0 < landscape.size <= _MOST_UNKNOWNS else None

    def _checked(self, findings: Findings) -> Findings:
        posteriors = {name: outcome.posterior for name, outcome in findings.outcomes.items()}
        if any(each.problem.is_stochastic or not each.modes for each in posteriors.values()):
            return findings
        if (landscape := self._landscape({name: each.problem for name, each in posteriors.items()})) is None:
            return findings
        point = landscape.point_of({name: each.modes[0].values for name, each in posteriors.items()})
        landscape.adapt(point)
        here = landscape.slopes(point[None], refit_noise=False)
        if not np.isfinite(here.heights[0]) or is_normal(landscape, point, here.information[0]):
            return findings
        return sampled(self._posed(), landscape, polished(landscape, point[None]), self.seed, self.progress) or findings

    def _searched(self, exact: bool) -> Findings:
        posed = self._posed()
        landscape = self._landscape({name: _sketched(each.problem, len(posed)) for name, (_, each) in posed.items()})
        self.progress.stage(0.6 if exact else 0.2)
        optima = find_optima(landscape, 1.0 if exact else _EFFORT_BESIDE_CURVES) if landscape else []
        if not (landscape and optima):
            return self.refined({})
        values, starts = landscape.coordinates.values(np.array([each.point for each in optima])), dict[str, Starts]()
        for name, run in landscape.runs.items():
            starts[name] = [Earlier(run.readings.problem, each[run.places]) for each in values[:_MOST_STARTS]]
        best = optima[0]
        or_anew: dict[str, Starts] = {name: [*own, None] for name, own in starts.items()}
        if not exact:
            return self.refined(or_anew)
        if len(optima) == 1 and is_normal(landscape, best.point, best.information):
            findings = self.refined(starts)
            if any(outcome.posterior.problem.is_stochastic for outcome in findings.outcomes.values()):
                return self.refined(or_anew)
            if _reaches(findings, best):
                return findings
        found = sampled(posed, landscape, optima, self.seed, self.progress)
        return found or with_bounds_seen(self.refined(or_anew), landscape, best)


def _reaches(findings: Findings, best: Optimum) -> bool:
    """A normal posterior's mean is as good as its best fit, but for the noise's allowance for the unknowns."""
    modes = [outcome.posterior.modes for outcome in findings.outcomes.values()]
    heights = [own[0].log_likelihood if own else None for own in modes]
    return bool(sum(-np.inf if height is None else height for height in heights) > best.height - 1)
