"""The warnings of a result. Each says what was seen and what to try."""

import json
from collections.abc import Iterable, Iterator

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.noise.artefacts import clipped_at, wraps_at
from tvpfit.posterior.identify import unreached
from tvpfit.posterior.summary import Loss, Summary
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.report import remedies
from tvpfit.report.misfit import misfit_warnings
from tvpfit.report.wording import listed
from tvpfit.spec.warnings import Remedy, ResultWarning, warning

_MOST_LISTED = 10
# A curve is unresolved if over this share of its variance is new at each row. With fewer degrees of freedom than the
# second figure, that may be chance or one jump.
_MOSTLY = 0.5
_MANY_DEGREES = 30
# An average over this many rows leaves about a third of what is new at each.
_ROWS_AVERAGED = 10


def _shown(names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_hidden(name)]


def warnings_of(summary: Summary) -> list[ResultWarning]:
    unscaled = summary.hypothesis.run.unscaled
    found = [
        *_sensor_faults(summary),
        *_wild_readings(summary),
        *misfit_warnings(summary),
        *_limited(summary),
        *_not_converged(summary),
        *_not_identifiable(summary),
    ]
    if unscaled and any(each.reason != "outliers" for each in found):
        found.append(
            warning(
                "no_scale",
                f"The data set no scale for {listed(unscaled)}. "
                "Give 'range' for a varying parameter, and 'initial' for a state.",
                remedies.look_at("Say how large {} is", summary.hypothesis.run, unscaled[0]),
            )
        )
    return [*found, *_members(summary), *_ambiguous_periods(summary)]


def _wild_readings(summary: Summary) -> Iterator[ResultWarning]:
    record = summary.hypothesis.record
    for name, verdict in zip(record.columns, summary.verdicts, strict=True):
        if verdict.outlier is not None:
            time, value = (part[verdict.outlier] for part in record.columns[name])
            yield warning(
                "wild_reading",
                f"The value {value:.6g} of '{name}' at t = {record.origin + time:.10g} lies far from the fit, "
                "and pulls it. If it is a faulty reading, make it null; if not, the model misses something there.",
                remedies.change_noise("Set wild readings of {} aside", summary.hypothesis.run, name, outliers=True),
            )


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
                remedies.change_noise("Those readings of {} are real: keep them", hypothesis.run, name, outliers=False),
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
                remedies.change_noise("Treat that as a limit of {}", hypothesis.run, name, limits=ends),
            )
        # A jump that the equations make by themselves is real.
        unexplained = hypothesis.curves or hypothesis.needs_kalman_filter or verdict.poor
        if unexplained and not len(hypothesis.run.changes) and (turn := wraps_at(series.values)):
            yield warning(
                "wrapped",
                f"'{name}' jumps by {turn:.6g}, as an angle does after a full turn, and the fit took that for real. "
                f'If it is one, give its noise "wrap": {turn:.16g}.',
                remedies.change_noise("Treat {} as an angle", hypothesis.run, name, wrap=turn),
            )


def bound_warnings(summary: Summary) -> Iterator[ResultWarning]:
    if names := summary.doubts.past_bounds:
        yield warning(
            "past_bounds",
            f"The data ask for {listed(names)} well outside its bounds, so the curve as shown does not explain them. "
            "Check the bounds, the constants and the equations.",
            remedies.change_curves("Drop the bounds of {}", names, bounds=None),
        )


def _limited(summary: Summary) -> Iterator[ResultWarning]:
    for name, limits in summary.doubts.limits.items():
        yield warning(
            "too_many_terms",
            f"'{name}' has more detail than {limits[0]} can follow, which is the most for a record of this length. "
            'Ask for "basis": "walk", which has no such limit.',
            remedies.reshape("Let {} be rough", [name], basis="walk"),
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
            f"{listed(names[:5])} still moved by many sds over the last quarter of the record. "
            "Turn 'filter.refine' on, or use more terms or members.",
            remedies.use_whole_record(),
        )


