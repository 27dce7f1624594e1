"""A run's result, and its predictions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tvpfit.posterior.forecast import Outlook
from tvpfit.posterior.members import Members
from tvpfit.posterior.summary import Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.problem import Run
from tvpfit.problem.record import Record
from tvpfit.problem.settings import Settings
from tvpfit.problem.times import Times
from tvpfit.report.bands import as_band, as_estimate, named_bands
from tvpfit.report.curves import describe_curve, sensitivity_of
from tvpfit.report.noise import noise_found, noise_notes, scatter_of
from tvpfit.report.remedies import calibrate, stay_within_record
from tvpfit.report.solutions import solution_warnings, solutions_of
from tvpfit.report.unsaid import unsaid_warnings
from tvpfit.report.warnings import bound_warnings, calibration_warnings, extrapolation, lost_in_forecast, warnings_of
from tvpfit.spec.experiment import Scenario
from tvpfit.spec.result import Cell, ColumnFit, Diagnostics, Prediction, Provenance, Result
from tvpfit.spec.warnings import Remedy, ResultWarning
from tvpfit.version import __version__


def prediction_of(
    heaviest: Members, times: Times, outlook: Outlook, scenario: Scenario
) -> tuple[Prediction, list[ResultWarning]]:
    hypothesis = heaviest.hypothesis
    states, undefined = named_bands(hypothesis, times, outlook.seen)
    curves = zip(hypothesis.system.curves, outlook.curves, strict=True)
    varying = {name: as_band(band[:, times.order]) for name, band in curves if not is_hidden(name)}
    values = hypothesis.unknowns.natural(heaviest.points.mean(axis=1))
    outside = extrapolation(hypothesis, values, times.local, Remedy(words="Predict less far", field="predictions"))
    grid = times.asked.tolist()
    prediction = Prediction(grid=grid, states=states, varying=varying, run=scenario.run, subject=scenario.subject)
    return prediction, [*lost_in_forecast(outlook.loss), *undefined, *outside]


def distinct(warnings: list[ResultWarning]) -> list[ResultWarning]:
    return list({warning.message: warning for warning in warnings}.values())


def result_of(summary: Summary, choices: Settings) -> Result:
    """Without the predictions."""
    hypothesis = summary.hypothesis
    run = hypothesis.run
    unknowns = summary.unknowns
    # The derivative form's members have the curves among their states.
    states, undefined = named_bands(summary.draws[0].hypothesis, summary.times, summary.seen)
    shown = [(index, name) for index, name in enumerate(run.system.curves) if not is_hidden(name)]
    return Result(
        label=run.request.label,
        advice=_advice(summary),
        notes=[*_notes(run), *noise_notes(hypothesis)],
        units=run.request.system.units,
        grid=summary.times.asked.tolist(),
        epoch=run.record.epoch,
        time_unit=run.request.time_unit,
        varying={name: describe_curve(summary, index) for index, name in shown},
        constants={name: as_estimate(unknowns[:, place]) for place, name in enumerate(run.constants, len(run.initial))},
        initial={name: as_estimate(unknowns[:, place]) for place, name in enumerate(run.initial)},
        states=states,
        typical=_typical(summary),
        predictions=[],
        solutions=solutions_of(summary),
        noise=choices.noise,
        diagnostics=_diagnostics(summary),
        warnings=[
            *unsaid_warnings(summary),
            *warnings_of(summary),
            *solution_warnings(summary),
            *calibration_warnings(summary),
            *bound_warnings(summary),
            *lost_in_forecast(summary.doubts.forecast),
            *undefined,
            *extrapolation(hypothesis, unknowns[0], summary.times.local, stay_within_record()),
        ],
        provenance=Provenance(
            version=__version__,
            seed=choices.seed,
            seconds=0,
            method=summary.method,
            solver="implicit" if summary.stiff else "explicit",
            choices=_to_send_back(choices, hypothesis),
            posterior=_kind_of_posterior(summary),
            effective_sample_size=summary.effective_size,
        ),
    )


def _typical(summary: Summary) -> dict[str, list[float]]:
    """A column in which the typical subject has no value at some time is left out."""
    if summary.typical is None:
        return {}
    observables = summary.hypothesis.system.observables
    columns = {name: summary.typical[:, observables.index(name)] for name in summary.hypothesis.record.columns}
    columns |= {summary.hypothesis.curves[index].name: band[0] for index, band in summary.common_curves.items()}
    return {name: values[summary.times.order].tolist() for name, values in columns.items() if np.isfinite(values).all()}


def _advice(summary: Summary) -> list[Remedy]:
    rests_on_numbers = any(each.on_fixed for each in summary.dependence or [])
    remedy = calibrate(summary.hypothesis.run)
    return [remedy] if remedy and rests_on_numbers and not summary.model_errors else []


def _to_send_back(choices: Settings, hypothesis: Hypothesis) -> dict[str, Any]:
    """No key states a kind of noise that was found. Such a column's noise stays as it was given, to be found again."""
    document = choices.document()
    document["varying"] = {name: document["varying"][name] for name in hypothesis.run.request.varying}
    given = hypothesis.run.request.noise.model_dump(exclude_none=True)["observation"]
    for index, name in enumerate(hypothesis.record.columns):
        if noise_found(hypothesis, index):
            document["noise"]["observation"][name] = given.get(name, "auto")
    return document


def _kind_of_posterior(summary: Summary) -> str | None:
    if summary.method == "filter":
        return None
    return "sampled" if summary.effective_size else "normal"


def _outliers(record: Record, name: str) -> list[Cell]:
    if name not in record.aside:
        return []
    _, times, values = record.aside[name]
    return [Cell(t=record.origin + time, value=value) for time, value in zip(times, values, strict=True)]


def _notes(run: Run) -> Iterator[str]:
    exact = {state for state in run.system.states if state in run.known or state in run.start.expressions}
    if run.request.start is None and run.record.origin and exact - run.system.counters:
        when = f"at the earliest row, t = {run.record.origin:.10g}"
        yield f"The given initial states are taken to hold {when}. If they held earlier, as at 0, give 'start'."
    for name in run.resting_on_zero:
        yield f"'{name}' rests on 0 at times, so it was fitted with that as a bound, and not in its logarithm."
    for name, spec in run.request.varying.items():
        if spec.mean is not None and name in run.system.positive:
            yield f"'{name}' is fitted in its logarithm, so its 'mean' is taken as the geometric mean."


def _diagnostics(summary: Summary) -> Diagnostics:
    record = summary.hypothesis.record
    noise = summary.hypothesis.noise
    residuals = {}
    for index, (name, verdict) in enumerate(zip(record.columns, summary.verdicts, strict=True)):
        residuals[name] = ColumnFit(
            count=len(record.columns[name].times),
            misfit=verdict.misfit,
            autocorrelation=verdict.autocorrelation,
            noise=list(noise_found(summary.hypothesis, index)),
            outliers=_outliers(record, name),
        )
        if noise.drift_sd[index]:
            residuals[name].drift_sd = float(noise.correlated_sd[index] / noise.sd[index])
            residuals[name].drift_time = float(noise.correlation_time[index])
    return Diagnostics(
        residuals=residuals,
        log_evidence=summary.log_evidence,
        candidates=summary.candidates,
        members_lost=summary.doubts.replaced,
        sensitivity=sensitivity_of(summary),
        suspects=summary.suspects,
        scatter=scatter_of(summary.hypothesis),
        log_likelihood=summary.modes[0].log_likelihood if summary.modes else None,
    )
