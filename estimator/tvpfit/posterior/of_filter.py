"""The posterior of the filter's single pass."""

import math

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.noise.residuals import Verdict, judge
from tvpfit.posterior.bands import curve_band, linked_band, log_normal_band, normal_band, positive_band
from tvpfit.posterior.forecast import extended
from tvpfit.posterior.identify import undetermined
from tvpfit.posterior.of_search import ambiguities, candidates_of, limits_of, noise_unknown
from tvpfit.posterior.posterior import Doubts, Members, Outline, Posterior
from tvpfit.problem.problem import Problem
from tvpfit.problem.times import Times
from tvpfit.progress import Progress
from tvpfit.refine.iterate import iterate
from tvpfit.refine.sweeper import Sweeper
from tvpfit.search.search import Found

_FOR_QUANTILES = 2_000
# With fewer members for each unknown, chance correlations shrink the ensemble.
_LEAST_MEMBERS_EACH = 2.5
# Innovations this many times their expected size, in every column, mean that the ensemble no longer spans the truth.
_COLLAPSED_MISFIT = 5


def posterior_of_filter(
    problem: Problem, run: EnsembleFilter, times: Times, found: Found | None, progress: Progress
) -> Posterior:
    """`found` is by the search that chose the pass's settings, if there was one."""
    record, system, log, unknowns = problem.record, run.problem.system, run.log, run.unknowns
    seen = normal_band(*log.running[:, : len(system.observables)].transpose(2, 0, 1))
    for row, state in enumerate(system.states):
        if state in system.positive:
            seen[:, :, row] = positive_band(log.running[:, row, 0], log.running[:, row, 1])
    by_slot = np.empty_like(log.innovations)
    by_slot[record.cells.slots] = log.innovations
    misfit = by_slot @ by_slot + len(by_slot) * math.log(2 * math.pi)
    mean = unknowns.sum(axis=1) / unknowns.shape[1]
    root, shaped = (unknowns - mean[:, None]) * (unknowns.shape[1] - 1) ** -0.5, unknowns[:, :_FOR_QUANTILES]
    members, residuals = (
        Members(run.problem, run.states, unknowns, run.walk_states),
        [by_slot[block] for block in record.blocks],
    )
    curves = [
        _running_band(run, index) if curve.walk else curve_band(problem, index, times.local, mean, root, shaped)
        for index, curve in enumerate(problem.curves)
    ]
    verdicts, ahead = _verdicts(residuals), extended(seen, curves, members, times, run.seed, progress)
    return Posterior(
        problem=problem,
        times=times,
        unknowns=linked_band(problem.links, mean, np.sqrt(np.vecdot(root, root))),
        curves=ahead.curves,
        outlines={index: _outline(run, index) for index in problem.walks},
        seen=ahead.seen,
        members=members,
        residuals=residuals,
        verdicts=verdicts,
        rough=[False] * len(verdicts),
        log_evidence=float(-misfit / 2 - np.log(log.spreads).sum() - record.log_jacobian),
        candidates=candidates_of(found),
        doubts=Doubts(
            still_moving=_still_moving(run),
            undetermined=_undetermined(problem, mean, progress),
            noise_unknown=noise_unknown(found),
            ambiguities=list(ambiguities(found)),
            too_few_members=unknowns.shape[1] <= _LEAST_MEMBERS_EACH * len(unknowns),
            collapsed=all(verdict.misfit > _COLLAPSED_MISFIT for verdict in verdicts),
            replaced=run.lost,
            limits=limits_of(found),
            forecast=ahead.loss,
        ),
        method="filter",
        stiff=run.stiff,
        members_lost=run.lost,
    )


def _running_band(run: EnsembleFilter, index: int) -> Floats:
    """A walk has no coefficients that later rows could mend, so its curve is the estimate of the moment."""
    system = run.problem.system
    band = log_normal_band if run.problem.curves[index].name in system.positive else normal_band
    return band(*run.log.running[:, len(system.observables) + index].T)


def _outline(run: EnsembleFilter, index: int) -> Outline:
    problem = run.problem
    trend = len(run.states) + len(run.unknowns) + run.walks.states[index].start
    row = trend if problem.curves[index].basis.terms else len(run.ensemble) + index
    return Outline(problem.record.times[run.kept_nodes], *run.log.history[:, row].T)


def _verdicts(columns: list[Floats]) -> list[Verdict]:
    """A filter's first innovations say more about the priors than about the fit."""
    skipped = [len(residuals) // 10 for residuals in columns]
    verdicts = judge([residuals[first:] for residuals, first in zip(columns, skipped, strict=True)])
    return [
        verdict if verdict.outlier is None else verdict._replace(outlier=verdict.outlier + first)
        for verdict, first in zip(verdicts, skipped, strict=True)
    ]


def _still_moving(run: EnsembleFilter) -> list[str]:
    history = run.log.history[:, len(run.states) : len(run.states) + len(run.unknowns)]
    earlier = history[3 * len(history) // 4]
    moving = np.abs(history[-1, :, 0] - earlier[:, 0]) > 4 * earlier[:, 1]
    return [name for name, moved in zip(run.problem.names, moving, strict=True) if moved]


def _undetermined(problem: Problem, mean: Floats, progress: Progress) -> list[str]:
    if len(problem.constants) + len(problem.curves) < 2:
        return []
    if problem.walks:
        fit = iterate(problem, mean, progress)
        return undetermined(problem, fit.mean, fit.information, fit.scaling) if fit else []
    regression = Sweeper(progress)(problem, mean)
    return undetermined(problem, mean, regression.gram[:-1, :-1], regression.forcing.scaling) if regression else []
