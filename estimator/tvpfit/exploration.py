"""When to search from many starts, and when to sample.

Where nothing is random but the readings, the posterior is known exactly: its optima are searched for if priors are
wide, and it is sampled if the normal approximation fails. Beside curves, the search only offers starts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.constant import Constant
from tvpfit.basis.spline import Spline
from tvpfit.draws import generator
from tvpfit.explore.coordinates import decades
from tvpfit.explore.landscape import FINE, Landscape
from tvpfit.explore.normal_check import is_normal, stretches
from tvpfit.explore.optima import MOST_WORK, Optimum, find_optima, polished
from tvpfit.explore.ridge import along_ridge
from tvpfit.explore.sample import Sample, sample
from tvpfit.job import Job, Outcome, Starts
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.of_sample import posterior_of_sample
from tvpfit.posterior.posterior import Doubts, Mode
from tvpfit.problem.priors import scalar, working
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Posed, pose
from tvpfit.progress import Progress
from tvpfit.refine.anneal import may_drift
from tvpfit.refine.local import LocalPosterior, local_posterior
from tvpfit.refine.sweeper import Sweeper
from tvpfit.search.search import Earlier, Form, Found
from tvpfit.spec.request import Request
from tvpfit.spec.runs import shared_constants
from tvpfit.study import Findings

# The decades from which a prior is wide. The search only sketches curves, which makes it a rough guide.
_WIDE, _WIDE_BESIDE_CURVES = 1.0, 3.0
_EFFORT_BESIDE_CURVES, _MOST_STARTS = 0.25, 3
_PIECES, _MOST_SPLINES = 2, 3
# A larger job would take minutes to explore, and is left to refinement alone.
_MOST_CELLS, _MOST_UNKNOWNS = 50_000, 60
# An optimum with less of the posterior than this is not listed.
_LEAST_WEIGHT = 0.005
# With fewer independent draws than this, the ends of an interval are in doubt by over a fifth of an sd.
_FEW_DRAWS = 200
_LEAST_FREEDOM = 3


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
        return self._sampled(self._posed(), landscape, polished(landscape, point[None])) or findings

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
        if exact and len(optima) == 1 and is_normal(landscape, optima[0].point, optima[0].information):
            findings = self.refined(starts)
            posteriors = [outcome.posterior for outcome in findings.outcomes.values()]
            heights = [each.modes[0].log_likelihood if each.modes else None for each in posteriors]
            # A normal posterior's mean is as good as its best fit, but for the noise's allowance for the unknowns.
            if any(each.problem.is_stochastic for each in posteriors):
                return self.refined({name: [*own, None] for name, own in starts.items()})
            if sum(-np.inf if height is None else height for height in heights) > optima[0].height - 1:
                return findings
        sampled = self._sampled(posed, landscape, optima) if exact else None
        if sampled:
            return sampled
        findings = self.refined({name: [*own, None] for name, own in starts.items()})
        # A drift can take up the misfit that a bound causes, and so hide it from refinement.
        for name, outcome in findings.outcomes.items() if exact else ():
            doubts, resting = outcome.posterior.doubts, _resting(landscape, name, optima[0])
            if outcome.posterior.modes and outcome.posterior.problem.noise.drift.any():
                doubts = replace(doubts, at_bound=list(dict.fromkeys([*doubts.at_bound, *resting])))
                findings.outcomes[name] = outcome._replace(posterior=replace(outcome.posterior, doubts=doubts))
        return findings

    def _best_fit(self, landscape: Landscape, name: str, point: Floats) -> LocalPosterior | None:
        run, values = landscape.runs[name], landscape.coordinates.values(point)
        problem = replace(run.readings.problem, borrowed=None, sizes=10 * run.sizes)
        levels = {"sd": problem.noise.observation.copy(), "relative": problem.noise.relative.copy()}
        for (column, key), place in run.levels.items():
            levels[key][list(problem.record.columns).index(column)] = values[place]
        problem = problem.with_noise(observation=levels["sd"], relative=levels["relative"])
        here = Sweeper(self.progress)(problem, working(problem.links, values[run.places]))
        return replace(local_posterior(here, converged=False), converged=True) if here else None

    def _sampled(
        self, posed: dict[str, tuple[Job, Posed]], landscape: Landscape, optima: list[Optimum]
    ) -> Findings | None:
        """None if the residuals drift, since the stated likelihood is then not the true one."""
        fits = {name: fit for name in posed if (fit := self._best_fit(landscape, name, optima[0].point))}
        if len(fits) < len(posed) or any(map(may_drift, fits.values())):
            return None
        self.progress.stage(0.85)
        cut_short = landscape.work > MOST_WORK
        drawn, outcomes = _best_sample(landscape, optima, generator(self.seed, 7)), dict[str, Outcome]()
        values, members = (
            landscape.coordinates.values(drawn.points).T,
            max(j.members(p.problem) for j, p in posed.values()),
        )
        for name, (job, own) in posed.items():
            fit = replace(fits[name], log_evidence=drawn.log_evidence)
            doubts, draws = _doubts(landscape, name, optima[0], drawn), values[landscape.runs[name].places]
            doubts = replace(doubts, search_cut_short=cut_short)
            posterior = posterior_of_sample(fit, draws, job.times(fit.problem), members, doubts, self.progress)
            posterior = replace(posterior, modes=_modes(landscape, name, optima, drawn), effective=drawn.effective)
            outcomes[name] = job.outcome_of(own, Found([Form(fit, 1.0)], {}, {}, {}), None, posterior)
        return Findings(outcomes, None, drawn.log_evidence)


def _best_sample(landscape: Landscape, optima: list[Optimum], rng: np.random.Generator) -> Sample:
    chains = sample(landscape, optima, rng)
    return along_ridge(landscape, optima[0], chains, rng) if len(optima) == 1 else chains


def _modes(landscape: Landscape, name: str, optima: list[Optimum], drawn: Sample) -> list[Mode]:
    """The best fit is listed whatever its weight."""
    kept = [index for index, weight in enumerate(drawn.weights) if weight >= _LEAST_WEIGHT or not index]
    points, places = [optima[index].point for index in kept], landscape.runs[name].places
    heights = [float(landscape.of_run(name, point[None], FINE)[0]) for point in points]
    shares = (drawn.weights[kept] / drawn.weights[kept].sum()).tolist()
    return [
        Mode(*each)
        for each in zip(shares, heights, landscape.coordinates.values(np.array(points))[:, places], strict=True)
    ]


def _resting(landscape: Landscape, name: str, best: Optimum) -> list[str]:
    """A run's unknowns that lie on a bound."""
    run, box = landscape.runs[name], landscape.coordinates
    resting = (best.point <= box.low + 1e-6) | (best.point >= box.high - 1e-6)
    return [key for key, place in zip(run.readings.problem.names, run.places, strict=True) if resting[place]]


