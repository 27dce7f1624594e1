"""The findings of a job with no curves, from a sample of its exact posterior."""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.explore.landscape import FINE, Landscape
from tvpfit.explore.normal_check import stretches
from tvpfit.explore.optima import MOST_WORK, Optimum
from tvpfit.explore.ridge import along_ridge
from tvpfit.explore.sample import Sample, sample
from tvpfit.job import Job, Outcome
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.of_sample import posterior_of_sample
from tvpfit.posterior.posterior import Doubts, Mode
from tvpfit.problem.priors import working
from tvpfit.problem.resolve import Posed
from tvpfit.progress import Progress
from tvpfit.refine.anneal import may_drift
from tvpfit.refine.local import LocalPosterior, local_posterior
from tvpfit.refine.sweeper import Sweeper
from tvpfit.search.search import Form, Found
from tvpfit.study import Findings

# An optimum with less of the posterior than this is not listed.
_LEAST_WEIGHT = 0.005
# With fewer independent draws than this, the ends of an interval are in doubt by over a fifth of an sd.
_FEW_DRAWS = 200
_LEAST_FREEDOM = 3


def _best_fit(landscape: Landscape, name: str, point: Floats, progress: Progress) -> LocalPosterior | None:
    run, values = landscape.runs[name], landscape.coordinates.values(point)
    problem = replace(run.readings.problem, borrowed=None, sizes=10 * run.sizes)
    levels = {"sd": problem.noise.observation.copy(), "relative": problem.noise.relative.copy()}
    for (column, key), place in run.levels.items():
        levels[key][list(problem.record.columns).index(column)] = values[place]
    problem = problem.with_noise(observation=levels["sd"], relative=levels["relative"])
    here = Sweeper(progress)(problem, working(problem.links, values[run.places]))
    return replace(local_posterior(here, converged=False), converged=True) if here else None


def sampled(
    posed: dict[str, tuple[Job, Posed]], landscape: Landscape, optima: list[Optimum], seed: int, progress: Progress
) -> Findings | None:
    """None if the residuals drift, since the stated likelihood is then not the true one."""
    fits = {name: fit for name in posed if (fit := _best_fit(landscape, name, optima[0].point, progress))}
    if len(fits) < len(posed) or any(map(may_drift, fits.values())):
        return None
    progress.stage(0.85)
    cut_short = landscape.work > MOST_WORK
    drawn, outcomes = _best_sample(landscape, optima, generator(seed, 7)), dict[str, Outcome]()
    values, members = (
        landscape.coordinates.values(drawn.points).T,
        max(j.members(p.problem) for j, p in posed.values()),
    )
    for name, (job, own) in posed.items():
        fit = replace(fits[name], log_evidence=drawn.log_evidence)
        doubts, draws = _doubts(landscape, name, optima[0], drawn), values[landscape.runs[name].places]
        doubts = replace(doubts, search_cut_short=cut_short)
        posterior = posterior_of_sample(fit, draws, job.times(fit.problem), members, doubts, progress)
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


def with_bounds_seen(findings: Findings, landscape: Landscape, best: Optimum) -> Findings:
    """A drift can take up the misfit that a bound causes, and so hide it from refinement."""
    for name, outcome in findings.outcomes.items():
        if (posterior := outcome.posterior).modes and posterior.problem.noise.drift.any():
            resting = list(dict.fromkeys([*posterior.doubts.at_bound, *_resting(landscape, name, best)]))
            doubts = replace(posterior.doubts, at_bound=resting)
            findings.outcomes[name] = outcome._replace(posterior=replace(posterior, doubts=doubts))
    return findings
