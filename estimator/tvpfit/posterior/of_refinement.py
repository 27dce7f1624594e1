"""The posterior that refinement found, with smoothed states."""

import numpy as np
from scipy.special import ndtri, stdtrit

from tvpfit.arrays import Floats
from tvpfit.draws import generator, matched_normal
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.model.tree import evaluate
from tvpfit.posterior.bands import batches, curve_band, linked_band, log_normal_band, normal_band, sample_band
from tvpfit.posterior.forecast import extended
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.of_search import ambiguities, candidates_of, noise_unknown
from tvpfit.posterior.posterior import Doubts, Members, Posterior
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.anneal import inflation_share
from tvpfit.refine.smooth import Smoothed, smoothed
from tvpfit.search.search import Found

_FOR_QUANTILES = 1_000


def posterior_of_refinement(
    found: Found, run: EnsembleFilter, own_priors: bool, times: Times, seed: int, progress: Progress
) -> Posterior:
    """`own_priors` says that the filter ran on the user's priors, so that its losses are theirs to mend."""
    fit, rng = found.posterior, generator(seed, 1)
    problem, within = fit.problem, times.within(fit.problem)
    # Noise estimated from few residuals makes the posterior a Student's t, which is wider.
    left = max(float(fit.freedom[problem.noise.open_observation].sum()), 1.5)
    root = fit.root * (float(stdtrit(left, 0.975) / ndtri(0.975)) if problem.noise.open_observation.any() else 1)
    count = root.shape[1]

    def sample(members: int) -> tuple[Floats, Floats]:
        normal = matched_normal(count + len(problem.system.states), members, rng)
        return fit.mean[:, None] + root @ normal[:count], normal[count:]

    path = smoothed(problem, fit.mean, np.union1d(within, problem.record.span), progress)
    unknowns, normal = sample(run.ensemble.shape[1])
    needs_quantiles = problem.system.outputs or any(curve.shape for curve in problem.curves)
    many = sample(_FOR_QUANTILES) if needs_quantiles else (unknowns, normal)
    members = Members(problem, np.ascontiguousarray(path.sample(slice(-1, None), unknowns, normal)[0]), unknowns)
    parts = [_state_bands(problem, path, root)[:, : len(within)], _output_bands(problem, path, within, *many)]
    seen, loss = extended(np.concatenate(parts, axis=2), members, times, seed, progress)
    return Posterior(
        problem=problem,
        times=times,
        unknowns=linked_band(problem.links, fit.mean, np.sqrt(np.vecdot(root, root))),
        curves=[curve_band(problem, i, times.local, fit.mean, root, many[0]) for i in range(len(problem.curves))],
        seen=seen,
        members=members,
        residuals=fit.residuals,
        verdicts=fit.verdicts,
        log_evidence=fit.log_evidence,
        candidates=candidates_of(found),
        doubts=Doubts(
            stopped_short=not fit.converged,
            inflation=inflation_share(problem),
            undetermined=undetermined(problem, fit.mean, fit.information),
            noise_unknown=noise_unknown(found),
            ambiguities=list(ambiguities(found)),
            too_few_members=unknowns.shape[1] <= len(unknowns),
            replaced=run.lost if own_priors and run.blown_up else 0,
            forecast=loss,
        ),
        method="refined",
        stiff=fit.stiff,
        members_lost=run.lost,
    )


def _state_bands(problem: Problem, path: Smoothed, root: Floats) -> Floats:
    sds = np.sqrt(((path.slopes @ root) ** 2).sum(axis=2) + (path.roots**2).sum(axis=2))
    bands, logged = normal_band(path.means, sds), problem.system.logged
    bands[:, :, logged] = log_normal_band(path.means[:, logged], sds[:, logged])
    counts = [state in problem.system.positive for state in problem.system.states] & ~logged
    bands[:, :, counts] = bands[:, :, counts].clip(0)
    return bands


def _output_bands(problem: Problem, path: Smoothed, times: Floats, unknowns: Floats, normal: Floats) -> Floats:
    system, values = problem.system, natural(problem.links, unknowns)
    bands = np.empty((4, len(times), len(system.outputs)))
    constants = problem.known | dict(zip(problem.constants, values[len(problem.initial) :], strict=False))
    for batch in batches(len(times) if system.outputs else 0, unknowns.shape[1] * len(system.states)):
        now = times[batch]
        states = path.sample(slice(batch.start, batch.start + len(now)), unknowns, normal)
        names = constants | dict(zip(system.states, problem.natural_states(states.transpose(1, 0, 2)), strict=True))
        names |= dict(zip(system.inputs, problem.drivers.at(now).T[:, :, None], strict=True))
        names["t"] = problem.record.origin + now[:, None]
        for curve, place in zip(problem.curves, problem.places, strict=True):
            curves = curve.basis.values(now, values[place])
            names[curve.name] = np.exp(curves) if curve.name in system.positive else curves
        for index, output in enumerate(system.outputs.values()):
            bands[:, batch, index] = sample_band(np.broadcast_to(evaluate(output, names), states[:, 0].shape))
    return bands
