"""Which readings to set aside. Suspects are left out of the first fit, and that fit has the last word on them."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.inference.fit import JointFit, RunFit
from tvpfit.inference.linearise import linearise
from tvpfit.inference.refine import refine
from tvpfit.inference.regression import regression_at
from tvpfit.inference.smoother import marginals
from tvpfit.noise.outliers import stands_alone
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.measured import rough_sds
from tvpfit.problem.reading import read_record
from tvpfit.problem.record import Aside
from tvpfit.progress import Progress

# A reading is wild beyond this many sds of what the fit without it expects.
_WILD = 4.5
# A curve that follows nearly every row may as well have made that one, so beside it a reading has to be this far out.
_WILD_BESIDE_ROUGH = 20.0
# Wild readings are rare. If there seem to be more than this share of a column, the model is at fault.
_MOST = 0.1
# Each round finds one more wild reading in each column, beyond those that show in the column alone.
_MOST_ROUNDS = 6


def with_outliers_settled(fit: JointFit, progress: Progress) -> JointFit:
    """The fit goes on from where it is whenever that changes which readings are wild."""
    # By run and column, the rows that were put back, and so are known to be sound.
    sound: list[Aside] = [{} for _ in fit.runs]
    for _ in range(_MOST_ROUNDS):
        hypotheses = [_reconsidered(each, own, progress) for each, own in zip(fit.runs, sound, strict=True)]
        if all(new is old for new, old in zip(hypotheses, fit.hypotheses, strict=True)):
            break
        again = refine(hypotheses, fit.trajectories, progress, expected=fit.log_evidence)
        if again is None:
            break
        fit = again
    return fit


def with_record_of(hypothesis: Hypothesis, other: Hypothesis) -> Hypothesis:
    if hypothesis.record is other.record:
        return hypothesis
    return hypothesis.with_run(record=other.record)


def _reconsidered(fit: RunFit, sound: Aside, progress: Progress) -> Hypothesis:
    """The same hypothesis if the rows that it sets aside stand."""
    hypothesis = fit.hypothesis
    record = hypothesis.record
    before = {name: cells.rows.tolist() for name, cells in record.aside.items()}
    z_scores = _z_scores(fit, progress) if before else {}
    aside = {}
    for index, (name, how) in enumerate(zip(record.columns, record.measurements, strict=True)):
        is_rough = fit.residual_freedom[index] < record.counts[index] / 2
        rows = []
        if name in z_scores:
            wild = z_scores[name] > (_WILD_BESIDE_ROUGH if is_rough else _WILD)
            rows = record.aside[name].rows[wild].tolist()
            sound.setdefault(name, []).extend(record.aside[name].rows[~wild].tolist())
        cell = fit.verdicts[index].outlier
        if how.outliers and cell is not None and not is_rough and stands_alone(fit.residuals[index], cell):
            row = int(record.rows_of[name][cell])
            if row not in sound.get(name, []) and len(rows) < max(_MOST * record.counts[index], 1):
                rows.append(row)
        if rows:
            aside[name] = sorted(rows)
    if aside == before:
        return hypothesis
    return hypothesis.with_run(record=read_record(hypothesis.run.request, hypothesis.system, aside))


def _z_scores(fit: RunFit, progress: Progress) -> dict[str, Floats]:
    """By column: how far each reading that is set aside lies from the fit, in sds of the fit and the noise together."""
    hypothesis = fit.hypothesis
    record = hypothesis.record
    whole_record = read_record(hypothesis.run.request, hypothesis.system, aside={})
    whole = linearise(hypothesis.with_run(record=whole_record), fit.trajectory, progress)
    regression = regression_at(hypothesis, fit.trajectory, progress)
    if whole is None or regression is None:
        return {name: np.full(len(cells.rows), np.inf) for name, cells in record.aside.items()}

    cell_of_slot = np.argsort(whole.cells.slots)
    noise = rough_sds(hypothesis)
    own = len(hypothesis.system.states)
    z_scores = {}
    for name, (rows, times, _) in record.aside.items():
        index = list(record.columns).index(name)
        slots = whole_record.blocks[index].start + np.searchsorted(whole_record.rows_of[name], rows)
        measurements = whole.sensitivities.measurements[cell_of_slot[slots]]

        # H over the filter's states, and the variance H P Hᵀ of the fit, to which the unknowns add their own.
        nodes, order = np.unique(np.searchsorted(regression.linearisation.nodes, times), return_inverse=True)
        states = marginals(regression, nodes)
        weights = np.zeros((len(slots), regression.space.states))
        weights[:, :own] = measurements[:, :own]
        for curve, block in regression.space.processes.items():
            weights[:, block.rows.start] = measurements[:, own + len(hypothesis.run.constants) + curve]
        of_states = np.vecdot(weights, np.matvec(states.covariances[order], weights))
        of_unknowns = (np.vecmat(weights, states.gradients[order]) @ fit.conditional_factor) ** 2

        # The noise is that of the nearest cells, or as large as the residuals show it to be.
        sds = np.interp(times, record.columns[name].times, noise[record.cells.columns == index])
        sds *= max(fit.verdicts[index].misfit, 1.0)
        variances = of_states.clip(0) + of_unknowns.sum(axis=1) + sds**2
        z_scores[name] = np.abs(whole.residuals[slots]) / np.sqrt(variances)
    return z_scores
