"""Bands as the result has them."""

import math

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import EstimationError
from tvpfit.problem.hypothesis import Hypothesis
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.times import Times
from tvpfit.spec.result import Band, Estimate
from tvpfit.spec.warnings import ResultWarning, warning


def as_band(band: Floats) -> Band:
    mean, sd, lower, upper = band.tolist()
    return Band(mean=mean, sd=sd, lower=lower, upper=upper)


def as_estimate(band: Floats) -> Estimate:
    mean, sd, lower, upper = band.tolist()
    return Estimate(mean=mean, sd=sd, lower=lower, upper=upper)


def named_bands(hypothesis: Hypothesis, times: Times, seen: Floats) -> tuple[dict[str, Band], list[ResultWarning]]:
    """A result holds no NaN, so where a quantity has no value it repeats its nearest one, and says so."""
    bands = {}
    warnings = []
    all_finite = math.isfinite(seen.sum())
    for name, band in zip(hypothesis.system.observables, seen.transpose(2, 0, 1), strict=True):
        if is_hidden(name):
            continue
        if not (all_finite or np.isfinite(band).all()):
            finite = np.isfinite(band).all(axis=0)
            when = hypothesis.record.origin + times.local[~finite]
            trouble = f"'{name}' has no finite value at {len(when)} grid point(s), from t = {when[0]:.6g}"
            if not finite.any():
                raise EstimationError("diverged", f"{trouble}. Check its expression, or ask for earlier times.")
            message = f"{trouble}; its band there only repeats the nearest value. Check its expression and the grid."
            warnings.append(warning("undefined", message))
            nearest = np.interp(times.local, times.local[finite], np.arange(finite.sum())).round().astype(np.int64)
            band = band[:, finite][:, nearest]
        bands[name] = as_band(band[:, times.order])
    return bands, warnings
