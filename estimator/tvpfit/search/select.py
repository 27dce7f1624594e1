"""Weigh the forms of one curve by their evidence.

A walk gives a trajectory close to the data. About that trajectory every candidate is a linear regression, so dozens are
screened with no integration, and only those of any weight are refined in full.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.problem import forms
from tvpfit.problem.priors import scalar
from tvpfit.progress import Progress
from tvpfit.refine.anneal import DECISIVE
from tvpfit.refine.local import LocalPosterior
from tvpfit.refine.refine import refine
from tvpfit.refine.sweeper import Sweeper
from tvpfit.search.change_points import step_fit
from tvpfit.search.periodic import PeriodicSearch
from tvpfit.search.periods import fundamental_of, is_multiple, period_of, same_period
from tvpfit.search.surrogate import Surrogate, reopened
from tvpfit.search.walks import walk_fits, walk_in
from tvpfit.spec.parts import Between, Filter, Varying

MOST_REFINED = 6
# A form this far behind in log evidence has a fiftieth of the best one's weight, too little to move a 95 % band.
NEGLIGIBLE = 4.0
# Beside a walk of more degrees of freedom than this, no spline or non-periodic series is tried unasked, and steps are
# only if a rough, uneven walk wins with at most this share of them.
SIMPLE, _SPARSER = 60, 0.9
# Shrinkage needs this many pieces to place a brief event.
_LEAST_PIECES = 40
# Few real curves are exactly a line, a decay or a pulse, so such a form has to earn more than its components cost.
_EXACT_FORM_COST = 2.0
# Beside a drift, a curve has to keep all but this share of the walk's variance. Otherwise the drift is the signal.
_LOST_TO_DRIFT = 0.1


class Choice(NamedTuple):
    """For one curve, each the best first."""

    refined: list[LocalPosterior]
    screened: list[LocalPosterior]  # those that were not worth refining
    walk: LocalPosterior | None  # the best that is equally rough throughout, if a rigid form beat it
    limits: list[str]  # what the curve needs more of than was affordable


def _smooth_fits(surrogate: Surrogate, spec: Varying, freedom: float, basis: Fourier | Spline) -> list[LocalPosterior]:
    """A spline or a non-periodic series, with room for more detail than the walk found."""
    most, span = surrogate.most_columns(asked=True) // 2, surrogate.record.span
    pieces = min(max(1.6 * freedom, _LEAST_PIECES), 2 * len(surrogate.record.times))
    wanted = 0.8 * math.pi * pieces / span / (basis.increment or 1) if isinstance(basis, Fourier) else pieces
    surrogate.limits += [f"{most} terms"] * (spec.terms is None and wanted > 2 * most)
    terms = max(min(math.ceil(wanted), most), 3) if spec.terms is None else spec.terms
    shrink = spec.terms is None or forms.may_shrink(spec)
    curve = surrogate.curve.on(replace(basis, terms=terms), shrink=shrink, search_cost=_EXACT_FORM_COST)
    return list(filter(None, [surrogate.fit(curve)]))


def _screen(surrogate: Surrogate, spec: Varying, settings: Filter) -> list[LocalPosterior]:
    index, anchored, span = surrogate.index, settings.form == "derivative", surrogate.record.span
    series = anchored or spec.period is not None or spec.increment is not None or spec.trend
    kinds = {spec.basis} if spec.basis else {"fourier"} if series else {"fourier", "spline", "steps", "walk"}
    kinds -= {"walk"} if spec.terms is not None else set()
    fixed_order = "walk" not in kinds or bool(spec.walk and spec.walk.order)
    if not (walks := walk_fits(surrogate, fixed_order, plain="walk" not in kinds or not settings.refine)):
        return []
    fits, freedom = walks * ("walk" in kinds), walk_in(walks[0], index).freedom

    def add(more: list[LocalPosterior]) -> None:
        fits.extend(fit for fit in more if "walk" not in kinds or not _swallowed(fit, walks[0], index))
        surrogate.to_beat = max((fit.log_evidence - DECISIVE for fit in fits), default=-math.inf)

    add([])
    if "spline" in kinds and spec.terms != 0 and (freedom < SIMPLE or "walk" not in kinds):
        add(_smooth_fits(surrogate, spec, freedom, Spline(1, span)))
    if "fourier" in kinds and spec.increment is None and (spec.terms != 0 or spec.period):
        add(PeriodicSearch(surrogate, walks[0], spec, anchored).fits())
    if "fourier" in kinds and spec.period is None and not spec.trend and (freedom < SIMPLE or "walk" not in kinds):
        # Twice the record's length, so that its two ends are free of each other.
        basis = Fourier(1, increment=spec.increment or math.pi / span, anchored=anchored)
        add(_smooth_fits(surrogate, spec, freedom, basis))
    best = walk_in(max(walks, key=lambda fit: fit.log_evidence), index)
    jumpy = best.profile and best.order <= 2 and best.freedom < _SPARSER * freedom
    if "steps" in kinds and (freedom < SIMPLE or jumpy or "walk" not in kinds or not settings.refine):
        add(list(filter(None, [step_fit(surrogate, spec.terms, "walk" not in kinds, freedom)])))
    return _ranked([_trimmed(fit, index) if spec.terms is None else fit for fit in fits], index, settings)


def _ranked(fits: list[LocalPosterior], index: int, settings: Filter) -> list[LocalPosterior]:
    """The single pass sees a walk only up to the present row, so there it has to lead clearly."""
    handicap = 0 if settings.refine else DECISIVE
    return sorted(fits, key=lambda fit: handicap * bool(fit.problem.curves[index].walk) - fit.log_evidence)


def _swallowed(fit: LocalPosterior, walk: LocalPosterior, index: int) -> bool:
    if not fit.problem.noise.drift.any():
        return False
    times = fit.problem.record.times
    theirs = walk.course(index, times)
    return bool((fit.course(index, times) - theirs).var() > _LOST_TO_DRIFT * theirs.var())


def _trimmed(fit: LocalPosterior, index: int) -> LocalPosterior:
    """Without the top harmonics that shrinkage has left too small to show."""
    curve, place = fit.problem.curves[index], fit.problem.coefficients(index)
    if not isinstance(curve.basis, Fourier) or curve.shrunk is None or not curve.shrink or not curve.basis.terms:
        return fit
    sizes = (curve.shrunk[1:] ** 2).sum(axis=1).reshape(-1, 2).sum(axis=1)
    visible = np.flatnonzero(
        np.cumsum(sizes[::-1])[::-1] > 0.02 * (fit.root[place][1:] ** 2).sum() / (1 if period_of(fit, index) else 1e4)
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
    plain = replace(curve, each=each, shrink=False, shrunk=None, shrink_cost=0.0)
    return replace(fit, problem=fit.problem.with_curve(index, plain))


def same_form(one: LocalPosterior, other: LocalPosterior, index: int) -> bool:
    """Whether a reader would take them for the same."""
    curves = [fit.problem.curves[index] for fit in (one, other)]
    periods = [period_of(fit, index) or math.inf for fit in (one, other)]
    walks = {curve.walk and (curve.walk.order, curve.walk.onset, bool(curve.walk.profile)) for curve in curves}
    same_terms = curves[0].basis.terms == curves[1].basis.terms and curves[0].basis.name == curves[1].basis.name
    return same_terms and len(walks) == 1 and same_period(periods[0], periods[1], one.problem.record.span)


def _is_even_walk(fit: LocalPosterior, index: int) -> bool:
    return fit.problem.curves[index].basis.name == "walk" and not walk_in(fit, index).profile


def is_rigid(fit: LocalPosterior, index: int) -> bool:
    """Whether its form carries on through a stretch that the data do not see, with no repetition to go by."""
    return not (fit.problem.curves[index].walk or period_of(fit, index))


def _merely_repeats(fit: LocalPosterior, others: list[LocalPosterior], index: int) -> bool:
    """Whether its period is a multiple of another fit's, with nothing clear to show for it."""
    period = period_of(fit, index)
    return period is not None and any(
        is_multiple(period, period_of(other, index) or math.inf)
        and (fundamental_of(fit, index, 0.0) or fit.log_evidence < other.log_evidence + 3)
        for other in others
    )


