"""The posterior of a problem: a weighted mixture over its optima and over the forms of its curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

from tvpfit.arrays import Floats
from tvpfit.candidates.forms import Choice
from tvpfit.candidates.rival import Rival
from tvpfit.candidates.selection import Chosen, Selection
from tvpfit.inference.best_fit import BestFit
from tvpfit.inference.coordinates import coordinates_of
from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.inference.sampler import Sample
from tvpfit.odds import LEAST_WEIGHT
from tvpfit.posterior.bands import mixed
from tvpfit.posterior.normal_part import NormalView, regression_with_nodes
from tvpfit.posterior.spreads import SpreadPosterior, spread_posteriors
from tvpfit.progress import Progress

# Evidence can speak for a form only where the data see the curve. So a rigid form hands a share of its weight to the
# best Gaussian process: the share of the curve's variance that the process leaves open where it knows least. A spline
# only stands in for the truth and always hands on the first figure. Steps can be the very truth.
_LEAST_HANDED_ON = 0.1
_MOST_HANDED_ON = 0.45
# With more degrees of freedom than this, Student's t is normal to half a per cent.
_NORMAL_FROM = 250
# An optimum with less of the posterior than this is not listed.
_LEAST_LISTED = 0.005


class Part(NamedTuple):
    """One part of a run's mixture."""

    weight: float
    fit: RunFit
    # Parts of different runs with the same number here belong together: they have the same shared unknowns.
    world: int
    sample: Floats | None = None  # unknowns × draws, in place of the normal approximation


class Solution(NamedTuple):
    """One optimum."""

    weight: float
    runs: list[BestFit]


@dataclass(frozen=True)
class Posterior:
    parts: list[list[Part]]  # by run, in order of their worlds; the heaviest form of the best optimum comes first
    selection: Selection  # of the best optimum
    form_weights: dict[int, float]  # by the `id` of each rival fit there
    solutions: list[Solution]  # the best fit first
    log_evidence: float
    effective_size: float | None  # of the sample, if it is one
    search_cut_short: bool
    spreads: dict[str, Floats]  # the band of each spread between the runs


def mixture_of(
    selections: Sequence[Selection],
    best_fits: Sequence[list[BestFit]],
    sample: Sample | None,
    search_cut_short: bool,
    progress: Progress,
) -> Posterior:
    """`selections` and `best_fits` are by optimum. A `sample` is of all the optima together."""
    log_evidences = np.array([each.log_evidence for each in selections])
    weights = sample.weights if sample else softmax(log_evidences)
    order = np.argsort(-weights, kind="stable").tolist()
    best = selections[order[0]]
    solutions = _listed([Solution(float(weights[number]), best_fits[number]) for number in order])
    listed = [number for number in order if weights[number] >= _LEAST_LISTED]
    spreads = {number: spread_posteriors(selections[number].together.best, progress) for number in listed}
    spread_bands = {
        name: mixed([spreads[number][name].band for number in listed], weights[listed].tolist())
        for name in spreads[order[0]]
    }
    if sample:
        parts = [[Part(1.0, best.best(run), 0, points)] for run, points in enumerate(sample.points)]
        size = sample.effective_size
        return Posterior(parts, best, {}, solutions, sample.log_evidence, size, search_cut_short, spread_bands)

    parts = [[] for _ in best.together.best.runs]
    form_weights: dict[int, float] = {}
    worlds = 0
    for number in listed:
        selection = selections[number]
        for share, joint in _weighed(selection.together, form_weights, progress):
            widened = _with_students_t(joint, spreads[number])
            for run, own in enumerate(parts):
                forms = [(1.0, widened.runs[run])]
                if joint is selection.together.best and run in selection.apart:
                    forms = [(w, fit.runs[0]) for w, fit in _weighed(selection.apart[run], form_weights, progress)]
                own += [Part(float(weights[number]) * share * weight, fit, worlds) for weight, fit in forms]
            worlds += 1
    log_evidence = float(np.logaddexp.reduce(log_evidences))
    return Posterior(parts, best, form_weights, solutions, log_evidence, None, search_cut_short, spread_bands)


def _listed(solutions: list[Solution]) -> list[Solution]:
    """With the best fit first. It is listed whatever its weight."""

    def log_likelihood(solution: Solution) -> float:
        return sum(each.log_likelihood or 0.0 for each in solution.runs)

    first, *others = sorted(solutions, key=lambda each: -round(log_likelihood(each), 1))
    kept = [first, *(each for each in others if each.weight >= _LEAST_LISTED)]
    total = sum(each.weight for each in kept)
    return [each._replace(weight=each.weight / total) for each in kept]


