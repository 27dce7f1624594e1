"""Warnings that the model does not explain the data. What cures that depends on what the request left open."""

from collections.abc import Iterator
from typing import NamedTuple

from tvpfit.noise.kind import LONGEST_MEMORY
from tvpfit.posterior.summary import Summary
from tvpfit.report import remedies
from tvpfit.report.noise import noise_found
from tvpfit.report.wording import listed
from tvpfit.spec.warnings import Remedy, ResultWarning, general_remedy, warning

# Added process noise above this share of the states' spread, in each row, could hide a wrong model.
_MUCH_ADDED = 0.025
# A calibration run is fitted badly if its residuals are this many times its noise.
_BADLY_FITTED = 5.0
# A suspect that is this far behind the best, in log evidence, is not offered.
_CLEAR_LEAD = 3.0
_MOST_SUSPECTS = 3


class _Advice(NamedTuple):
    text: str
    remedies: list[Remedy | None]


def misfit_warnings(summary: Summary) -> Iterator[ResultWarning]:
    if summary.hypothesis.run.is_calibration_run:
        return _missed_in_calibration(summary)
    return _poor_fit(summary)


def _stiff_curves(summary: Summary) -> list[str]:
    return [name for name, spec in summary.hypothesis.run.request.varying.items() if spec.limits_form]


def _advice(summary: Summary) -> _Advice:
    """A form that is too stiff is the likelier fault, so it comes before any suspect."""
    general = _general_advice(summary)
    if not summary.suspects:
        return general
    best = summary.suspects[0].log_bayes_factor
    names = [each.name for each in summary.suspects[:_MOST_SUSPECTS] if best - each.log_bayes_factor < _CLEAR_LEAD]
    text = f"The misfit would be explained if {' or '.join(map(repr, names))} varied with time."
    freed: list[Remedy | None] = [remedies.let_vary(summary.hypothesis.run, name) for name in names]
    if _stiff_curves(summary):
        return _Advice(f"{general.text} {text}", [general.remedies[0], *freed, *general.remedies[1:]])
    return _Advice(f"{text} {general.text}", freed + general.remedies)


def _general_advice(summary: Summary) -> _Advice:
    """Beside a curve, neither process noise nor ranges are advised: the first takes the signal, and the curve makes up
    for the constants, so that their estimates mislead."""
    run = summary.hypothesis.run
    check = general_remedy("correlated_residuals")
    if stiff := _stiff_curves(summary):
        text = f"The form given for {listed(stiff)} may be too stiff: try {{}} in its place. Or check the equations."
        return _Advice(text, [remedies.reshape("Let the data choose the shape of {}", stiff), check])
    if not run.request.varying:
        text = (
            "If something changes with time, move it to 'varying'; if the system is random, set 'noise.process'. "
            "Check the equations, and give doubtful constants a prior."
        )
        return _Advice(text, [remedies.estimate_constants(run), check])
    if summary.model_errors:
        text = "The curves' bands include what the calibration missed. If the rig has changed since, calibrate again."
        return _Advice(text, [remedies.calibrate(run), check])
    text = (
        f"A wrong constant or equation goes into the curve unseen, so calibrate on runs in which "
        f"{listed(list(run.request.varying))} was recorded. That finds the constants, and measures the model's error."
    )
    return _Advice(text, [remedies.calibrate(run), check])


def _calibration_covers_patterns(summary: Summary) -> bool:
    """With a free curve for each column, a pattern is left only in what is too quick for the model to follow. Any real
    sensor has one, and the misses of the calibration runs hold what it does to the curves."""
    return len(summary.model_errors) >= len(summary.hypothesis.record.columns) and not _stiff_curves(summary)


def _poor_fit(summary: Summary) -> Iterator[ResultWarning]:
    hypothesis = summary.hypothesis
    advice = _advice(summary)
    for index, (name, verdict) in enumerate(zip(hypothesis.record.columns, summary.verdicts, strict=True)):
        # The error of rounding is larger between two steps than on one, which is no fault.
        if verdict.uneven and not verdict.drifts and "rounded" not in noise_found(hypothesis, index):
            yield warning(
                "uneven_noise",
                f"The noise of '{name}' is larger at some times than at others, so the bands are too narrow there. "
                'If it grows with the value, give it "relative": "auto", alone or beside "sd": "auto".',
                remedies.let_noise_grow(hypothesis.run, name),
            )
        if _calibration_covers_patterns(summary) and not verdict.too_large:
            continue
        if verdict.drifts or hypothesis.noise.drift_sd[index]:
            yield _unexplained(summary, index, name, advice)
        elif name in hypothesis.outlasting:
            yield warning(
                "correlated_residuals",
                f"'{name}' has an error that lasts for {LONGEST_MEMORY} rows or more, which is long for a sensor: the "
                f"model may not explain the data. The bands allow for that error, but not for a bias. {advice.text}",
                *advice.remedies,
            )
    if hypothesis.noise.added > _MUCH_ADDED:
        yield warning(
            "added_noise",
            f"The model follows the data only with process noise of {hypothesis.noise.added:.0%} of the states' spread "
            f"in each row, which was added (see 'noise'). {advice.text}",
            *advice.remedies,
        )


def _unexplained(summary: Summary, index: int, name: str, advice: _Advice) -> ResultWarning:
    verdict = summary.verdicts[index]
    seen = []
    if verdict.too_large:
        seen.append(f"{float(f'{verdict.misfit:.2g}'):g} times the size of the noise")
    if verdict.correlated or not seen:
        from_row_to_row = f" ({verdict.autocorrelation:.2f} from row to row)" * (verdict.autocorrelation > 0.1)
        seen.append(f"correlated in time{from_row_to_row}")
    allowed = "The bands may be too narrow"
    if summary.hypothesis.noise.drift_sd[index]:
        allowed = "The bands allow for that, but not for a bias"
    told = f"The residuals of '{name}' are {' and '.join(seen)}: the model does not explain the data. {allowed}."
    if verdict.too_large and not verdict.correlated:
        estimated = remedies.estimate_noise(summary.hypothesis.run, name)
        return warning("large_residuals", f"{told} Check any stated noise. {advice.text}", estimated, *advice.remedies)
    return warning("correlated_residuals", f"{told} {advice.text}", *advice.remedies)


def _missed_in_calibration(summary: Summary) -> Iterator[ResultWarning]:
    """Of a run in which a curve was recorded. Any real one has correlated residuals, so only their size is told."""
    hypothesis = summary.hypothesis
    for index, (name, verdict) in enumerate(zip(hypothesis.record.columns, summary.verdicts, strict=True)):
        if verdict.misfit > _BADLY_FITTED:
            size = ""
            if index not in hypothesis.record.special and not hypothesis.record.cells.relative[index]:
                size = f" by {verdict.misfit * hypothesis.noise.sd[index]:.2g} on average, which is"
            yield warning(
                "large_residuals",
                f"The calibrated model misses '{name}'{size or ' by'} {verdict.misfit:.0f} times its noise. "
                "Later bands allow for such misses. Check this run's data and its own constants, or the equations.",
            )
