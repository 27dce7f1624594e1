"""The walks worth trying: each order, on an even or a logarithmic clock, equally rough throughout or not."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvpfit.basis.walk import Profile, Walk
from tvpfit.problem.record import Record
from tvpfit.refine.local import LocalPosterior
from tvpfit.search.surrogate import Surrogate
from tvpfit.spec.parts import HIGHEST_ORDER
from tvpfit.spec.sizes import highest_order

_ORDERS = (1, 2, 3, 4, HIGHEST_ORDER)
# The walks share the prior weight of one form. About this many differ enough to count.
_KINDS_COST = math.log(4)
# Evidence has a single peak in the order, so beyond an order this far behind there is nothing of weight.
_BEHIND = 2.0
# Of a profile, for each degree of freedom of an even walk: enough to see a burst that the even walk barely resolves.
_KNOTS_EACH, _LEAST_KNOTS = 1.0, 12


def walk_in(fit: LocalPosterior, index: int) -> Walk:
    walk = fit.problem.curves[index].walk
    assert walk
    return walk


def _with_order(walk: Walk, order: int, span: float) -> Walk:
    """As large, and as rough at the finest detail that the data resolve."""
    finest = np.array([math.pi * max(walk.freedom, 1) / span])
    wanted = walk.spectrum(finest)[0]
    trials = [replace(walk, order=order, timescale=walk.timescale * 2.0**power) for power in np.arange(6, -8, -0.25)]
    # A very short timescale gives that power too, but as white noise.
    found = max(trials, key=lambda trial: min(trial.spectrum(finest)[0], wanted))
    found = replace(found, sd=found.sd * math.sqrt(wanted / found.spectrum(finest)[0]))
    if walk.profile:
        growth = (order + 1) / (walk.order + 1)
        profile = walk.profile._replace(logs=growth * walk.profile.logs, sd=growth * walk.profile.sd)
        return replace(found, profile=profile)
    return found


def _with_profile(walk: Walk, record: Record, swing: float) -> Walk:
    count = int(min(max(_KNOTS_EACH * walk.freedom, _LEAST_KNOTS), max(len(record.times) / 2, 4)))
    knots = np.interp(np.linspace(0, len(record.times) - 1, count), np.arange(len(record.times)), record.times)
    return replace(walk, profile=Profile(knots, np.zeros(count), sd=1.0, correlation=0.0), start_sd=swing)


def _onset(record: Record) -> float | None:
    """That of the logarithmic clock on which the rows are most even, if they crowd at the start."""
    times, even = record.times, np.linspace(0, 1, len(record.times))
    onsets = np.geomspace(times[1], record.span, 30)
    clocks = (np.log1p(times / onset) for onset in onsets)
    best = float(onsets[np.argmin([np.abs(clock / clock[-1] - even).mean() for clock in clocks])])
    return best if best < record.span / 4 else None


def _climb(
    fit: Callable[[Walk], LocalPosterior | None], first: Walk, index: int, fixed: bool, rival: float = -math.inf
) -> list[LocalPosterior]:
    """Through the orders, either way from the first; but not if that is behind a `rival`'s log evidence."""
    if (start := fit(first)) is None:
        return []
    fits, span = [start], first.clock(start.problem.record.times)[-1]
    room = highest_order(len(start.problem.record.times), len(start.problem.system.states))
    ways = [o for o in _ORDERS if first.order < o <= room], [o for o in reversed(_ORDERS) if o < first.order]
    for orders in () if fixed or start.log_evidence < rival else ways:
        last: LocalPosterior | None = start
        for order in orders:
            best = max(each.log_evidence for each in fits)
            if last is None or last.log_evidence < best - _BEHIND:
                break
            last = fit(_with_order(walk_in(last, index), order, span))
            fits += filter(None, [last])
    return sorted(fits, key=lambda each: -each.log_evidence)


def walk_fits(surrogate: Surrogate, fixed_order: bool, plain: bool) -> list[LocalPosterior]:
    """The first is the best of those that are `plain`: equally rough throughout, on an even clock."""
    curve, index, record, first = surrogate.curve, surrogate.index, surrogate.record, surrogate.curve.walk
    assert first

    def fit(walk: Walk) -> LocalPosterior | None:
        return surrogate.fit(replace(curve, walk=walk, search_cost=_KINDS_COST))

    fits = _climb(fit, first, index, fixed_order)
    if plain or not fits:
        return fits
    if onset := _onset(record):
        slowed = replace(first, onset=onset)
        fits += _climb(fit, replace(slowed, timescale=slowed.clock(record.times)[-1] / 2), index, fixed_order)
    best = max(fits, key=lambda each: each.log_evidence)
    return fits + _climb(
        fit, _with_profile(walk_in(best, index), record, curve.level.swing), index, fixed_order, best.log_evidence - 1
    )
