"""The posterior of a request: a first fit from the best guess to hand, then a choice for all that was left open."""

import contextlib
import math
from collections.abc import Callable, Iterator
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
from tvpfit.refine.anneal import DECISIVE, relinearised
from tvpfit.refine.local import LocalPosterior
from tvpfit.refine.refine import refine
from tvpfit.search.select import MOST_REFINED, NEGLIGIBLE, Choice, choose
from tvpfit.spec.parts import Filter


class Earlier(NamedTuple):
    """An answer to an earlier form of the problem: its unknowns in natural units."""

    problem: Problem
    values: Floats


class Form(NamedTuple):
    fit: LocalPosterior
    weight: float


class Found(NamedTuple):
    """Each form but the first differs from the first in one curve, or belongs to another optimum."""

    forms: list[Form]
    rivals: dict[int, list[Form]]  # by curve: all that were compared with the first, whatever their weight
    limits: dict[int, list[str]]  # by curve
    walks: dict[int, LocalPosterior]  # by curve, where a rigid form beat it
    optima: tuple[Form, ...] = ()  # if there are several: the heaviest form of each, with the weight of all
    overruled: tuple[tuple[str, float], ...] = ()  # why constants were held: where a free fit put some of them

    @property
    def heaviest(self) -> LocalPosterior:
        return self.forms[0].fit

    def with_heaviest(self, best: LocalPosterior) -> "Found":
        """Weights stay, and so do the distances in log evidence."""
        rise = best.log_evidence - self.heaviest.log_evidence

        def risen(forms: list[Form]) -> list[Form]:
            return [Form(replace(fit, log_evidence=fit.log_evidence + rise), weight) for fit, weight in forms]

        forms = [Form(best, self.forms[0].weight), *risen(self.forms[1:])]
        return self._replace(forms=forms, rivals={index: risen(each) for index, each in self.rivals.items()})

    def with_fits(self, change: Callable[[LocalPosterior], LocalPosterior]) -> "Found":
        """With each fit that the bands use changed."""
        found = self.with_heaviest(change(self.heaviest))
        others = [Form(replace(change(fit), log_evidence=fit.log_evidence), weight) for fit, weight in found.forms[1:]]
        return found._replace(
            forms=[found.forms[0], *others], walks={i: change(walk) for i, walk in self.walks.items()}
        )


def try_filter(ensemble_filter: EnsembleFilter, progress: Progress) -> EnsembleFilter:
    """Beside refinement the filter is a guide and a picture, so its failure is not the job's."""
    with contextlib.suppress(EstimationError):
        ensemble_filter.run(progress)
    return ensemble_filter


def located(problem: Problem, earlier: Earlier) -> Floats:
    """The point nearest to an earlier answer, whose curves may be in other bases."""
    known = dict(zip(earlier.problem.names, earlier.values, strict=True))
    default = natural(problem.links, problem.centre)
    values = np.array([known.get(name, value) for name, value in zip(problem.names, default, strict=True)])
    for index, (curve, old) in enumerate(zip(problem.curves, earlier.problem.curves, strict=True)):
        if curve.basis != old.basis:
            times = np.linspace(0, problem.record.span, 4 * curve.basis.size + 100)
            wanted = old.basis.values(times, earlier.values[earlier.problem.places[index], None])[:, 0]
            wanted = wanted + (old.walk.path.at(times) if old.walk and old.walk.path and not curve.walk else 0)
            design = curve.basis.design(times, values[problem.shape(index)])
            weights = np.linalg.lstsq(design @ curve.root, wanted - design @ curve.centre, rcond=1e-3)[0]
            values[problem.coefficients(index)] = curve.centre + curve.root @ weights
    return working(problem.links, values)


def located_in(problem: Problem, fit: LocalPosterior) -> Floats:
    return located(problem, Earlier(fit.problem, natural(fit.problem.links, fit.mean)))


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


def _best_of_guesses(
    problem: Problem, start: Floats | None, unsized: list[int], progress: Progress
) -> LocalPosterior | None:
    fits: list[LocalPosterior] = []
    for guess in _guesses(problem, unsized):
        fits += filter(None, [refine(guess, guess.centre if start is None or fits else start, progress)])
        fits.sort(key=lambda fit: -fit.log_evidence)
        if fits and fits[0].converged and not any(verdict.drifts for verdict in fits[0].verdicts):
            break
        # Two guesses that end alike have found the model's fault, not their own.
        if len(fits) > 1 and fits[0].log_evidence - fits[1].log_evidence < DECISIVE:
            break
    return fits[0] if fits else None


