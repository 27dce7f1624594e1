"""The result, the history and the ensemble of a posterior."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.filter.ensemble_filter import EnsembleFilter
from tvpfit.posterior.bands import linked_band, log_normal_band
from tvpfit.posterior.bounded import bounded
from tvpfit.posterior.forecast import Outlook
from tvpfit.posterior.posterior import Members, Posterior
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.problem.record import Record
from tvpfit.problem.settings import Settings
from tvpfit.problem.walk_rows import WalkRows
from tvpfit.report.bands import as_band, as_estimate, named_bands
from tvpfit.report.curves import describe_curve, sensitivity_of
from tvpfit.report.solutions import solution_warnings, solutions_of
from tvpfit.report.warnings import bound_warnings, calibration_warnings, extrapolation, lost_in_forecast
from tvpfit.spec.request import Request
from tvpfit.spec.result import (
    Cell,
    ColumnFit,
    Diagnostics,
    Ensemble,
    History,
    Prediction,
    Provenance,
    Residuals,
    Result,
)
from tvpfit.spec.warnings import ResultWarning
from tvpfit.version import __version__

_MOST_RESIDUALS = 5_000


def prediction_of(members: Members, outlook: Outlook, run: str | None) -> tuple[Prediction, list[ResultWarning]]:
    problem, (times, seen, curves, loss) = members.problem, outlook
    states, undefined = named_bands(problem, times, seen)
    varying = {curve.name: as_band(band[:, times.order]) for curve, band in zip(problem.curves, curves, strict=True)}
    outside = extrapolation(problem, natural(problem.links, members.unknowns.mean(axis=1)), [times.local])
    prediction = Prediction(grid=times.asked.tolist(), states=states, varying=varying, run=run)
    return prediction, [*lost_in_forecast(loss), *undefined, *outside]


def distinct(warnings: list[ResultWarning]) -> list[ResultWarning]:
    return list({warning.message: warning for warning in warnings}.values())


def result_of(request: Request, posterior: Posterior, choices: Settings, warnings: list[ResultWarning]) -> Result:
    """Without the predictions."""
    posterior = bounded(posterior)
    problem, times, unknowns, first = (
        posterior.problem,
        posterior.times,
        posterior.unknowns,
        len(posterior.problem.initial),
    )
    states, undefined = named_bands(posterior.members.problem, times, posterior.seen)
    lost = lost_in_forecast(posterior.doubts.forecast)
    return Result(
        label=request.label,
        notes=_notes(request, problem),
        units=request.system.units,
        grid=times.asked.tolist(),
        epoch=problem.record.epoch,
        time_unit=request.time_unit,
        varying={curve.name: describe_curve(posterior, index) for index, curve in enumerate(problem.curves)},
        constants={name: as_estimate(unknowns[:, first + index]) for index, name in enumerate(problem.constants)},
        initial={name: as_estimate(unknowns[:, index]) for index, name in enumerate(problem.initial)},
        states=states,
        predictions=[],
        solutions=solutions_of(posterior),
        noise=choices.noise,
        diagnostics=_diagnostics(posterior),
        warnings=[
            *warnings,
            *solution_warnings(posterior),
            *calibration_warnings(posterior),
            *bound_warnings(posterior),
            *lost,
            *undefined,
            *extrapolation(problem, unknowns[0], [times.local]),
        ],
        provenance=Provenance(
            version=__version__,
            seed=choices.seed,
            seconds=0,
            method=posterior.method,
            solver="implicit" if posterior.stiff else "explicit",
            choices=choices.document(),
            posterior="sampled" if posterior.effective else "normal" if posterior.modes else None,
            effective_sample_size=posterior.effective,
        ),
    )


def _outliers(record: Record, name: str) -> list[Cell]:
    if name not in record.aside:
        return []
    _, times, values = record.aside[name]
    return [Cell(t=record.origin + time, value=value) for time, value in zip(times, values, strict=True)]


def _notes(request: Request, problem: Problem) -> list[str]:
    exact = [state for state in problem.system.states if state in problem.known or state in problem.start.expressions]
    if request.start is not None or not problem.record.origin or not set(exact) - problem.system.counters:
        return []
    when = f"at the earliest row, t = {problem.record.origin:.10g}"
    return [f"The given initial states are taken to hold {when}. If they held earlier, as at 0, give 'start'."]


def _diagnostics(posterior: Posterior) -> Diagnostics:
    noise = posterior.problem.noise
    residuals = {
        name: ColumnFit(
            count=len(series.times),
            misfit=verdict.misfit,
            autocorrelation=verdict.autocorrelation,
            outliers=_outliers(posterior.problem.record, name),
            drift_sd=noise.drift[index] or None,
            drift_time=noise.memory[index] if noise.drift[index] else None,
        )
        for index, ((name, series), verdict) in enumerate(
            zip(posterior.problem.record.columns.items(), posterior.verdicts, strict=True)
        )
    }
    return Diagnostics(
        residuals=residuals,
        log_evidence=posterior.log_evidence,
        candidates=posterior.candidates,
        members_lost=posterior.members_lost,
        sensitivity=sensitivity_of(posterior),
        log_likelihood=posterior.modes[0].log_likelihood if posterior.modes else None,
    )


def _offsets(problem: Problem) -> Floats:
    """By unknown: change points are reported in the user's time, not since the origin."""
    offsets = np.zeros(len(problem.names))
    for index, curve in enumerate(problem.curves):
        if curve.basis.jumps:
            offsets[problem.shape(index)] = problem.record.origin
    return offsets


