"""Compare the forms of one curve by their evidence.

A Gaussian process gives a trajectory that is close to the data. About that trajectory every form is a linear
regression. So dozens are screened with no integration, and only those of any weight are fitted in full.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvpfit import odds
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.candidates.drift import with_drift_if_needed
from tvpfit.candidates.periodic import PeriodicSearch
from tvpfit.candidates.processes import process_rivals
from tvpfit.candidates.rival import Rival, best_first, is_multiple, with_form
from tvpfit.candidates.screen import Screen
from tvpfit.candidates.steps import steps_rival
from tvpfit.inference.fit import JointFit
from tvpfit.inference.linearise import Effort
from tvpfit.inference.refine import refine, regressions_at
from tvpfit.problem.curve import Form
from tvpfit.problem.forms import is_stated, may_shrink
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.priors import scalar
from tvpfit.progress import Progress
from tvpfit.spec.parts import Between, Filter, Varying

_MOST_REFINED = 6
# Beside a process of more degrees of freedom than this, no spline or non-periodic series can win, and none is tried
# unasked. Steps are, if a rough process with a profile wins with at most the second figure's share of them.
_SIMPLE = 60
_SPARSER = 0.9
# Shrinkage needs this many pieces to place a brief event.
_LEAST_PIECES = 40
# Beside a correlated error, a curve has to keep all but this share of the process's variance. Otherwise that error has
# taken the signal.
_LOST_TO_NOISE = 0.1


class Choice(NamedTuple):
    """Among the forms of one curve."""

    refined: list[Rival]  # the best first
    screened: list[Rival]  # those that were not worth refining, the best first
    start: Rival  # the fit that the screening started from
    # The best stationary process, if a rigid form beat it. It speaks for the stretches that the data do not see.
    fallback: Rival | None
    limits: list[str]  # what the curve needs more of than was affordable
    is_search: bool  # whether the request left the form open, or only its shrinkage


def has_choice(fit: JointFit, name: str) -> bool:
    rival = Rival(fit, name)
    return not is_hidden(name) and (rival.curve.shrink or not is_stated(rival.spec, refine=True))


def choose_form(fit: JointFit, name: str, wanted: Filter, progress: Progress) -> Choice | None:
    """`wanted` is the method that will give the answer. None if no form could be followed through the record."""
    start = Rival(fit, name)
    spec = _spec_of(start)
    waiting, limits = screened_forms(fit, name, wanted, progress)
    waiting = [each for each in waiting if not _merely_repeats(each, waiting)]
    stationary = next((each for each in waiting if each.is_process and each.process and not each.process.profile), None)
    # The screen holds the constants, so with them it may be further off.
    margin = odds.MARGIN if any(each.free_constants for each in fit.hypotheses) else -math.log(odds.LEAST_WEIGHT)
    refined: list[Rival] = []
    fallback = None
    for _ in range(_MOST_REFINED):
        if not waiting or (refined and waiting[0].log_evidence < best_first(refined)[0].log_evidence - margin):
            break
        screened = waiting.pop(0)
        rival = _refined(screened, spec, progress)
        if rival and not (stationary and _is_lost_to_noise(rival, stationary)):
            refined.append(rival)
            if screened is stationary:
                fallback = rival
    refined = _ranked([each for each in refined if not _merely_repeats(each, refined)], wanted)
    if not refined:
        return None
    if not (wanted.refine and any(each.is_rigid for each in refined)):
        fallback = None
    elif stationary and not fallback:
        fallback = _refined(stationary, spec, progress)
        waiting = [each for each in waiting if each is not stationary]
    return Choice(refined, waiting, start, fallback, limits, is_search=not is_stated(spec, refine=True))


def screened_forms(fit: JointFit, name: str, wanted: Filter, progress: Progress) -> tuple[list[Rival], list[str]]:
    """The forms that have a chance, the best first; and what the curve needs more of than was affordable."""
    start = Rival(fit, name)
    spec = _spec_of(start)
    # The shortest period that may be tried needs four nodes.
    effort = Effort(longest_interval=spec.period.low / 4) if isinstance(spec.period, Between) else Effort()
    base = regressions_at(fit.hypotheses, fit.trajectories, progress, effort)
    if base is None:
        return [], []
    screen = Screen(base, name, fit.log_evidence)
    rivals = _shrunk(screen, start) if is_stated(spec, refine=True) else _screened(screen, spec, wanted)
    return rivals, screen.limits


def _spec_of(rival: Rival) -> Varying:
    spec = rival.spec
    if rival.curve.shared and spec.trend:
        # A process that runs share is a spline, which cannot be added to a wave. It stands for both.
        return Varying(basis="walk", range=spec.range)
    return spec


def _shrunk(screen: Screen, start: Rival) -> list[Rival]:
    """The stated form, with the prior that shrinkage chooses."""
    rival = screen.rival(start.form, start.lead.shape(start.index))
    return [rival or start]


def _kinds_allowed(spec: Varying, wanted: Filter) -> set[str]:
    if spec.basis:
        return {spec.basis}
    if wanted.form == "derivative" or spec.period is not None or spec.increment is not None or spec.trend:
        return {"fourier"}
    if spec.terms is not None:
        return {"fourier", "spline", "steps"}
    return {"fourier", "spline", "steps", "walk"}


def _screened(screen: Screen, spec: Varying, wanted: Filter) -> list[Rival]:
    """Every form that the spec allows and that has a chance, the best first."""
    kinds = _kinds_allowed(spec, wanted)
    may_walk = "walk" in kinds
    fixed_order = not may_walk or bool(spec.walk and spec.walk.order)
    processes = process_rivals(screen, fixed_order, stationary_only=not (may_walk and wanted.refine))
    if not processes:
        return []
    stationary = processes[0]
    rivals: list[Rival] = []

    def add(more: list[Rival | None] | list[Rival]) -> None:
        rivals.extend(each for each in more if each and not (may_walk and _is_lost_to_noise(each, stationary)))
        if rivals:
            screen.to_beat = best_first(rivals)[0].log_evidence - odds.MARGIN

    if may_walk:
        add(processes)
    series_can_win = stationary.freedom < _SIMPLE or not may_walk
    anchored = wanted.form == "derivative"
    if "spline" in kinds and spec.terms != 0 and series_can_win:
        add([_smooth_rival(screen, spec, stationary.freedom, Spline(1, screen.record.span))])
    if "fourier" in kinds and spec.increment is None and (spec.terms != 0 or spec.period):
        add(PeriodicSearch(screen, stationary, spec, anchored).rivals())
    if "fourier" in kinds and spec.period is None and not spec.trend and series_can_win:
        # The longest wave is twice as long as the record, so that the record's two ends are free of each other.
        basis = Fourier(1, increment=spec.increment or math.pi / screen.record.span, anchored=anchored)
        add([_smooth_rival(screen, spec, stationary.freedom, basis)])
    if "steps" in kinds and spec.mean is None and (series_can_win or _looks_jumpy(processes) or not wanted.refine):
        add([steps_rival(screen, spec.terms, not may_walk, stationary.freedom)])
    if spec.terms is None:
        rivals = [_trimmed(each) for each in rivals]
    return _ranked(rivals, wanted)


def _looks_jumpy(processes: list[Rival]) -> bool:
    best = best_first(processes)[0]
    assert best.process
    return bool(best.process.profile) and best.process.order <= 2 and best.freedom < _SPARSER * processes[0].freedom


def _smooth_rival(screen: Screen, spec: Varying, freedom: float, basis: Fourier | Spline) -> Rival | None:
    """A spline or a non-periodic series, with room for more detail than the Gaussian process found."""
    terms = spec.terms
    if terms is None:
        wanted = min(max(1.6 * freedom, _LEAST_PIECES), 2 * len(screen.record.times))
        if isinstance(basis, Fourier):
            # A piece of a spline resolves about as much as half a wave.
            wanted *= 0.8 * math.pi / screen.record.span / (basis.increment or 1)
        affordable = screen.most_columns(asked=True) // 2
        if wanted > 2 * affordable:
            screen.limits.append(f"{affordable} terms")
        terms = max(min(math.ceil(wanted), affordable), 3)
    shrink = spec.terms is None or may_shrink(spec)
    sized = replace(basis, terms=terms)
    return screen.rival(Form(screen.form.curve.in_basis(sized, shrink=shrink, search_cost=odds.APPROXIMATE_FORM_COST)))


def _ranked(rivals: list[Rival], wanted: Filter) -> list[Rival]:
    """The single pass sees a Gaussian process only up to the present row, so there it has to lead clearly."""
    handicap = 0.0 if wanted.refine else odds.MARGIN
    return sorted(rivals, key=lambda each: handicap * bool(each.process) - each.log_evidence)


def _is_lost_to_noise(rival: Rival, process: Rival) -> bool:
    if not rival.has_drift:
        return False
    times = rival.lead.hypothesis.record.times
    signal = process.curve_at(times)
    return bool((rival.curve_at(times) - signal).var() > _LOST_TO_NOISE * signal.var())


def _merely_repeats(rival: Rival, others: list[Rival]) -> bool:
    """Whether its period is a multiple of another rival's, with nothing clear to show for it."""
    if rival.period is None:
        return False
    shorter = [other for other in others if other.period and is_multiple(rival.period, other.period)]
    if not shorter:
        return False
    return bool(rival.shorter_period(0.0)) or rival.log_evidence < best_first(shorter)[0].log_evidence + odds.STRONG


