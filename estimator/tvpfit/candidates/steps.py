"""The search for steps: add the change points that explain most, polish them all, drop those not missed, and repeat."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvpfit import odds
from tvpfit.arrays import Floats
from tvpfit.basis.matern import Matern
from tvpfit.basis.steps import Steps
from tvpfit.candidates.rival import Rival
from tvpfit.candidates.screen import Screen
from tvpfit.inference.freedom import Freedom
from tvpfit.inference.laplace import Approximation
from tvpfit.inference.regression import Regression
from tvpfit.problem.curve import Form
from tvpfit.problem.priors import Scalar

# So many rounds in a row may gain nothing: a pulse earns nothing until its second edge is placed.
_PATIENCE = 2
# Beside the best new change point, others are added at once if they earn this share of its gain, and what one usually
# costs.
_SHARE_OF_BEST = 0.1
_USUAL_COST = 4.0


@dataclass(frozen=True)
class _Trial:
    """Steps at some change points, polished."""

    screen: Screen
    approximation: Approximation

    @cached_property
    def log_evidence(self) -> float:
        return self.screen.log_evidence(self.approximation)

    @property
    def regression(self) -> Regression:
        return self.approximation.evidence.regressions[self.screen.lead]

    @property
    def mean(self) -> Floats:
        return self.approximation.evidence.posterior.means[self.screen.lead]

    @cached_property
    def factor(self) -> Floats:
        return self.approximation.evidence.posterior.covariance_factor(self.screen.lead)

    @property
    def changes(self) -> Floats:
        return self.regression.point[self.regression.hypothesis.unknowns.shape(self.screen.index)]

    def proposals(self) -> Floats:
        """The best place for a further change within each level, the best first.

        A step is a disturbance of a process that otherwise stands still. So one backward pass scores every place: with
        the score q and the information 1 + λ of a step of the usual size, the gain is ½ (q²/(1 + λ) − log(1 + λ)).
        """
        index = self.screen.index
        hypothesis = self.regression.hypothesis
        curve = hypothesis.curves[index]
        nodes = self.regression.linearisation.nodes
        still = Matern(1, 1e-12 * curve.level.swing, 1e9 * nodes[-1], estimated=())
        probed = self.regression.under(hypothesis.with_form(index, Form(curve, still)))
        if probed is None:
            return np.array([nodes[-1] / 2])
        row = probed.observable_space.processes[index].rows.start
        adjoint = Freedom(probed, self.mean, self.factor).adjoint
        scores = curve.level.swing * adjoint.states[1:, row]
        information = curve.level.swing**2 * adjoint.state_information[1:, row, row]
        information = 1 + (information - np.vecdot(scores[:, :-1], scores[:, :-1])).clip(0)
        gains = np.nan_to_num(scores[:, -1] ** 2 / information - np.log(information)) / 2

        levels = np.searchsorted(np.sort(self.changes), nodes[1:])
        order = np.argsort(-gains, kind="stable")
        _, firsts = np.unique(levels[order], return_index=True)
        best = order[np.sort(firsts)]
        most = gains[best[0]]
        best = best[gains[best] >= min(max(_SHARE_OF_BEST * most, _USUAL_COST), most)]
        return np.asarray((nodes[best] + nodes[best + 1]) / 2)

    def worth(self) -> Floats:
        """The log evidence that each change point earns: ½ z² of its jump, less the Occam factors of size and time."""
        index = self.screen.index
        hypothesis = self.regression.hypothesis
        sds = np.linalg.norm(self.factor, axis=1)
        jumps = self.mean[hypothesis.unknowns.coefficients(index)][1:]
        jump_sds = sds[hypothesis.unknowns.coefficients(index)][1:]
        time_sds = sds[hypothesis.unknowns.shape(index)]
        places = hypothesis.record.span / len(jumps) / (time_sds * math.sqrt(2 * math.pi))
        occam = np.log(hypothesis.curves[index].level.swing / jump_sds) + np.log(places)
        return np.asarray((jumps / jump_sds) ** 2 / 2 - occam.clip(1))


def _trial(screen: Screen, changes: Floats, fits_noise: bool = False) -> _Trial | None:
    """Until the end the noise is the Gaussian process's, so that what is not yet explained cannot pass for noise.

    Each change point has a prior about its own time. The cost makes that equal to an even prior over the record.
    """
    record = screen.record
    curve = screen.form.curve
    changes = np.sort(changes)
    basis = Steps(len(changes))
    sds = np.full(len(changes), record.span / max(20, 4 * len(changes)))
    if not any(curve.name in names for names in screen.hypothesis.system.in_slope.values()):
        # Seen only through outputs, a change could be anywhere between two rows, and no derivative says so.
        after = np.searchsorted(record.times, changes).clip(1, len(record.times) - 1)
        sds = (record.times[after] - record.times[after - 1]) / math.sqrt(12)
    shape = tuple(
        Scalar(f"{curve.name}.{name}", time, sd) for name, time, sd in zip(basis.shape_names, changes, sds, strict=True)
    )
    cost = np.log(record.span / sds / math.sqrt(2 * math.pi)).sum() - math.lgamma(len(changes) + 1)
    cost += odds.change_points_cost(len(changes))
    form = Form(curve.in_basis(basis, shape, shrink=False, search_cost=float(cost)))
    approximation = screen.approximation(form, fits_noise=fits_noise)
    return approximation and _Trial(screen, approximation)


def _pruned(trial: _Trial) -> _Trial:
    """Without the change points that are not missed."""
    while len(trial.changes):
        order = np.argsort(trial.changes)
        worth = trial.worth()[order]
        # Two change points on one edge each look needless, so neighbours never go together.
        padded = np.pad(worth, 1, constant_values=np.inf)
        needless = (worth < 0) & (worth <= padded[:-2]) & (worth < padded[2:])
        options = []
        if needless.any():
            options.append(needless)
        if needless.sum() > 1:
            options.append(worth == worth.min())
        for dropped in options:
            fewer = _trial(trial.screen, trial.changes[order][~dropped])
            if fewer and fewer.log_evidence > trial.log_evidence - 1:
                trial = fewer
                break
        else:
            break
    return trial


def steps_rival(screen: Screen, wanted: int | None, asked: bool, freedom: float) -> Rival | None:
    """With `wanted` change points, or as many as the evidence supports. `freedom` is a stationary process's."""
    best = _grown(screen, wanted, asked, freedom)
    while best and wanted is not None and len(best.changes) != wanted:
        if len(best.changes) < wanted:
            best = _trial(screen, np.append(best.changes, best.proposals()[0]))
        else:
            best = _trial(screen, np.delete(best.changes, best.worth().argmin()))
    best = best and _trial(screen, best.changes, fits_noise=True)
    return screen.summarised(best.approximation) if best else None


def _grown(screen: Screen, wanted: int | None, asked: bool, freedom: float) -> _Trial | None:
    affordable = screen.most_columns(asked) // 2
    best = latest = _trial(screen, np.empty(0))
    rounds_without_gain = 0
    while best and latest and rounds_without_gain < _PATIENCE:
        count = len(latest.changes)
        if count >= (affordable if wanted is None else wanted):
            if asked and wanted is None:
                screen.limits.append(f"{affordable} change points")
            break
        latest = _trial(screen, np.append(latest.changes, latest.proposals())[:affordable])
        pruned = latest and _pruned(latest)
        if not pruned or pruned.log_evidence < best.log_evidence + 0.5:
            rounds_without_gain += 1
            continue
        gain_each = (pruned.log_evidence - best.log_evidence) / max(len(pruned.changes) - len(best.changes), 1)
        best = latest = pruned
        rounds_without_gain = 0
        # Each change takes two degrees of freedom, and later ones gain less, so steps may be past catching up.
        still_to_come = max(min(freedom / 2, affordable) - count, _PATIENCE)
        if count > _PATIENCE and best.log_evidence + gain_each * still_to_come < screen.to_beat:
            break
    return best
