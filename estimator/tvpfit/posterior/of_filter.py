"""The summary of the filter's single pass."""

import math

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.candidates.selection import Selection
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.inference.linearise import Trajectory
from tvpfit.inference.refine import refine
from tvpfit.inference.regression import regression_at
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.posterior.bands import curve_band, linked_band, normal_band, positive_band, series_band
from tvpfit.posterior.forecast import beyond_record
from tvpfit.posterior.forms_compared import ambiguities, candidates_of, limits_of, noise_unknown
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.members import Members
from tvpfit.posterior.summary import Doubts, Outline, Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.times import Times
from tvpfit.progress import Progress

_FOR_QUANTILES = 2_000
# With fewer members for each unknown, chance correlations shrink the ensemble.
_LEAST_MEMBERS_EACH = 2.5
# Innovations this many times their expected size, in every column, mean that the ensemble no longer spans the truth.
_COLLAPSED_MISFIT = 5
# An unknown is still moving if the last quarter of the record moved it by this many of its sds.
_STILL_MOVING = 4


def summary_of_filter(
    hypothesis: Hypothesis, run: EnsembleFilter, times: Times, selection: Selection | None, progress: Progress
) -> Summary:
    """`selection` is that of the refined fit which chose the pass's settings, if there was one."""
    record = hypothesis.record
    log = run.log
    points = run.unknowns
    mean = points.sum(axis=1) / points.shape[1]
    factor = (points - mean[:, None]) * (points.shape[1] - 1) ** -0.5
    members = Members(run.hypothesis, points, run.states, run.process_states)

    seen = _running_states(run)
    loss = None
    curves = []
    for index in range(len(hypothesis.curves)):
        if index in hypothesis.processes:
            curves.append(_running_curve(run, index))
        else:
            curves.append(
                series_band(hypothesis.unknowns, index, times.local, mean, factor, points[:, :_FOR_QUANTILES])
            )
    if len(times.beyond):
        later_seen, later_curves, loss = beyond_record([members], times.beyond, run.seed, progress)
        seen = np.concatenate([seen, later_seen], axis=1)
        for index in hypothesis.processes:
            curves[index] = np.hstack([curves[index], later_curves[index]])

    innovations = np.empty_like(log.innovations)
    innovations[record.cells.slots] = log.innovations
    residuals = [innovations[block] for block in record.blocks]
    verdicts = _verdicts(residuals)
    misfit = innovations @ innovations + len(innovations) * math.log(2 * math.pi)
    choices = selection.choices(0) if selection else []
    return Summary(
        hypothesis=hypothesis,
        times=times,
        unknowns=linked_band(hypothesis.unknowns.links, mean, np.sqrt(np.vecdot(factor, factor))),
        curves=curves,
        outlines={index: _outline(run, index) for index in hypothesis.processes},
        seen=seen,
        draws=[members],
        residuals=residuals,
        verdicts=verdicts,
        log_evidence=float(-misfit / 2 - np.log(log.spreads).sum() - record.log_jacobian),
        # The pass has one form for each curve.
        candidates=candidates_of(selection, 0, lambda rival, choice: rival is choice.refined[0]) if selection else [],
        doubts=Doubts(
            still_moving=_still_moving(run),
            undetermined=_undetermined(hypothesis, mean, progress),
            noise_unknown=noise_unknown(selection, 0) if selection else [],
            ambiguities=list(ambiguities(choices)),
            too_few_members=points.shape[1] <= _LEAST_MEMBERS_EACH * len(points),
            collapsed=all(verdict.misfit > _COLLAPSED_MISFIT for verdict in verdicts),
            replaced=run.lost,
            limits=limits_of(choices),
            forecast=loss,
        ),
        method="filter",
        stiff=run.stiff,
    )


def _running_states(run: EnsembleFilter) -> Floats:
    system = run.hypothesis.system
    running = run.log.running
    seen = normal_band(*running[:, : len(system.observables)].transpose(2, 0, 1))
    for row, state in enumerate(system.states):
        if state in system.positive:
            seen[:, :, row] = positive_band(running[:, row, 0], running[:, row, 1])
    return seen


def _running_curve(run: EnsembleFilter, index: int) -> Floats:
    """A Gaussian process has no coefficients that later rows could mend, so its curve is the estimate of the moment."""
    system = run.hypothesis.system
    mean, sd = run.log.running[:, len(system.observables) + index].T
    return curve_band(mean, sd, run.hypothesis.curves[index].name in system.positive)


def _outline(run: EnsembleFilter, index: int) -> Outline:
    hypothesis = run.hypothesis
    if hypothesis.curves[index].basis.terms:
        row = len(run.states) + len(run.unknowns) + run.process_rows.states[index].start
    else:
        row = len(run.ensemble) + index
    mean, sd = run.log.history[:, row].T
    return Outline(hypothesis.record.times[run.kept_nodes], mean, sd)


def _verdicts(columns: list[Floats]) -> list[Verdict]:
    """The first tenth of a filter's innovations say more about the priors than about the fit."""
    skipped = [len(residuals) // 10 for residuals in columns]
    verdicts = judge([residuals[first:] for residuals, first in zip(columns, skipped, strict=True)])
    return [
        verdict if verdict.outlier is None else verdict._replace(outlier=verdict.outlier + first)
        for verdict, first in zip(verdicts, skipped, strict=True)
    ]


def _still_moving(run: EnsembleFilter) -> list[str]:
    history = run.log.history[:, len(run.states) : len(run.states) + len(run.unknowns)]
    earlier_means, earlier_sds = history[3 * len(history) // 4].T
    moving = np.abs(history[-1, :, 0] - earlier_means) > _STILL_MOVING * earlier_sds
    return [name for name, moved in zip(run.hypothesis.unknowns.names, moving, strict=True) if moved]


def _undetermined(hypothesis: Hypothesis, mean: Floats, progress: Progress) -> list[str]:
    """From the model linearised at the ensemble's mean. With one unknown quantity, nothing can be confounded."""
    if len(hypothesis.run.constants) + len(hypothesis.curves) < 2:
        return []
    if hypothesis.processes:
        fit = refine([hypothesis], [Trajectory(mean)], progress)
        return undetermined([hypothesis], [fit.runs[0].mean], [fit.runs[0].information])[0] if fit else []
    regression = regression_at(hypothesis, Trajectory(mean), progress)
    return undetermined([hypothesis], [mean], [regression.gram[:-1, :-1]])[0] if regression else []
