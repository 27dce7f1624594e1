"""The posterior that refinement found: the bands of each form, mixed by their weights."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.posterior.bands import mixed
from tvpfit.posterior.best_fit import at_bound, mode_of
from tvpfit.posterior.form import Bands, Draws, bands_of
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.of_search import ambiguities, candidates_of, limits_of, noise_unknown
from tvpfit.posterior.posterior import Doubts, Posterior
from tvpfit.posterior.sensitivity import dependence
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.anneal import inflation_share
from tvpfit.search.search import Found
from tvpfit.search.select import is_rigid

# Steps can be the very truth, but a spline's pulses and decays only stand in for it. They hand on at least this share.
_INEXACT = 0.1


def _weights(found: Found, each: list[Bands], times: Times) -> Floats:
    """Of each form, and then of each of the walks that lost: at the origin, for the constants, and at each time.

    Evidence can speak for a form only where the data see the curve. So a rigid form hands its weight to the walk,
    by the share of the curve's variance that the walk leaves open.
    """
    weights = np.zeros((len(each), 2 + len(times.local)))
    weights[: len(found.forms)] = [[form.weight] for form in found.forms]
    for row, index in enumerate(found.walks, len(found.forms)):
        outline, forms = each[row].outlines[index], weights[: len(found.forms)]
        unseen = np.minimum(outline.sd**2 / (outline.mean.var() + 1e-300), 1)
        unseen = np.concatenate([unseen[:1], [0], np.interp(times.local, outline.times, unseen, right=1)])
        for own, (fit, _) in zip(forms, found.forms, strict=True):
            if is_rigid(fit, index):
                handed = own * np.maximum(unseen, 0 if fit.problem.curves[index].basis.jumps else _INEXACT)
                weights[row] += handed
                own -= handed
    return weights


def posterior_of_refinement(
    found: Found, times: Times, draws: Draws, members_lost: int, progress: Progress
) -> Posterior:
    """`members_lost` is by the pass that guided the search, if there was one."""
    fit, fits = found.heaviest, [form.fit for form in found.forms] + list(found.walks.values())
    each = [bands_of(one, times, draws, progress) for one in fits]
    problem, first, weights = fit.problem, each[0], _weights(found, each, times)
    starts, constants, unknowns = slice(len(problem.initial)), problem.constant_places, first.unknowns.copy()
    unknowns[:, starts] = mixed([bands.unknowns[:, starts] for bands in each], weights[:, :1])
    unknowns[:, constants] = mixed([bands.unknowns[:, constants] for bands in each], weights[:, 1:2])
    weights, heights = weights[:, 2:], {id(one): bands.log_likelihood for one, bands in zip(fits, each, strict=True)}
    return Posterior(
        problem=problem,
        times=times,
        unknowns=unknowns,
        curves=[mixed([bands.curves[index] for bands in each], weights) for index in range(len(problem.curves))],
        outlines=first.outlines,
        dependence=dependence(fit, times.within(problem), progress),
        seen=mixed([bands.seen for bands in each], weights[:, :, None]),
        members=first.members,
        residuals=fit.residuals,
        verdicts=fit.verdicts,
        rough=(2 * fit.freedom < problem.record.counts).tolist(),
        log_evidence=fit.log_evidence,
        candidates=candidates_of(found),
        doubts=Doubts(
            stopped_short=not fit.converged,
            inflation=inflation_share(problem),
            undetermined=undetermined(problem, fit.mean, fit.information, fit.scaling),
            noise_unknown=noise_unknown(found),
            ambiguities=list(ambiguities(found)),
            limits=limits_of(found),
            too_few_members=draws.members <= len(fit.mean),
            forecast=first.loss,
            shared=problem.borrowed.names if problem.borrowed else [],
            at_bound=at_bound(fit),
            overruled=dict(found.overruled),
        ),
        method="refined",
        stiff=fit.stiff,
        members_lost=members_lost,
        modes=[mode_of(one, weight, heights[id(one)]) for one, weight in found.optima or [(fit, 1.0)]],
    )
