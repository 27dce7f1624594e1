"""The warnings of a result. Each says what was seen and what to try."""

import json
from collections.abc import Iterable, Iterator

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.noise.artefacts import clipped_at, wraps_at
from tvpfit.noise.kind import LONGEST_MEMORY
from tvpfit.posterior.identify import unreached
from tvpfit.posterior.summary import Loss, Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.report.noise import noise_found
from tvpfit.spec.warnings import ResultWarning, warning

# Added process noise above this share of the states' spread, in each row, could hide a wrong model.
_MUCH_ADDED = 0.025
# A calibration run is fitted badly if its residuals are this many times its noise.
_BADLY_FITTED = 5.0
_MOST_LISTED = 10
# A curve is unresolved if over this share of its variance is new at each row. With fewer degrees of freedom than the
# second figure, that may be chance or one jump.
_MOSTLY = 0.5
_MANY_DEGREES = 30


def _listed(names: list[str]) -> str:
    quoted = [f"'{name}'" for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def _shown(names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_hidden(name)]


def warnings_of(summary: Summary) -> list[ResultWarning]:
    unscaled = summary.hypothesis.run.unscaled
    held = [name for name, spec in summary.hypothesis.run.request.varying.items() if spec.limits_form]
    found = [
        *_sensor_faults(summary),
        *_wild_readings(summary),
        *(_missed_in_calibration(summary) if summary.hypothesis.run.is_calibration_run else _poor_fit(summary, held)),
        *_limited(summary),
        *_not_converged(summary),
        *_not_identifiable(summary),
    ]
    if unscaled and any(each.reason != "outliers" for each in found):
        found.append(
            warning(
                "no_scale",
                f"The data set no scale for {_listed(unscaled)}. "
                "Give 'range' for a varying parameter, and 'initial' for a state.",
            )
        )
    return [*found, *_members(summary), *_ambiguous_periods(summary)]


def _mend_the_fit(summary: Summary, held: list[str]) -> str:
    """Process noise is advised only where there is no curve: beside one that is too stiff, it takes the signal."""
    if held:
        return f"The form given for {_listed(held)} may be too stiff: try {{}} in its place. Or check"
    if not summary.hypothesis.run.request.varying:
        return (
            "If something changes with time, move it to 'varying'; if the system is random, set 'noise.process'. Check"
        )
    return "Check"


def _wild_readings(summary: Summary) -> Iterator[ResultWarning]:
    record = summary.hypothesis.record
    for name, verdict in zip(record.columns, summary.verdicts, strict=True):
        if verdict.outlier is not None:
            time, value = (part[verdict.outlier] for part in record.columns[name])
            yield warning(
                "wild_reading",
                f"The value {value:.6g} of '{name}' at t = {record.origin + time:.10g} lies far from the fit, "
                "and pulls it. If it is a faulty reading, make it null; if not, the model misses something there.",
            )


def _poor_fit(summary: Summary, held: list[str]) -> Iterator[ResultWarning]:
    record = summary.hypothesis.record
    noise = summary.hypothesis.noise
    for index, (name, verdict) in enumerate(zip(record.columns, summary.verdicts, strict=True)):
        drift = noise.drift_sd[index]
        # The error of rounding is larger between two steps than on one, which is no fault.
        if verdict.uneven and not verdict.drifts and "rounded" not in noise_found(summary.hypothesis, index):
            yield warning(
                "uneven_noise",
                f"The noise of '{name}' is larger at some times than at others, so the bands are too narrow there. "
                'If it grows with the value, give it "relative": "auto", alone or beside "sd": "auto".',
            )
        if verdict.drifts or drift:
            seen = []
            if verdict.too_large:
                seen.append(f"{float(f'{verdict.misfit:.2g}'):g} times the size of the noise")
            if verdict.correlated or not seen:
                from_row_to_row = f" ({verdict.autocorrelation:.2f} from row to row)" * (verdict.autocorrelation > 0.1)
                seen.append(f"correlated in time{from_row_to_row}")
            allowed = "The bands allow for that, but not for a bias" if drift else "The bands may be too narrow"
            yield warning(
                "large_residuals" if verdict.too_large and not verdict.correlated else "correlated_residuals",
                f"The residuals of '{name}' are {' and '.join(seen)}: the model does not explain the data. {allowed}. "
                f"{_mend_the_fit(summary, held)} the equations and any stated noise, "
                "and give doubtful constants a prior.",
            )
        elif _outlasts_a_sensor(summary.hypothesis, index):
            yield warning(
                "correlated_residuals",
                f"'{name}' has an error that lasts for {LONGEST_MEMORY} rows or more, which is long for a sensor: the "
                "model may not explain the data. The bands allow for that error, but not for a bias. "
                f"{_mend_the_fit(summary, held)} the equations, and give doubtful constants a prior.",
            )
    if noise.added > _MUCH_ADDED:
        yield warning(
            "added_noise",
            f"The model follows the data only with process noise of {noise.added:.0%} of the states' spread in each "
            f"row, which was added (see 'noise'). {_mend_the_fit(summary, held)} the equations.",
        )


def _outlasts_a_sensor(hypothesis: Hypothesis, index: int) -> bool:
    noise = hypothesis.noise
    kind = noise.kinds[index]
    if not kind.is_correlated or kind.window:
        return False
    series = list(hypothesis.record.columns.values())[index]
    return bool(noise.correlation_time[index] > 0.99 * LONGEST_MEMORY * series.spacing)


def _sensor_faults(summary: Summary) -> Iterator[ResultWarning]:
    hypothesis = summary.hypothesis
    record = hypothesis.record
    for (name, series), how, verdict in zip(record.columns.items(), record.measurements, summary.verdicts, strict=True):
        if name in record.aside:
            _, times, values = record.aside[name]
            cells = ", ".join(
                f"{v:.6g} at t = {record.origin + t:.10g}" for t, v in zip(times[:_MOST_LISTED], values, strict=False)
            )
            yield warning(
                "outliers",
                f"Set aside as wild in '{name}' ({len(times)}): {cells}{', …' * (len(times) > _MOST_LISTED)}. "
                'If they are real, give its noise "outliers": false.',
            )
        if how.counts or how.wrap or how.cumulative:
            continue
        ends = {key: end for key, end in clipped_at(series.values).items() if getattr(how.limits, key, None) != end}
        if ends:
            yield warning(
                "clipped",
                f"'{name}' runs into {' and '.join(f'{end:.10g}' for end in ends.values())} and stays exactly "
                "there, as at the end of a sensor's range. If so, the curve there is wrong: "
                f'give its noise "limits": {json.dumps(ends)}.',
            )
        # A jump that the equations make by themselves is real.
        unexplained = hypothesis.curves or hypothesis.needs_kalman_filter or verdict.poor
        if unexplained and not len(hypothesis.run.changes) and (turn := wraps_at(series.values)):
            yield warning(
                "wrapped",
                f"'{name}' jumps by {turn:.6g}, as an angle does after a full turn, and the fit took that for real. "
                f'If it is one, give its noise "wrap": {turn:.16g}.',
            )


def bound_warnings(summary: Summary) -> Iterator[ResultWarning]:
    if names := summary.doubts.past_bounds:
        yield warning(
            "past_bounds",
            f"The data ask for {_listed(names)} well outside its bounds, so the curve as shown does not explain them. "
            "Check the bounds, the constants and the equations.",
        )


def _limited(summary: Summary) -> Iterator[ResultWarning]:
    for name, limits in summary.doubts.limits.items():
        yield warning(
            "too_many_terms",
            f"'{name}' has more detail than {limits[0]} can follow, which is the most for a record of this length. "
            'Ask for "basis": "walk", which has no such limit.',
        )


def _not_converged(summary: Summary) -> Iterator[ResultWarning]:
    if summary.doubts.stopped_short:
        yield warning(
            "stopped_short",
            "Refinement stopped short of an optimum, so the bands are rough. Check the equations, and narrow 'range', "
            "'initial' and the priors of constants.",
        )
    if names := summary.doubts.still_moving:
        yield warning(
            "still_moving",
            f"{_listed(names[:5])} still moved by many sds over the last quarter of the record. "
            "Turn 'filter.refine' on, or use more terms or members.",
        )


def _not_identifiable(summary: Summary) -> Iterator[ResultWarning]:
    if lost := [name for name in _shown(unreached(summary.hypothesis)) if name not in summary.doubts.shared]:
        yield warning(
            "unobserved",
            f"No observed column depends on {_listed(lost)}, so the result only repeats the prior or 'range'. "
            "Observe a state that is affected.",
        )
    if names := [name for name in _shown(summary.doubts.undetermined) if name not in lost]:
        yield warning(
            "confounded",
            f"The data {'cannot tell apart' if len(names) > 1 else 'do not determine'} {_listed(names)}: the estimate "
            "rests on the priors. Fix one of the unknowns as a number, give a 'range' that you trust, or observe "
            "another state.",
        )
    if names := [name for name in summary.doubts.priors_kept if name not in lost]:
        with_curves = [*names, *_shown(summary.hypothesis.system.curves)]
        yield warning(
            "priors_kept",
            f"The data cannot tell apart {_listed(with_curves)}, as a curve of free "
            "shape can make up for a constant. Each constant keeps the prior that you gave it, and its doubt is added "
            "to the bands. To learn it, calibrate on a run in which the curve was logged.",
        )
    for name in _shown(_unresolved(summary)):
        yield warning(
            "unresolved",
            f"'{name}' is mostly variation from row to row, which may as well be noise or an error of the model. "
            "Give it a 'resolution': the time over which you want its average.",
        )
    if names := summary.doubts.noise_unknown:
        yield warning(
            "noise_unknown",
            f"Too few rows are left over to tell the noise of {_listed(names)} from the curve, so the bands are a "
            "guess. Give 'noise.observation', or more rows.",
        )


def _unresolved(summary: Summary) -> Iterator[str]:
    """Half the mean square difference of neighbours is the variance of what does not carry over to the next row."""
    hypothesis = summary.hypothesis
    for index, outline in summary.outlines.items():
        name = hypothesis.system.curves[index]
        if outline.freedom > _MANY_DEGREES and not hypothesis.run.settings.varying[name].resolution:
            values = np.interp(hypothesis.record.times, outline.times, outline.mean)
            if np.mean(np.diff(values) ** 2) / 2 > _MOSTLY * values.var():
                yield name


def _members(summary: Summary) -> Iterator[ResultWarning]:
    doubts = summary.doubts
    unknowns = summary.hypothesis.unknowns.count
    members = sum(each.size for each in summary.draws)
    remedy = (
        f"so its spread understates the error. Use {max(10 * unknowns, 2 * members)} 'filter.members', "
        "or leave 'filter' at its defaults."
    )
    if doubts.too_few_members:
        yield warning("too_few_members", f"{members} members are too few for {unknowns} unknowns, {remedy}")
    elif doubts.collapsed:
        yield warning("collapsed", f"The ensemble has shrunk around an answer that misses the data, {remedy}")
    if doubts.replaced:
        yield warning(
            "replaced",
            f"Members of the filter blew up {doubts.replaced} time(s) and were replaced by copies of others. Narrow "
            "'range', 'initial' or the priors of constants, or declare names in 'model.positive'.",
        )


def _ambiguous_periods(summary: Summary) -> Iterator[ResultWarning]:
    for name, period, rivals in summary.doubts.ambiguities:
        if rivals:
            others = " or ".join(f"{other:.5g}" for other in rivals[:3])
            trouble = f"For '{name}', a period of {others} fits about as well as {period:.5g}"
            yield warning("rival_periods", f"{trouble}. Narrow 'period', or record for longer.")
        else:
            yield warning(
                "no_period", f"The data show no clear period in '{name}'. Leave 'period' out, or record for longer."
            )


def calibration_warnings(summary: Summary) -> Iterator[ResultWarning]:
    if summary.doubts.thin_calibration:
        yield warning(
            "thin_calibration",
            "Fewer than two calibration runs logged a curve, so how much runs differ is unknown, and the bands may be "
            "too narrow. Calibrate with three runs or more, made on different days.",
        )
    if names := summary.doubts.outside_calibration:
        yield warning(
            "outside_calibration",
            f"The range of {_listed(names[:5])} goes past what the calibration saw, where the model may be further "
            "off than the bands allow. Add a calibration run that covers it.",
        )


def _missed_in_calibration(summary: Summary) -> Iterator[ResultWarning]:
    """Of a run in which a curve was logged. Any real one has correlated residuals, so only their size is told."""
    hypothesis = summary.hypothesis
    for index, (name, verdict) in enumerate(zip(hypothesis.record.columns, summary.verdicts, strict=True)):
        if verdict.misfit > _BADLY_FITTED:
            size = ""
            if index not in hypothesis.record.special and not hypothesis.record.cells.relative[index]:
                size = f" by {verdict.misfit * hypothesis.noise.sd[index]:.2g} on average, which is"
            yield warning(
                "large_residuals",
                f"The calibrated model misses '{name}'{size or ' by'} {verdict.misfit:.0f} times its noise. "
                "Later bands allow for such misses. Check this run's log and its own constants, or else the equations.",
            )


def lost_in_forecast(loss: Loss | None) -> Iterator[ResultWarning]:
    if loss:
        yield warning(
            "forecast_blew_up",
            f"{loss.lost} of {loss.members} members blew up in the run to t = {loss.until:.6g}, and the bands "
            "describe only the others. Predict less far, or check that the model is stable there.",
        )


def extrapolation(hypothesis: Hypothesis, values: Floats, times: Floats) -> list[ResultWarning]:
    """`times` are sorted, since the origin. A curve that was seen for a whole period is known beyond the record too."""
    span = hypothesis.record.span
    if times[0] >= 0 and times[-1] <= span:
        return []
    unknown = []
    for index, curve in enumerate(hypothesis.curves):
        basis = curve.basis
        repeats = False
        if isinstance(basis, Fourier) and basis.periodic:
            repeats = (basis.period or values[hypothesis.unknowns.shape(index)][0]) <= span
        if index in hypothesis.processes or not repeats:
            unknown.append(curve.name)
    parts = []
    if unknown := _shown(unknown):
        parts.append(f"the data say nothing of {_listed(unknown)}, and the bands may not show that")
    if hypothesis.system.inputs:
        parts.append(f"{_listed(_shown(hypothesis.system.inputs))} is held at its last value")
    if not parts:
        return []
    remedy = "Stay within the record, give a 'period', or add rows that hold only the inputs."
    return [warning("outside_record", f"Outside the record {'; '.join(parts)}. {remedy}")]
