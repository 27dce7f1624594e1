"""The posterior of a request: a first fit from the best guess to hand, then a choice for all that was left open."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import EstimationError
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.problem.forms import is_stated
from tvpfit.problem.priors import Level, natural, working
from tvpfit.problem.problem import Problem
from tvpfit.problem.settings import Settings
from tvpfit.progress import Progress
from tvpfit.refine.anneal import Refined, refine, relinearised
from tvpfit.refine.descend import LocalPosterior
from tvpfit.search.select import choose


class Earlier(NamedTuple):
    """An answer to an earlier form of the problem: its unknowns in natural units."""

    problem: Problem
    values: Floats


class Found(NamedTuple):
    posterior: LocalPosterior
    rivals: dict[int, list[LocalPosterior]]  # by curve


def try_filter(ensemble_filter: EnsembleFilter, progress: Progress) -> EnsembleFilter:
    """Beside refinement the filter is a guide and a picture, so its failure is not the job's."""
    with contextlib.suppress(EstimationError):
        ensemble_filter.run(progress)
    return ensemble_filter


def _located(problem: Problem, earlier: Earlier) -> Floats:
    """The point nearest to an earlier answer, whose curves may be in other bases."""
    known = dict(zip(earlier.problem.names, earlier.values, strict=True))
    default = natural(problem.links, problem.centre)
    values = np.array([known.get(name, value) for name, value in zip(problem.names, default, strict=True)])
    for index, (curve, old) in enumerate(zip(problem.curves, earlier.problem.curves, strict=True)):
        if curve.basis != old.basis:
            times = np.linspace(0, problem.record.span, 4 * curve.basis.size + 100)
            wanted = old.basis.values(times, earlier.values[earlier.problem.places[index], None])[:, 0]
            design = curve.basis.design(times, values[problem.shape(index)])
            weights = np.linalg.lstsq(design @ curve.root, wanted - design @ curve.centre, rcond=1e-3)[0]
            values[problem.coefficients(index)] = curve.centre + curve.root @ weights
    return working(problem.links, values)


def _guesses(problem: Problem, unsized: list[int]) -> Iterator[Problem]:
    """Without a range, a curve's size is known to a factor of ten or so, and its sign not at all."""
    yield problem
    for factor, shift in ((0.1, -2.0), (-1.0, -4.0), (5.0, 2.0)) if unsized else ():
        other = problem
        for index in unsized:
            curve, (centre, sd, swing) = problem.curves[index], problem.curves[index].level
            level = Level(centre * factor, sd, swing * abs(factor))
            level = Level(centre + shift, sd, swing) if curve.name in problem.system.positive else level
            other = other.with_curve(index, replace(curve, level=level))
        yield other


def _first_fit(problem: Problem, start: Floats | None, unsized: list[int], progress: Progress) -> Refined | None:
    fits: list[Refined] = []
    for guess in _guesses(problem, unsized):
        fits += filter(None, [refine(guess, guess.centre if start is None or fits else start, progress)])
        fits.sort(key=lambda fit: -fit.posterior.log_evidence)
        if fits and not fits[0].tracking.poor:
            break
        # Two guesses that end alike have found the model's fault, not their own.
        if len(fits) > 1 and fits[0].posterior.log_evidence - fits[1].posterior.log_evidence < 5:
            break
    return fits[0] if fits else None


def _sized(fit: LocalPosterior, unsized: list[int]) -> Problem:
    """With the range that the fit shows for each curve that was given none."""
    problem = fit.problem
    for index in unsized:
        curve, place = problem.curves[index], problem.coefficients(index)
        times = np.linspace(0, problem.record.span, 4 * curve.basis.size + 100)
        design = curve.basis.design(times, fit.shape(index))
        values, sd = design @ fit.mean[place], float(np.median(np.linalg.norm(design @ fit.root[place], axis=1)))
        low, high = np.quantile(values, [0.02, 0.98])
        half = min(0.6 * (high - low) + 3 * sd, 5.0 if curve.name in problem.system.positive else math.inf)
        half = max(half, 1e-6 * abs(high + low), 1e-100)
        problem = problem.with_curve(index, replace(curve, level=Level((low + high) / 2, half, half)))
    return problem


def unsized_curves(settings: Settings) -> list[int]:
    return [index for index, spec in enumerate(settings.varying.values()) if not (spec.range or spec.prior)]


def search(
    settings: Settings, problem: Problem, guide: EnsembleFilter | None, earlier: Earlier | None, progress: Progress
) -> Found | None:
    """None if no trajectory could be followed through the record."""
    unsized, start = unsized_curves(settings), None
    if earlier:
        start = _located(problem, earlier)
    elif guide and guide.nodes_done == len(problem.record.times):
        start = guide.unknowns.mean(axis=1)
    fit = _first_fit(problem, start, unsized, progress)
    if fit is None:
        return None
    for _ in range(3 if unsized else 0):
        before, sized = fit.tracking.problem, _sized(fit.tracking, unsized)
        fit = refine(sized, fit.tracking.mean, progress) or fit
        if all(1 / 30 < sized.curves[i].level.swing / before.curves[i].level.swing < 30 for i in unsized):
            break
    choices = {}
    for index, spec in enumerate(settings.varying.values()):
        if not is_stated(spec, refine=True):
            choice = choose(fit, index, spec, settings.filter.form == "derivative", progress)
            if choice is None:
                return None
            fit, choices[index] = choice.best, choice
    best = relinearised(fit.posterior, progress)
    # Later choices raise the evidence of all alike, so each rival is quoted as far behind as it was.
    rivals = {
        index: [
            replace(rival, log_evidence=best.log_evidence + rival.log_evidence - choice.best.posterior.log_evidence)
            for rival in choice.rivals
        ]
        for index, choice in choices.items()
    }
    return Found(best, rivals)