def choose(
    base: LocalPosterior, index: int, spec: Varying, settings: Filter, progress: Progress, most: int
) -> Choice | None:
    """`base` has a walk for this curve. None if no candidate could be followed through the record."""
    finest = spec.period.low / 4 if isinstance(spec.period, Between) else math.inf
    if (regression := Sweeper(progress, finest)(base.problem, base.mean)) is None:
        return None
    surrogate = Surrogate(regression, index)
    waiting, limits, refined = _screen(surrogate, spec, settings), surrogate.limits, list[LocalPosterior]()
    del regression, surrogate
    waiting = [fit for fit in waiting if not _merely_repeats(fit, waiting, index)]
    walk = next((fit for fit in waiting if _is_even_walk(fit, index)), None)
    # Constants enter nonlinearly, so with them the screening is rougher.
    margin = DECISIVE if base.problem.constants else NEGLIGIBLE
    for _ in range(most):
        if not waiting or (refined and waiting[0].log_evidence < max(fit.log_evidence for fit in refined) - margin):
            break
        asked = _as_asked(waiting.pop(0), index, spec)
        fit = refine(reopened(asked.problem, base.problem, index), asked.mean, progress, asked.log_evidence)
        if fit and not (walk and _swallowed(fit, walk, index)):
            refined.append(fit)
    refined = _ranked([fit for fit in refined if not _merely_repeats(fit, refined, index)], index, settings)
    if not refined:
        return None
    wanted = walk and settings.refine and is_rigid(refined[0], index)
    walk = refine(reopened(walk.problem, base.problem, index), walk.mean, progress) if walk and wanted else None
    return Choice(refined, [fit for fit in waiting if math.isfinite(fit.log_evidence)], walk, limits)
