"""The summary of each run, from the mixture."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.candidates.constancy import probability_of_varying, suspects_of
from tvpfit.draws import generator, matched_normal
from tvpfit.inference.fit import RunFit
from tvpfit.posterior.bands import mixed
from tvpfit.posterior.forecast import beyond_record, typical_run
from tvpfit.posterior.forms_compared import ambiguities, candidates_of, limits_of, noise_unknown
from tvpfit.posterior.identify import cancelling, resting_on_priors, scaling_with_curves, undetermined
from tvpfit.posterior.members import Members
from tvpfit.posterior.mixture import Part, Posterior, weight_of
from tvpfit.posterior.normal_part import PartBands, normal_part
from tvpfit.posterior.sampled_part import sampled_part
from tvpfit.posterior.sensitivity import dependence
from tvpfit.posterior.summary import Dependence, Doubts, Mode, Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.times import times_of
from tvpfit.progress import Progress
from tvpfit.spec.sizes import default_members

# With fewer independent draws than this, the ends of an interval are in doubt by over a fifth of an sd.
_FEW_DRAWS = 200
# A constant that misses two values by so many sds each loses over 30 in log evidence, more than any form costs.
_PLAINLY = 6.0


def ensemble_size(hypothesis: Hypothesis) -> int:
    width = len(hypothesis.system.states) + hypothesis.unknowns.count
    width += sum(process.order for process in hypothesis.processes.values())
    return hypothesis.run.settings.filter.members or default_members(width)


def summaries_of(posterior: Posterior, seed: int, progress: Progress) -> list[Summary]:
    """By run."""
    joint = posterior.selection.together.best
    confounded = undetermined(
        joint.hypotheses, [each.mean for each in joint.runs], [each.information for each in joint.runs]
    )
    count = max(ensemble_size(parts[0].fit.hypothesis) for parts in posterior.parts)
    of_shared: dict[str, float] = {}
    return [
        _summary(posterior, run, count, confounded[run], of_shared, seed, progress)
        for run in range(len(posterior.parts))
    ]


def _summary(
    posterior: Posterior,
    run: int,
    count: int,
    confounded: list[str],
    of_shared: dict[str, float],
    seed: int,
    progress: Progress,
) -> Summary:
    """`of_shared` gathers the probability that each shared curve varies, which takes a fit of all runs."""
    parts = posterior.parts[run]
    fit = parts[0].fit
    hypothesis = fit.hypothesis
    times = times_of(hypothesis, single_pass=False)
    each, draws = _bands_and_draws(posterior, run, times.within, count, seed, progress)

    weights = [part.weight for part in parts]
    scalars = slice(hypothesis.unknowns.constants.stop)
    unknowns = each[0].unknowns.copy()
    unknowns[:, scalars] = mixed([bands.unknowns[:, scalars] for bands in each], weights)
    seen = mixed([bands.seen for bands in each], weights)
    curves = [mixed([bands.curves[index] for bands in each], weights) for index in range(len(hypothesis.curves))]
    dependences = dependence(fit, times.within, progress)
    confounded = _confounded(fit, confounded, dependences, curves)

    probabilities = {}
    for curve, band in zip(hypothesis.curves, curves, strict=True):
        name = curve.name
        if is_hidden(name):
            continue
        if name in of_shared:
            probabilities[name] = of_shared[name]
        elif _plainly_varies(band):
            probabilities[name] = 1.0
        else:
            probabilities[name] = probability_of_varying(posterior.selection.of(run, name), name, progress)
            if curve.shared:
                of_shared[name] = probabilities[name]

    loss = None
    if len(times.beyond):
        later_seen, later_curves, loss = beyond_record(draws, times.beyond, seed, progress)
        seen = np.concatenate([seen, later_seen], axis=1)
        curves = [np.hstack(both) for both in zip(curves, later_curves, strict=True)]

    selection = posterior.selection
    choices = selection.choices(run)
    converged = selection.together.best.converged and (
        run not in selection.apart or selection.apart[run].best.converged
    )
    is_cut = [name for name in selection.together.best.runs[run].hypothesis.held if name in hypothesis.run.constants]
    doubts = Doubts(
        stopped_short=not (converged or posterior.effective_size),
        undetermined=[name for name in confounded if name not in (*is_cut, *posterior.solutions[0].runs[run].at_bound)],
        priors_kept=[name for name in resting_on_priors(fit) if name in is_cut],
        noise_unknown=noise_unknown(selection, run),
        ambiguities=list(ambiguities(choices)),
        limits=limits_of(choices),
        at_bound=posterior.solutions[0].runs[run].at_bound,
        shared=_shared_names(hypothesis) if len(posterior.parts) > 1 else list(hypothesis.run.calibrated),
        search_cut_short=posterior.search_cut_short,
        few_draws=(posterior.effective_size or _FEW_DRAWS) < _FEW_DRAWS,
        too_few_members=count <= hypothesis.unknowns.count,
        forecast=loss,
    )
    return Summary(
        hypothesis=hypothesis,
        times=times,
        unknowns=unknowns,
        curves=curves,
        outlines=each[0].outlines,
        seen=seen,
        draws=draws,
        residuals=fit.residuals,
        verdicts=fit.verdicts,
        log_evidence=posterior.log_evidence,
        candidates=candidates_of(selection, run, partial(weight_of, posterior=posterior)),
        doubts=doubts,
        method="refined",
        stiff=fit.stiff,
        dependence=dependences,
        probabilities_of_varying=probabilities,
        suspects=suspects_of(fit, progress)
        if len(posterior.parts) == 1 and not hypothesis.run.is_calibration_run
        else [],
        modes=[Mode(weight, own[run].log_likelihood, own[run].values) for weight, own in posterior.solutions],
        effective_size=posterior.effective_size,
        typical=typical_run(draws, times.local, seed, progress) if posterior.spreads else None,
    )


def _plainly_varies(band: Floats) -> bool:
    """Whether two of its values are so far apart that a constant need not be tried."""
    mean, sd, _, _ = band
    return bool(len(mean) and (mean - _PLAINLY * sd).max() > (mean + _PLAINLY * sd).min())


def _shared_names(hypothesis: Hypothesis) -> list[str]:
    return [*hypothesis.run.shared, *(curve.name for curve in hypothesis.curves if curve.shared)]


def _confounded(fit: RunFit, found: list[str], dependences: list[Dependence], curves: list[Floats]) -> list[str]:
    curve_sds = [float(np.sqrt(np.mean(band[1] ** 2))) if band.size else np.inf for band in curves]
    more = scaling_with_curves(fit, dependences, curve_sds) + cancelling(fit.hypothesis, curves)
    run = fit.hypothesis.run
    return [name for name in (*run.constants, *run.system.curves) if name in found or name in more]


def _bands_and_draws(
    posterior: Posterior, run: int, times: Floats, count: int, seed: int, progress: Progress
) -> tuple[list[PartBands], list[Members]]:
    """A member has the same shared unknowns in every run: it is in the same world, with the same common draws."""
    parts = posterior.parts[run]
    rng = generator(seed + run, 1)
    ends = _last_members(parts, count)
    each = []
    draws = []
    for part, first, last in zip(parts, [0, *ends], ends, strict=False):
        if part.sample is not None:
            bands, members = sampled_part(part.fit.hypothesis, part.sample, times, count, progress)
        else:
            common = None
            if len(posterior.parts) > 1:
                common = matched_normal(part.fit.common, count, generator(seed + part.world, 7))[:, first:last]
            bands, members = normal_part(part.fit, times, last - first, common, rng, progress)
        each.append(bands)
        if members.size:
            draws.append(members)
    return each, draws


def _last_members(parts: Sequence[Part], count: int) -> list[int]:
    """Where each part's share of the members ends. The first part has at least one."""
    shares = np.cumsum([part.weight for part in parts])
    # Sums that are equal but for rounding have to end alike in every run.
    ends: list[int] = np.rint(count * np.round(shares / shares[-1], 9)).clip(1).astype(int).tolist()
    return ends