def _sized(fit: LocalPosterior, unsized: list[int]) -> Problem:
    """With the swing that the fit shows for each curve that was given no range.

    The prior of its level stays wide. Narrowed about the fit, it would pin down any constant that scales the curve.
    """
    problem = fit.problem
    for index in unsized:
        curve, place = problem.curves[index], problem.coefficients(index)
        times = np.linspace(0, problem.record.span, 4 * curve.basis.size + 100)
        values = fit.course(index, np.union1d(times, problem.record.times) if curve.walk else times)
        design = curve.basis.design(times, fit.shape(index))
        sd = float(np.median(np.linalg.norm(design @ fit.root[place], axis=1)))
        low, high = np.quantile(values, [0.005, 0.995] if curve.walk else [0.02, 0.98])
        half = 0.6 * (high - low) + (sd if curve.walk else 3 * sd)
        half = max(min(half, 5.0) if curve.name in problem.system.positive else half, 1e-6 * abs(high + low), 1e-100)
        wide = 2.0 if curve.name in problem.system.positive else abs(high + low) / 2 * bool(problem.constants)
        level = Level((low + high) / 2, max(half, wide), half)
        problem = problem.with_curve(index, replace(curve, level=level))
    return problem


def unsized_curves(settings: Settings) -> list[int]:
    return [index for index, spec in enumerate(settings.varying.values()) if not (spec.range or spec.prior)]


def _beside(rival: LocalPosterior, best: LocalPosterior, index: int, progress: Progress) -> LocalPosterior | None:
    """The best fit with one curve in a rival's form."""
    problem = best.problem.with_curve(index, rival.problem.curves[index])
    problem = replace(problem, reference=problem.reference or rival.problem.reference)
    place = best.problem.places[index]
    start = np.concatenate([best.mean[: place.start], rival.mean[rival.problem.places[index]], best.mean[place.stop :]])
    return refine(problem, start, progress, best.log_evidence - NEGLIGIBLE)


def _weighed(best: LocalPosterior, choices: dict[int, Choice], progress: Progress) -> Found:
    rivals: dict[int, list[LocalPosterior]] = {}
    weighty: list[LocalPosterior] = []
    for index, choice in choices.items():
        # Later choices raise the evidence of all alike, so each rival is quoted as far behind as it was.
        lead, rivals[index] = choice.refined[0].log_evidence, []
        for number, rival in enumerate(choice.refined[1:] + choice.screened, 1):
            behind = max(lead - rival.log_evidence, 0.0 if number < len(choice.refined) else NEGLIGIBLE)
            refit = behind < NEGLIGIBLE and index != max(choices) and _beside(rival, best, index, progress)
            rivals[index].append(replace(refit or rival, log_evidence=best.log_evidence - behind))
            if behind < NEGLIGIBLE and (refit or index == max(choices)):
                weighty.append(rivals[index][-1])
    total = 1 + sum(math.exp(fit.log_evidence - best.log_evidence) for fit in weighty)

    def form(fit: LocalPosterior) -> Form:
        counts = fit is best or any(fit is other for other in weighty)
        return Form(fit, counts * math.exp(fit.log_evidence - best.log_evidence) / total)

    listed = {index: [form(fit) for fit in fits] for index, fits in rivals.items()}
    limits, walks = {i: each.limits for i, each in choices.items()}, {i: c.walk for i, c in choices.items() if c.walk}
    return Found([form(fit) for fit in (best, *weighty)], listed, limits, walks)


def first_fit(settings: Settings, problem: Problem, start: Floats | None, progress: Progress) -> LocalPosterior | None:
    """With walks for the curves whose form is open. None if no trajectory could be followed through the record."""
    unsized = [index for index in unsized_curves(settings) if not problem.curves[index].shared]
    fit = _best_of_guesses(problem, start, unsized, progress)
    if fit is None:
        return None
    for _ in range(3 if unsized else 0):
        before, sized = fit.problem, _sized(fit, unsized)
        fit = refine(sized, fit.mean, progress, fit.log_evidence) or fit
        if all(1 / 30 < sized.curves[i].level.swing / before.curves[i].level.swing < 30 for i in unsized):
            break
    return fit


def weigh_forms(
    settings: Settings, fit: LocalPosterior, wanted: Filter, progress: Progress, most: int = MOST_REFINED
) -> Found | None:
    """From a first fit. `wanted` is the method that will give the answer, and `most` how many forms to refine."""
    choices = {}
    for index, spec in enumerate(settings.varying.values()):
        if not (is_stated(spec, refine=True) or fit.problem.curves[index].shared):
            if (choice := choose(fit, index, spec, wanted, progress, most)) is None:
                return None
            fit, choices[index] = choice.refined[0], choice
    return _weighed(relinearised(fit, progress), choices, progress)
