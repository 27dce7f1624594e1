"""The Gaussian processes worth trying: each order, on an even or a logarithmic clock, evenly rough or not."""

import math
from dataclasses import replace

import numpy as np

from tvpfit import odds
from tvpfit.basis.matern import Matern, Profile
from tvpfit.candidates.rival import Rival, best_first
from tvpfit.candidates.screen import Screen
from tvpfit.problem.curve import Form
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.record import Record
from tvpfit.spec.parts import HIGHEST_ORDER
from tvpfit.spec.sizes import highest_order

_ORDERS = (1, 2, 3, 4, HIGHEST_ORDER)
# The evidence has a single peak in the order, so beyond an order that is this far behind there is nothing of weight.
_BEHIND = 2.0
# A profile has a knot for each degree of freedom of the stationary process, which is enough to see a burst that the
# latter barely resolves; and at least this many.
_LEAST_KNOTS = 12


def process_rivals(screen: Screen, fixed_order: bool, stationary_only: bool) -> list[Rival]:
    """The first is the best stationary one."""
    first = screen.hypothesis.process_of(screen.index)
    assert first
    rivals = _through_orders(screen, first, fixed_order)
    if stationary_only or not rivals or not first.may_be_uneven:
        return rivals

    if onset := _onset(screen.record):
        slowed = replace(first, onset=onset)
        slowed = replace(slowed, timescale=slowed.clock(screen.record.times)[-1] / 2)
        rivals += _through_orders(screen, slowed, fixed_order)
    if screen.index in screen.hypothesis.processes:
        best = best_first(rivals)[0]
        uneven = with_profile(best.lead.hypothesis, best.index, best.freedom)
        rivals += _through_orders(screen, uneven, fixed_order, worth_it_from=best.log_evidence - 1)
    return rivals


def _rival(screen: Screen, process: Matern) -> Rival | None:
    curve = replace(screen.form.curve, search_cost=odds.PROCESS_COST)
    if curve.process:
        return screen.rival(Form(replace(curve, process=process)))
    return screen.rival(Form(curve, process))


def _through_orders(screen: Screen, first: Matern, fixed_order: bool, worth_it_from: float = -math.inf) -> list[Rival]:
    """Up and down from the first order, while the evidence holds up. The best comes first."""
    start = _rival(screen, first)
    if start is None:
        return []
    rivals = [start]
    if fixed_order or start.log_evidence < worth_it_from:
        return rivals
    affordable = highest_order(len(screen.record.times), len(screen.hypothesis.system.states))
    higher = [order for order in _ORDERS if first.order < order <= affordable]
    lower = [order for order in reversed(_ORDERS) if order < first.order]
    for orders in (higher, lower):
        last: Rival | None = start
        for order in orders:
            if last is None or last.log_evidence < best_first(rivals)[0].log_evidence - _BEHIND:
                break
            last = _rival(screen, _with_order(last, order))
            if last:
                rivals.append(last)
    return best_first(rivals)


def _with_order(rival: Rival, order: int) -> Matern:
    """A process that is as large as the rival's, and as rough at the finest detail that the data resolve."""
    process = rival.process
    assert process
    span = process.clock(rival.lead.hypothesis.record.times[-1:])[0]
    finest = np.array([math.pi * max(rival.freedom, 1) / span])
    wanted = process.spectrum(finest)[0]
    # From the longest timescale down. A very short one gives that power too, but as white noise.
    timescales = process.timescale * 2.0 ** np.arange(6, -8, -0.25)
    found = process
    most = -math.inf
    for timescale in timescales.tolist():
        trial = replace(process, order=order, timescale=timescale)
        power = trial.spectrum(finest)[0]
        if power < most:
            break
        found = trial
        most = power
        if power >= wanted:
            break
    found = replace(process, order=order).tuned(sd=found.sd * math.sqrt(wanted / most), timescale=found.timescale)
    if process.profile is None:
        return found
    # A smoother process needs a wider range of noise to follow the same bursts.
    growth = (order + 1) / (process.order + 1)
    profile = process.profile._replace(logs=growth * process.profile.logs, sd=growth * process.profile.sd)
    return replace(found, profile=profile)


def with_profile(hypothesis: Hypothesis, index: int, freedom: float) -> Matern:
    """A curve's process with a flat profile, whose knots have equally many rows between them."""
    times = hypothesis.record.times
    count = int(min(max(freedom, _LEAST_KNOTS), max(len(times) / 2, 4)))
    knots = np.interp(np.linspace(0, len(times) - 1, count), np.arange(len(times)), times)
    profile = Profile(knots, np.zeros(count), sd=1.0, correlation=0.0)
    return replace(hypothesis.processes[index], profile=profile, start_sd=hypothesis.curves[index].level.swing)


def _onset(record: Record) -> float | None:
    """That of the logarithmic clock on which the rows are most even, if they crowd at the start."""
    even = np.linspace(0, 1, len(record.times))

    def unevenness(onset: float) -> float:
        clock = np.log1p(record.times / onset)
        return float(np.abs(clock / clock[-1] - even).mean())

    best: float = min(np.geomspace(record.times[1], record.span, 30).tolist(), key=unevenness)
    return best if best < record.span / 4 else None