def history_of(posterior: Posterior, run: EnsembleFilter) -> History:
    record = posterior.problem.record
    problem, nodes = run.problem, run.kept_nodes[run.kept_nodes < run.nodes_done]
    count, logged = len(problem.system.states), problem.system.logged
    means, sds = run.log.history[: len(nodes)].transpose(2, 1, 0).copy()
    means[:count][logged], sds[:count][logged] = log_normal_band(means[:count][logged], sds[:count][logged])[:2]
    own = slice(count, count + len(problem.names))
    means[own], sds[own] = linked_band(problem.links, means[own], sds[own])[:2]
    means[own] += _offsets(problem)[:, None]
    rows = dict(zip(problem.system.states + problem.names, range(own.stop), strict=True))
    for index in problem.walks:
        row = rows[problem.curves[index].name] = len(run.ensemble) + index
        if problem.curves[index].name in problem.system.positive:
            means[row], sds[row] = log_normal_band(means[row], sds[row])[:2]
    residuals = {}
    for (name, series), standardised in zip(record.columns.items(), posterior.residuals, strict=True):
        kept = slice(None, None, -(-len(standardised) // _MOST_RESIDUALS))
        times, values = (record.origin + series.times[kept]).tolist(), series.values[kept].tolist()
        residuals[name] = Residuals(t=times, observed=values, standardised=standardised[kept].tolist())
    return History(
        t=(record.origin + record.times[nodes]).tolist(),
        mean={name: means[row].tolist() for name, row in rows.items()},
        sd={name: sds[row].tolist() for name, row in rows.items()},
        rows=record.rows,
        thinned=len(nodes) < len(record.times) or max(map(len, posterior.residuals)) > _MOST_RESIDUALS,
        residuals=residuals,
    )


def ensemble_of(members: Members) -> Ensemble:
    problem = members.problem
    values, curves, rows = natural(problem.links, members.unknowns), {}, WalkRows(problem)
    for index, states in rows.states.items():
        curve = problem.curves[index]
        last = curve.basis.values(problem.record.times[-1:], values[problem.places[index]])[0]
        last = last + members.walks[states.start - rows.parabolas]
        curves[curve.name] = np.exp(last) if curve.name in problem.system.positive else last
    sample = np.vstack([problem.natural_states(members.states), values + _offsets(problem)[:, None], *curves.values()])
    summary = Ensemble(
        t=problem.record.origin + problem.record.span,
        names=[*problem.system.states, *problem.names, *curves],
        members=[],
        mean=sample.mean(axis=1).tolist(),
        covariance=np.atleast_2d(np.cov(sample)).tolist(),
    )
    # Listing and checking millions of numbers in one call would stop all other threads. A finite mean vouches for them.
    return summary.model_copy(update={"members": [member.tolist() for member in sample.T]})
