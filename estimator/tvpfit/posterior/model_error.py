"""The error of the model itself: measured in calibration runs, and added to the bands of later ones."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from tvpfit.arrays import Floats
from tvpfit.posterior.bands import widened
from tvpfit.posterior.summary import Summary
from tvpfit.problem.implied import is_hidden
from tvpfit.spec.calibration import Calibration, Miss

# A run may pass what the calibration saw by this share of that range.
_LEEWAY = 0.15
# A gain is measured only where the estimate's variance is this many times that of its band.
_CLEAR_SWINGS = 10
# The scatter grows with a run's swings, but by this factor at most.
_MOST_GROWTH = 10
_MOST_CYCLES = 10


def miss_of(run: str, band: Floats, logged: Floats) -> Miss:
    """`band` is the estimate with the logged curve withheld. The miss is regressed on that estimate."""
    estimate = band[0]
    miss = estimate - logged
    centre = float(estimate.mean())
    spread = float(estimate.std())
    variance = max(spread**2 + _CLEAR_SWINGS * np.mean(band[1] ** 2), 1e-300)
    gain = float((estimate - centre) @ miss / len(miss) / variance)
    # A run that was held steady shows an offset, but no gain. Swings count as far as the log has them too.
    gain *= float(np.nan_to_num(np.corrcoef(estimate, logged)[0, 1])) ** 2
    # Scatter that the band accounts for is noise, and no error of the model.
    scatter = math.sqrt(max((miss - gain * estimate).var() - np.median(band[1] ** 2), 0))
    return Miss(run=run, centre=centre, spread=spread, offset=float(miss.mean()), gain=gain, scatter=scatter)


def error_sd(misses: list[Miss], estimate: Floats) -> Floats:
    """At each time."""
    return np.asarray(np.sqrt((_lines(misses, estimate) ** 2).sum(axis=0) + _scatter(misses, estimate) ** 2))


def drawn_errors(misses: list[Miss], curves: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
    """Errors of that sd for whole curves, with the members on the last axis. `shares` are their times over the span.

    Nothing says how long the scatter lasts, only that it has no mean. It is drawn as a wave of a few whole cycles.
    """
    members = curves.shape[-1]
    estimate = curves.mean(axis=-1)
    of_lines = np.tensordot(_lines(misses, estimate), rng.standard_normal((len(misses), members)), (0, 0))
    phases = 2 * np.pi * (shares[..., None] * rng.integers(1, _MOST_CYCLES + 1, members) + rng.random(members))
    return np.asarray(of_lines + math.sqrt(2) * _scatter(misses, estimate) * np.cos(phases))


def _lines(misses: list[Miss], estimate: Floats) -> Floats:
    """By run, as a factor of the error's covariance. A few offsets and gains make a Student's t."""
    lines = np.array([each.offset + each.gain * (estimate - each.centre) for each in misses])
    # A run that was left out is missed by the error of the constants too, which a band has already.
    lines *= np.sqrt(max(len(misses) - 1, 1) / len(misses))
    wider = stdtrit(max(len(misses), 2), 0.975) / ndtri(0.975)
    return np.asarray(wider * lines / math.sqrt(len(misses)))


def _scatter(misses: list[Miss], estimate: Floats) -> float:
    """Errors of timing and shape grow with the swings."""
    growth = np.clip(estimate.std() / max(*(each.spread for each in misses), 1e-300), 1, _MOST_GROWTH)
    return float(growth * np.sqrt(np.mean([each.scatter**2 for each in misses])))


def ranges_of(summary: Summary) -> dict[str, tuple[float, float]]:
    """Of the inputs, the states and the curves, in the record."""
    run = summary.hypothesis.run
    count = len(summary.times.within)
    series = {name: each.values for name, each in run.record.inputs.items()}
    series |= {name: summary.seen[0, :count, row] for row, name in enumerate(run.system.states)}
    series |= {name: band[0, :count] for name, band in zip(run.system.curves, summary.curves, strict=True)}
    shown = {name: values for name, values in series.items() if not is_hidden(name)}
    return {name: (float(values.min()), float(values.max())) for name, values in shown.items() if len(values)}


def with_model_error(summary: Summary, calibration: Calibration) -> Summary:
    system = summary.hypothesis.system
    curves = list(summary.curves)
    errors = {}
    for index, name in enumerate(system.curves):
        if misses := calibration.misses.get(name):
            errors[index] = error_sd(misses, curves[index][0])
            low, high = summary.hypothesis.run.bounds.get(name, (-math.inf, math.inf))
            if name in system.positive:
                low = max(low, 0.0)
            curves[index] = widened(curves[index], errors[index], low, high)

    outside = []
    for name, (low, high) in ranges_of(summary).items():
        if seen := calibration.seen.get(name):
            leeway = _LEEWAY * (seen.high - seen.low) + 1e-9 * abs(seen.high)
            if low < seen.low - leeway or high > seen.high + leeway:
                outside.append(name)
    thin = any(len(calibration.misses.get(name, [])) < 2 for name in summary.hypothesis.run.request.varying)
    doubts = replace(summary.doubts, outside_calibration=outside, thin_calibration=thin)
    return replace(summary, curves=curves, model_errors=errors, doubts=doubts)
