"""Choose the form of each curve by evidence.

A flexible first fit gives a trajectory close to the data. About that trajectory every candidate is a linear regression,
so dozens are screened with no integration, and only the best few are refined in full.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.problem import forms
from tvpfit.problem.priors import Curve, scalar
from tvpfit.problem.record import Record
from tvpfit.progress import Progress
from tvpfit.refine.anneal import DECISIVE, Refined, Sweeper, refine
from tvpfit.refine.descend import LocalPosterior
from tvpfit.search.change_points import step_fit
from tvpfit.search.periods import certain_harmonics, fundamental_of, is_multiple, period_of, periodic_fits, same_period
from tvpfit.search.surrogate import Surrogate
from tvpfit.spec.parts import Between, Varying

_FINALISTS = 3
_MOST_CHANGES, _MOST_CHANGES_IF_ASKED = 16, 100


@dataclass
class Choice:
    """The best fit, and those that it beat for one curve."""

    best: Refined
    rivals: list[LocalPosterior] = field(default_factory=list)


def _periods_allowed(spec: Varying, record: Record) -> Between:
    """Unless the user says that it is periodic, a curve has to repeat in full to count as such."""
    if isinstance(spec.period, Between):
        return spec.period
    shortest = min(2.5 * record.spacing, record.span / 4)
    return Between(low=shortest, high=record.span / (1 if spec.period else 2))


def _grown(surrogate: Surrogate, fit: LocalPosterior, most: int) -> LocalPosterior:
    """Double the terms while the curve uses nearly all that it has, or fits poorly."""
    index, best = surrogate.index, fit
    while (curve := fit.problem.curves[index]).basis.terms < most:
        place = fit.problem.coefficients(index)
        used = np.trace(fit.root[place].T @ fit.information[place] @ fit.root)
        tones = certain_harmonics(fit, index) if period_of(fit, index) else []
        if not (fit.poor or used > 0.6 * curve.basis.size or max(tones, default=0) > 0.7 * curve.basis.terms):
            break
        basis = replace(curve.basis, terms=min(2 * curve.basis.terms, most))  # type: ignore[type-var]
        larger = curve.on(basis, curve.shape, shrink=True, search_cost=curve.search_cost)
        fit = surrogate.fit(larger, fit.shape(index))
        if fit.log_evidence > best.log_evidence + 1:
            best = fit
        elif not tones and not period_of(fit, index):
            break
    return best


def _screen(surrogate: Surrogate, spec: Varying, anchored: bool) -> list[LocalPosterior]:
    record, curve, index, terms = surrogate.record, surrogate.curve, surrogate.index, spec.terms
    shrink = terms is None or forms.may_shrink(spec)
    free = spec.period is None and spec.increment is None
    kinds = {spec.basis} if spec.basis else {"fourier", "spline", "steps"} if free and not anchored else {"fourier"}
    pieces = forms.first_pieces(record)

    def sized(basis: Fourier | Spline, most: int) -> LocalPosterior:
        fit = surrogate.fit(curve.on(basis if terms is None else replace(basis, terms=terms), shrink=shrink))
        return _grown(surrogate, fit, most) if terms is None else fit

    fits = []
    if isinstance(spec.period, float):
        most = forms.most_harmonics(record, spec.period)
        series = Fourier(min(forms.HARMONICS, most), period=spec.period, anchored=anchored)
        fits.append(sized(series, most))
        fits += [
            surrogate.fit(curve.on(replace(series, terms=m + 1), shrink=False)) for m in range(min(series.terms, 8))
        ]
    elif "fourier" in kinds and spec.increment is None and terms != 0:
        fits = periodic_fits(surrogate, _periods_allowed(spec, record), Fourier(terms or 0, anchored=anchored), shrink)
        if terms is None:
            fits[0] = _grown(surrogate, fits[0], forms.most_harmonics(record, period_of(fits[0], index) or 0.0))
    if "fourier" in kinds and (spec.period is None or not fits):
        # Twice the record's length, so that its two ends are free of each other.
        increment = spec.increment or math.pi / record.span
        series = Fourier(forms.smooth_terms(record, increment, pieces), increment=increment, anchored=anchored)
        fits.append(sized(series, forms.smooth_terms(record, increment, forms.most_pieces(record))))
    if "spline" in kinds and terms != 0:
        fits.append(sized(Spline(pieces, record.span), forms.most_pieces(record)))
    if "steps" in kinds:
        to_beat = max((fit.log_evidence for fit in fits), default=-math.inf)
        fits.append(step_fit(surrogate, terms, _MOST_CHANGES_IF_ASKED if spec.basis else _MOST_CHANGES, to_beat))
    return sorted((_trimmed(fit, index) if terms is None else fit for fit in fits), key=lambda fit: -fit.log_evidence)


def _trimmed(fit: LocalPosterior, index: int) -> LocalPosterior:
    """Without the top harmonics that shrinkage has left too small to show."""
    curve, place = fit.problem.curves[index], fit.problem.coefficients(index)
    if not isinstance(curve.basis, Fourier) or curve.shrunk is None or not curve.basis.terms:
        return fit
    sizes = (curve.shrunk[1:] ** 2).sum(axis=1).reshape(-1, 2).sum(axis=1)
    visible = np.flatnonzero(
        np.cumsum(sizes[::-1])[::-1] > 0.02 * (fit.root[place] ** 2).sum() / (1 if period_of(fit, index) else 1e4)
    )
    basis = replace(curve.basis, terms=int(visible.max(initial=0)) + 1)
    kept = np.delete(np.arange(len(fit.mean)), slice(place.start + basis.size, place.stop))
    problem = fit.problem.with_curve(index, replace(curve, basis=basis, shrunk=curve.shrunk[: basis.size]))
    information = fit.information[np.ix_(kept, kept)]
    return replace(fit, problem=problem, mean=fit.mean[kept], root=fit.root[kept], information=information)


def _as_asked(fit: LocalPosterior, index: int, spec: Varying) -> LocalPosterior:
    """The search shrinks wherever the terms are open; the user may have asked for a plain prior on those it keeps."""
    curve = fit.problem.curves[index]
    if forms.may_shrink(spec):
        return fit
    each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior else None
    plain = Curve(curve.name, curve.basis, curve.level, curve.shape, each, search_cost=curve.search_cost)
    return replace(fit, problem=fit.problem.with_curve(index, plain))


def _same_form(one: LocalPosterior, other: LocalPosterior, index: int) -> bool:
    first, second = (fit.problem.curves[index] for fit in (one, other))
    periods = [period_of(fit, index) or math.inf for fit in (one, other)]
    if first.shape and second.shape and max(periods) < math.inf:
        return same_period(periods[0], periods[1], one.problem.record.span)
    return first.basis == second.basis and first.shrink == second.shrink


def _merely_repeats(fit: LocalPosterior, others: list[Refined], index: int) -> bool:
    """Whether its period is a multiple of another fit's, with nothing clear to show for it."""
    period = period_of(fit, index)
    return period is not None and any(
        is_multiple(period, period_of(other, index) or math.inf)
        and (fundamental_of(fit, index, 0.0) or fit.log_evidence < other.log_evidence + 3)
        for other, _ in others
    )


