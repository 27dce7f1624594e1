"""The posterior of a run with no curves, from a sample of its unknowns."""

from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.draws import generator
from tvpfit.posterior.bands import sample_band
from tvpfit.posterior.forecast import Run, extended, run_on
from tvpfit.posterior.posterior import Doubts, Members, Posterior
from tvpfit.problem.priors import working
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.local import LocalPosterior

# The states' bands are from so many trajectories.
_FOR_BANDS = 512


def posterior_of_sample(
    fit: LocalPosterior, values: Floats, times: Times, members: int, doubts: Doubts, progress: Progress
) -> Posterior:
    """`fit` is the best one, and `values` are unknowns × draws in random order."""
    problem, record, within = fit.problem, fit.problem.record, times.within(fit.problem)
    unknowns = working(problem.links, values[:, np.arange(max(members, _FOR_BANDS)) % values.shape[1]])
    start = Members(problem, problem.starting_states(unknowns), unknowns, np.empty((0, unknowns.shape[1])))
    stops, bands = np.union1d(within, record.times), []
    wanted = np.isin(stops, within)
    for batch, seen in run_on(
        Run(start, problem.links), stops, np.isin(stops, record.times), generator(0, 1), progress
    ):
        bands.append(sample_band(seen[wanted[batch]]))
    last = seen[-1, : len(problem.system.states)] * ~problem.system.counted[:, None]
    kept = np.resize(np.flatnonzero(np.isfinite(last).all(axis=0)), members)
    sample = Members(problem, problem.working_states(last[:, kept]), unknowns[:, kept], np.empty((0, members)))
    ahead = extended(np.concatenate(bands, axis=1), [], sample, times, 0, progress)
    return Posterior(
        problem=problem,
        times=times,
        unknowns=sample_band(values),
        curves=[],
        outlines={},
        seen=ahead.seen,
        members=sample,
        residuals=fit.residuals,
        verdicts=fit.verdicts,
        rough=[False] * len(record.columns),
        log_evidence=fit.log_evidence,
        candidates=[],
        doubts=replace(doubts, forecast=ahead.loss),
        method="refined",
        stiff=fit.stiff,
        members_lost=0,
    )