def _trimmed(rival: Rival) -> Rival:
    """Without the top harmonics that shrinkage has left too small to show."""
    curve = rival.curve
    if not (isinstance(curve.basis, Fourier) and curve.shrink and curve.shrunk is not None and curve.basis.terms):
        return rival
    # What is dropped adds up to under 2 % of the posterior variance. The terms of a non-periodic series nearly cancel,
    # so their variances say far too much of the curve's.
    prior_variances = (curve.shrunk[1:] ** 2).sum(axis=1).reshape(-1, 2).sum(axis=1)
    posterior_variance = (rival.lead.sds[rival.lead.hypothesis.unknowns.coefficients(rival.index)][1:] ** 2).sum()
    negligible = (0.02 if rival.period else 2e-6) * posterior_variance
    visible = np.flatnonzero(np.cumsum(prior_variances[::-1])[::-1] > negligible)
    basis = replace(curve.basis, terms=int(visible.max(initial=0)) + 1)
    shrunk = curve.shrunk[: basis.size]
    shorter = replace(curve, basis=basis, shrunk=shrunk[:, shrunk.any(axis=0)])

    runs = []
    for fit in rival.fit.runs:
        if curve.name in fit.hypothesis.system.curves:
            index = fit.hypothesis.system.curves.index(curve.name)
            place = fit.hypothesis.unknowns.coefficients(index)
            kept = np.delete(np.arange(len(fit.mean)), slice(place.start + basis.size, place.stop))
            fit = fit.restricted(fit.hypothesis.with_curve(index, shorter), kept)
        runs.append(fit)
    return Rival(replace(rival.fit, runs=tuple(runs)), rival.name)


def _refined(rival: Rival, spec: Varying, progress: Progress) -> Rival | None:
    hypotheses = rival.fit.hypotheses
    if rival.curve.shrunk is not None and not may_shrink(spec):
        # The search shrinks wherever the terms are open, but the user asked for a plain prior on those that it keeps.
        each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior else None
        plain = replace(rival.curve, each=each, shrink=False, shrunk=None, shrink_cost=0.0)
        hypotheses = with_form(hypotheses, rival.form._replace(curve=plain))
    fit = refine(hypotheses, rival.fit.trajectories, progress, expected=rival.log_evidence)
    return Rival(with_drift_if_needed(fit, progress), rival.name) if fit else None
