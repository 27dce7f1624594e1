"""The search for steps: add the change point that explains most, polish them all, and repeat."""

import math

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.steps import Steps
from tvpfit.problem.priors import Scalar
from tvpfit.refine.descend import LocalPosterior
from tvpfit.search.surrogate import Surrogate

_SCAN_BUDGET = 4_000_000
# A pulse earns nothing until its second edge is placed.
_PATIENCE = 2


def _fit(surrogate: Surrogate, changes: Floats) -> LocalPosterior:
    """Each change point has a prior about its own time; the cost makes that equal to an even one over the record."""
    record, curve, changes = surrogate.record, surrogate.curve, np.sort(changes)
    basis, sds = Steps(len(changes)), np.full(len(changes), record.span / 20)
    if not any(curve.name in names for names in surrogate.base.problem.system.in_slope.values()):
        # Seen only through outputs, a change could be anywhere between two rows, and no derivative says so.
        after = np.searchsorted(record.times, changes).clip(1, len(record.times) - 1)
        sds = (record.times[after] - record.times[after - 1]) / math.sqrt(12)
    shape = tuple(Scalar(f"{curve.name}.{n}", t, sd) for n, t, sd in zip(basis.shape_names, changes, sds, strict=True))
    cost = np.log(record.span / sds / math.sqrt(2 * math.pi)).sum() - math.lgamma(len(changes) + 1) + len(changes)
    return surrogate.fit(curve.on(basis, shape, shrink=False, search_cost=float(cost)))


def step_fit(surrogate: Surrogate, wanted: int | None, most: int, to_beat: float) -> LocalPosterior:
    """With `wanted` change points, or as many up to `most` as the evidence supports.

    A fit far below `to_beat`, the log evidence of another basis, is not polished.
    """
    times, index = surrogate.record.times, surrogate.index
    count = min(len(times) - 1, 400, max(_SCAN_BUDGET // len(surrogate.target), 20))
    places = ((times[1:] + times[:-1]) / 2)[np.linspace(0, len(times) - 2, count).astype(np.int64)]
    responses = surrogate.responses(Steps(count), np.concatenate([np.zeros(count + 1), places]))[:, 1 : count + 1]
    responses *= surrogate.curve.level.swing

    def with_one_more(fit: LocalPosterior) -> LocalPosterior:
        target, columns = surrogate.leftover(fit, responses)
        information = 1 + (columns**2).sum(axis=0)
        gains = (target @ columns) ** 2 / information - np.log(information)
        return _fit(surrogate, np.append(fit.shape(index), places[gains.argmax()]))

    best = fit = _fit(surrogate, np.empty(0))
    for number in range(1, (most if wanted is None else wanted) + 1):
        fit = with_one_more(fit)
        if wanted is not None or fit.log_evidence > best.log_evidence:
            best = fit
        elif number - len(best.shape(index)) >= _PATIENCE:
            break
    if best.log_evidence < to_beat - 50:
        return best
    # An early change point may have stood in for two: take each out in turn, and see whether it is missed.
    for position in reversed(range(len(best.shape(index)))):
        fewer = _fit(surrogate, np.delete(best.shape(index), position))
        options = [best, with_one_more(fewer)] + [fewer] * (wanted is None)
        best = max(options, key=lambda each: each.log_evidence)
    return _fit(surrogate, best.shape(index))
