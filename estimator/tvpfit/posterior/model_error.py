"""The error of the model itself: measured in calibration runs, and added to the bands of later ones."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from tvpfit.arrays import Floats
from tvpfit.posterior.bands import widened
from tvpfit.posterior.posterior import Posterior
from tvpfit.spec.calibration import Calibration, Miss

# A run may pass what the calibration saw by this share of that range.
_LEEWAY = 0.15


def miss_of(run: str, band: Floats, logged: Floats) -> Miss:
    """`band` is the estimate with the logged curve withheld."""
    estimate, miss = band[0], band[0] - logged
    centre, spread = float(estimate.mean()), float(estimate.std())
    # A run that was held steady shows an offset, but no gain.
    gain = float((estimate - centre) @ miss / len(miss) / max(spread**2 + 10 * np.mean(band[1] ** 2), 1e-300))
    # Scatter that the band accounts for is noise, and no error of the model.
    scatter = float(np.sqrt(max((miss - gain * estimate).var() - np.median(band[1] ** 2), 0)))
    return Miss(run=run, centre=centre, spread=spread, offset=float(miss.mean()), gain=gain, scatter=scatter)


def error_sd(misses: list[Miss], estimate: Floats) -> Floats:
    """At each time. Offsets and gains are known from a few runs only, so they make a Student's t."""
    lines = np.array([each.offset + each.gain * (estimate - each.centre) for each in misses])
    wider = stdtrit(max(len(misses), 2), 0.975) / ndtri(0.975)
    # A run that was left out is missed by the error of the constants too, which a band has already.
    lines *= np.sqrt(max(len(misses) - 1, 1) / len(misses))
    # Errors of timing and shape grow with the swings.
    swings = max(estimate.std() / max(max(each.spread for each in misses), 1e-300), 1.0)
    scatter = np.mean([each.scatter**2 for each in misses]) * min(swings, 10) ** 2
    return np.asarray(np.sqrt(wider**2 * (lines**2).mean(axis=0) + scatter))


def ranges_of(posterior: Posterior) -> dict[str, tuple[float, float]]:
    """Of the states, the inputs and the curves, in the record."""
    problem, count = posterior.problem, len(posterior.times.within(posterior.problem))
    series = {name: each.values for name, each in problem.record.inputs.items()}
    series |= {name: posterior.seen[0, :count, row] for row, name in enumerate(problem.system.states)}
    series |= {curve.name: band[0, :count] for curve, band in zip(problem.curves, posterior.curves, strict=True)}
    return {name: (float(values.min()), float(values.max())) for name, values in series.items() if len(values)}


def with_model_error(posterior: Posterior, calibration: Calibration) -> Posterior:
    curves, errors, problem = list(posterior.curves), {}, posterior.problem
    for index, curve in enumerate(problem.curves):
        if misses := calibration.misses.get(curve.name):
            errors[index] = error_sd(misses, curves[index][0])
            curves[index] = widened(curves[index], errors[index], curve.name in problem.system.positive)
    outside = [
        name
        for name, (low, high) in ranges_of(posterior).items()
        if (seen := calibration.seen.get(name))
        and max(seen.low - low, high - seen.high) > _LEEWAY * (seen.high - seen.low) + 1e-9 * abs(seen.high)
    ]
    thin = (
        bool(problem.curves) and min((len(calibration.misses.get(c.name, [])) for c in problem.curves), default=0) < 2
    )
    doubts = replace(posterior.doubts, outside_calibration=outside, thin_calibration=thin)
    return replace(posterior, curves=curves, model_errors=errors, doubts=doubts)