def _not_identifiable(summary: Summary) -> Iterator[ResultWarning]:
    run = summary.hypothesis.run
    if lost := [name for name in _shown(unreached(summary.hypothesis)) if name not in summary.doubts.shared]:
        yield warning(
            "unobserved",
            f"No observed column depends on {listed(lost)}, so the result only repeats the prior or 'range'. "
            "Observe a state that is affected.",
        )
    if names := [name for name in _shown(summary.doubts.undetermined) if name not in lost]:
        constants = [name for name in names if name in run.constants]
        beside_a_curve = constants and any(name in run.request.varying for name in names)
        yield warning(
            "confounded",
            f"The data {'cannot tell apart' if len(names) > 1 else 'do not determine'} {listed(names)}: the estimate "
            "rests on the priors. Fix one of the unknowns as a number, give a 'range' that you trust, or observe "
            "another state.",
            remedies.calibrate(run) if beside_a_curve else None,
            remedies.look_at("Give {} a value", run, (constants or names)[0]),
        )
    if names := [name for name in summary.doubts.priors_kept if name not in lost]:
        with_curves = [*names, *_shown(summary.hypothesis.system.curves)]
        yield warning(
            "priors_kept",
            f"The data cannot tell apart {listed(with_curves)}, as a curve of free "
            "shape can make up for a constant. Each constant keeps the prior that you gave it, and its doubt is added "
            "to the bands. To learn it, calibrate on a run in which the curve was recorded.",
            remedies.calibrate(run),
        )
    for name in _shown(_unresolved(summary)):
        resolution = float(f"{_ROWS_AVERAGED * run.record.spacing:.2g}")
        yield warning(
            "unresolved",
            f"'{name}' is mostly variation from row to row, which may as well be noise or an error of the model. "
            "Give it a 'resolution': the time over which you want its average.",
            remedies.change_curves(f"Average {{}} over a time of {resolution:g}", [name], resolution=resolution),
        )
    if names := summary.doubts.noise_unknown:
        yield warning(
            "noise_unknown",
            f"Too few rows are left over to tell the noise of {listed(names)} from the curve, so the bands are a "
            "guess. Give 'noise.observation', or more rows.",
            Remedy(words=f"Give the noise of {names[0]}", field=f"noise.observation.{names[0]}"),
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
    advice = (
        f"so its spread understates the error. Use {max(10 * unknowns, 2 * members)} 'filter.members', "
        "or leave 'filter' at its defaults."
    )
    if doubts.too_few_members:
        yield warning(
            "too_few_members",
            f"{members} members are too few for {unknowns} unknowns, {advice}",
            remedies.use_default_filter(),
        )
    elif doubts.collapsed:
        yield warning(
            "collapsed",
            f"The ensemble has shrunk around an answer that misses the data, {advice}",
            remedies.use_default_filter(),
        )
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
            yield warning(
                "rival_periods",
                f"{trouble}. Narrow 'period', or record for longer.",
                remedies.look_at("Give the period of {}", summary.hypothesis.run, name),
            )
        else:
            yield warning(
                "no_period",
                f"The data show no clear period in '{name}'. Leave 'period' out, or record for longer.",
                remedies.reshape("Drop the period of {}", [name]),
            )


def calibration_warnings(summary: Summary) -> Iterator[ResultWarning]:
    if summary.doubts.thin_calibration:
        yield warning(
            "thin_calibration",
            "Fewer than two calibration runs recorded a curve, so how much runs differ is unknown, and the bands may "
            "be too narrow. Calibrate with three runs or more, made on different days.",
            remedies.calibrate(summary.hypothesis.run),
        )
    if names := summary.doubts.outside_calibration:
        yield warning(
            "outside_calibration",
            f"The range of {listed(names[:5])} goes past what the calibration saw, where the model may be further "
            "off than the bands allow. Add a calibration run that covers it.",
            remedies.calibrate(summary.hypothesis.run),
        )


def lost_in_forecast(loss: Loss | None) -> Iterator[ResultWarning]:
    if loss:
        yield warning(
            "forecast_blew_up",
            f"{loss.lost} of {loss.members} members blew up in the run to t = {loss.until:.6g}, and the bands "
            "describe only the others. Predict less far, or check that the model is stable there.",
        )


def extrapolation(hypothesis: Hypothesis, values: Floats, times: Floats, remedy: Remedy) -> list[ResultWarning]:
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
        parts.append(f"the data say nothing of {listed(unknown)}, and the bands may not show that")
    if hypothesis.system.inputs:
        parts.append(f"{listed(_shown(hypothesis.system.inputs))} is held at its last value")
    if not parts:
        return []
    advice = "Stay within the record, give a 'period', or add rows that hold only the inputs."
    return [warning("outside_record", f"Outside the record {'; '.join(parts)}. {advice}", remedy)]