def _doubts(landscape: Landscape, name: str, best: Optimum, drawn: Sample) -> Doubts:
    run, box, problem = landscape.runs[name], landscape.coordinates, landscape.runs[name].readings.problem
    bound = _resting(landscape, name, best)
    # What all runs say of this one's unknowns, with the others integrated out.
    others, (centre, slopes) = np.setdiff1d(np.arange(landscape.size), run.places), stretches(landscape, best.point)
    across, own = best.information[np.ix_(others, run.places)], best.information[np.ix_(run.places, run.places)]
    own = own - across.T @ np.linalg.solve((best.information + np.diag(box.precisions))[np.ix_(others, others)], across)
    loose = undetermined(
        problem, centre[run.places], own * np.outer(*[slopes[run.places]] * 2), np.empty((0, len(problem.constants)))
    )
    elsewhere = {place for other in landscape.runs.values() if other is not run for place in other.places.tolist()}
    few = landscape.cells - (~landscape.of_noise).sum() < _LEAST_FREEDOM
    return Doubts(
        at_bound=bound,
        shared=[key for key, place in zip(problem.names, run.places, strict=True) if place in elsewhere],
        undetermined=[key for key in loose if key not in bound],
        noise_unknown=list(dict.fromkeys(column for column, _ in run.levels if few)),
        few_draws=drawn.effective < _FEW_DRAWS,
    )