def _weighed(chosen: Chosen, form_weights: dict[int, float], progress: Progress) -> list[tuple[float, JointFit]]:
    """The fits that have weight, the best first. Their weights are also noted in `form_weights`.

    Each rival differs from the best in one curve, and has the odds against it that it had when that curve was chosen.
    """
    fits = {id(chosen.best): chosen.best}
    odds = {id(chosen.best): 1.0}
    for choice in chosen.choices:
        leader, *others = choice.refined
        own = [(leader, id(chosen.best))]
        for rival in others:
            if (ratio := math.exp(min(rival.log_evidence - leader.log_evidence, 0))) >= LEAST_WEIGHT:
                fits[id(rival.fit)] = rival.fit
                odds[id(rival.fit)] = ratio
                own.append((rival, id(rival.fit)))
        rigid = [(rival, key) for rival, key in own if rival.is_rigid]
        if choice.fallback and rigid:
            fallback = id(chosen.best) if choice.fallback is leader else id(choice.fallback.fit)
            fits.setdefault(fallback, choice.fallback.fit)
            unseen = min(_unseen_share(choice.fallback, progress), _MOST_HANDED_ON)
            for rival, key in rigid:
                handed = odds[key] * max(unseen, 0 if rival.curve.basis.jumps else _LEAST_HANDED_ON)
                odds[key] -= handed
                odds[fallback] = odds.get(fallback, 0.0) + handed
    total = sum(odds.values())
    weights = {key: each / total for key, each in odds.items()}
    form_weights.update(weights)
    return [(weight, fits[key]) for key, weight in weights.items()]


def _unseen_share(process: Rival, progress: Progress) -> float:
    """The largest posterior variance of a curve, as a share of the variance of its mean over the record."""
    fit = process.lead
    hypothesis = fit.hypothesis
    times = hypothesis.record.times
    if process.index in hypothesis.processes:
        regression = regression_with_nodes(hypothesis, fit.trajectory, times, progress)
        nodes = np.arange(len(regression.linearisation.nodes))
        moments = NormalView.of(regression, nodes, fit.mean, fit.conditional_factor).moments()
        means, variances = moments.curves[:, :, list(hypothesis.processes).index(process.index)]
    else:
        design = process.curve.basis.design(times, np.empty(0))
        means = process.curve_at(times)
        variances = ((design @ fit.conditional_factor[hypothesis.unknowns.coefficients(process.index)]) ** 2).sum(
            axis=1
        )
    return float(variances.max() / (means.var() + 1e-300))


def _with_students_t(fit: JointFit, spreads: dict[str, SpreadPosterior]) -> JointFit:
    """Noise that is estimated from few residuals makes the posterior a Student's t, and so does a spread from few runs.

    Each is taken to be larger by the ratio of the two 97.5 % quantiles, so what only a prior says stays as it is.
    """
    wider = _noise_widening(fit)
    if wider == 1 and not spreads:
        return fit
    predictive = {name: each.predictive for name, each in spreads.items()}
    hypotheses = [each.with_spreads(predictive) for each in fit.hypotheses]
    means = [each.mean for each in fit.runs]
    coordinates = coordinates_of(hypotheses, means, fit.inner)
    precisions = 1 + coordinates.bounded_part(means) ** 2
    information = coordinates.information([each.information / wider**2 for each in fit.runs], precisions).factorised()
    runs = []
    for run, hypothesis in enumerate(hypotheses):
        factor = coordinates.factors[run] @ information.covariance_factor(run)
        runs.append(replace(fit.runs[run], hypothesis=hypothesis, conditional_factor=factor))
    return replace(fit, runs=tuple(runs))


def _noise_widening(fit: JointFit) -> float:
    """It is 1 beside a Gaussian process, where the variants of the hyperparameters do this."""
    columns = {
        name
        for each in fit.hypotheses
        for name, estimated in zip(each.record.columns, each.noise.estimates_sd, strict=True)
        if estimated
    }
    freedom = max(sum(map(fit.pooled_freedom, sorted(columns))), 1.5)
    if not columns or freedom > _NORMAL_FROM or any(each.processes for each in fit.hypotheses):
        return 1.0
    return float(stdtrit(freedom, 0.975) / ndtri(0.975))


def weight_of(rival: Rival, choice: Choice, posterior: Posterior) -> float:
    """A form's share in the bands of the best optimum. The leader has all that its rivals do not."""
    if rival is not choice.refined[0]:
        return posterior.form_weights.get(id(rival.fit), 0.0)
    others = {id(each.fit) for each in (*choice.refined, choice.fallback) if each and each is not rival}
    return max(1 - sum(posterior.form_weights.get(key, 0.0) for key in others), 0.0)