def choose(base: Refined, index: int, spec: Varying, anchored: bool, progress: Progress) -> Choice | None:
    """None if no candidate could be followed through the record."""
    finest = spec.period.low / 4 if isinstance(spec.period, Between) else math.inf
    tracking, refined, screened = base.tracking, list[Refined](), list[LocalPosterior]()
    for _ in range(2):
        regression = Sweeper(progress, finest)(tracking.problem, tracking.mean)
        if regression is None:
            break
        screened = _screen(Surrogate(regression, index, progress), spec, anchored)
        del regression
        # Constants enter nonlinearly, so with them the screening is rougher.
        margin = 4 * DECISIVE if tracking.problem.constants else DECISIVE
        for rank, fit in enumerate(screened[:_FINALISTS]):
            leader = max((each.posterior for each in refined), key=lambda each: each.log_evidence, default=None)
            if rank and leader and not leader.poor and fit.log_evidence < screened[0].log_evidence - margin:
                break
            asked = _as_asked(fit, index, spec)
            refined += filter(None, [refine(asked.problem, asked.mean, progress)])
        refined = [each for each in refined if not _merely_repeats(each.posterior, refined, index)]
        refined.sort(key=lambda each: -each.posterior.log_evidence)
        # Screening misleads where the trajectory or the noise that it assumed was off. The winner is a better base.
        if not refined or not (refined[0].posterior.poor or tracking.poor or tracking.problem.noise.inflation.any()):
            break
        tracking = refined[0].tracking
    if not refined:
        return None
    best, listed = refined[0].posterior, list[LocalPosterior]()
    # Screened evidence is under the base's noise, so it is quoted as the same distance behind the winner.
    twin = next((fit for fit in screened if _same_form(fit, best, index)), screened[0])
    behind = [
        replace(fit, log_evidence=best.log_evidence - abs(twin.log_evidence - fit.log_evidence)) for fit in screened
    ]
    for fit in [each.posterior for each in refined] + [fit for fit in behind if math.isfinite(fit.log_evidence)]:
        if not any(_same_form(fit, other, index) for other in listed):
            listed.append(fit)
    return Choice(refined[0], sorted(listed[1:], key=lambda fit: -fit.log_evidence))
