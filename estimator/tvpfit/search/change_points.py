"""The search for steps: add the change points that explain most, polish them all, drop those not missed, and repeat."""

import math
from dataclasses import replace

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.steps import Steps
from tvpfit.basis.walk import Walk
from tvpfit.problem.priors import Scalar
from tvpfit.refine.local import LocalPosterior
from tvpfit.refine.regression import Regression
from tvpfit.search.surrogate import Surrogate, posterior_at_mean

# A pulse earns nothing until its second edge is placed.
_PATIENCE = 2
# Beside the best new change point, others are added at once if they earn this share of its gain, and what one costs.
_SHARE_OF_BEST, _USUAL_COST = 0.1, 4.0


def _fit(surrogate: Surrogate, changes: Floats, final: bool = False) -> Regression | None:
    """Each change point has a prior about its own time; the cost makes that equal to an even one over the record."""
    record, curve, changes = surrogate.record, surrogate.curve, np.sort(changes)
    basis, sds = Steps(len(changes)), np.full(len(changes), record.span / max(20, 4 * len(changes)))
    if not any(curve.name in names for names in surrogate.base.problem.system.in_slope.values()):
        # Seen only through outputs, a change could be anywhere between two rows, and no derivative says so.
        after = np.searchsorted(record.times, changes).clip(1, len(record.times) - 1)
        sds = (record.times[after] - record.times[after - 1]) / math.sqrt(12)
    shape = tuple(Scalar(f"{curve.name}.{n}", t, sd) for n, t, sd in zip(basis.shape_names, changes, sds, strict=True))
    cost = np.log(record.span / sds / math.sqrt(2 * math.pi)).sum() - math.lgamma(len(changes) + 1)
    cost += 2 * math.log(len(changes) + 1)
    problem = surrogate.posed(curve.on(basis, shape, shrink=False, search_cost=float(cost)))
    # Until the end the noise is the walk's, so that what is not yet explained cannot pass for noise.
    held = problem.with_noise(open_observation=problem.noise.open_observation & final)
    return surrogate.regression(held, steps=4)


def _changes(fit: Regression, index: int) -> Floats:
    return fit.point[fit.problem.shape(index)]


def _proposals(fit: Regression, index: int) -> Floats:
    """The best place for a further change within each level, the best first.

    A step is a push on a walk that otherwise stands still, so one backward pass scores every place.
    """
    curve, times = fit.problem.curves[index], fit.track.cells.times
    still = Walk(1, 1e-12 * curve.level.swing, 1e9 * times[-1], open=False)
    probed = fit.tuned(fit.problem.with_curve(index, replace(curve, walk=still)))
    row = probed.space.walks[index].rows.start
    adjoint = probed.space.look_back(probed.innovations @ probed.deviations)
    pulls = curve.level.swing * adjoint.pulls[1:, row]
    information = 1 + (curve.level.swing**2 * adjoint.weights[1:, row, row] - (pulls[:, :-1] ** 2).sum(axis=1)).clip(0)
    gains = (pulls[:, -1] ** 2 / information - np.log(information)) / 2
    levels = np.searchsorted(np.sort(_changes(fit, index)), times[1:])
    order = np.argsort(-gains, kind="stable")
    best = order[np.sort(np.unique(levels[order], return_index=True)[1])]
    best = best[gains[best] >= min(max(_SHARE_OF_BEST * gains[best[0]], _USUAL_COST), gains[best[0]])]
    return np.asarray((times[best] + times[best + 1]) / 2)


def _worth(fit: Regression, index: int) -> Floats:
    """The log evidence that each change point earns, as far as the linear model shows."""
    problem, sds = fit.problem, np.linalg.norm(fit.root, axis=1)
    jumps, times = np.arange(len(sds))[problem.coefficients(index)][1:], problem.shape(index)
    places = problem.record.span / len(jumps) / (sds[times] * math.sqrt(2 * math.pi))
    narrowing = np.log(problem.curves[index].level.swing / sds[jumps]) + np.log(places)
    return np.asarray((fit.mean[jumps] / sds[jumps]) ** 2 / 2 - narrowing.clip(1))


def _pruned(surrogate: Surrogate, fit: Regression) -> Regression:
    """Two change points on one edge each look needless, so neighbours never go together."""
    while len(changes := _changes(fit, surrogate.index)):
        order = np.argsort(changes)
        worth = np.pad(_worth(fit, surrogate.index)[order], 1, constant_values=np.inf)
        needless = (worth[1:-1] < 0) & (worth[1:-1] <= worth[:-2]) & (worth[1:-1] < worth[2:])
        options = [needless, worth[1:-1] == worth.min()][: min(needless.sum(), 2)]
        trials = (_fit(surrogate, changes[order][~dropped]) for dropped in options)
        if (fewer := next((t for t in trials if t and t.log_evidence() > fit.log_evidence() - 1), None)) is None:
            break
        fit = fewer
    return fit


def step_fit(surrogate: Surrogate, wanted: int | None, asked: bool, freedom: float) -> LocalPosterior | None:
    """With `wanted` change points, or as many as the evidence supports. `freedom` is that of an even walk."""
    index, most, stale = surrogate.index, surrogate.most_columns(asked) // 2, 0
    best = fit = _fit(surrogate, np.empty(0))
    while best and fit and stale < _PATIENCE:
        if len(changes := _changes(fit, index)) >= (most if wanted is None else wanted):
            surrogate.limits += [f"{most} change points"] * (asked and wanted is None)
            break
        fit = _fit(surrogate, np.append(changes, _proposals(fit, index))[:most])
        pruned = fit and _pruned(surrogate, fit)
        gain = pruned.log_evidence() - best.log_evidence() if pruned else 0.0
        added = len(_changes(pruned, index)) - len(_changes(best, index)) if pruned else 0
        best, fit, stale = (pruned, pruned, 0) if gain > 0.5 else (best, fit, stale + 1)
        # Each change takes two degrees of freedom, and later ones gain less, so steps may be past catching up.
        hope = gain / max(added, 1) * max(min(freedom / 2, most) - len(changes), _PATIENCE)
        if best and not stale and len(changes) > _PATIENCE and best.log_evidence() + hope < surrogate.to_beat:
            break
    while best and wanted is not None and len(changes := _changes(best, index)) != wanted:
        more = len(changes) < wanted
        changes = (
            np.append(changes, _proposals(best, index)[0]) if more else np.delete(changes, _worth(best, index).argmin())
        )
        best = _fit(surrogate, changes)
    best = best and _fit(surrogate, _changes(best, index), final=True)
    return posterior_at_mean(best) if best else None
