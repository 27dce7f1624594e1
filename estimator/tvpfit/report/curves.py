"""Each varying parameter's band, and the series behind it."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.walk import Walk
from tvpfit.posterior.bands import normal_band
from tvpfit.posterior.posterior import Outline, Posterior
from tvpfit.report.bands import as_band, as_estimate
from tvpfit.spec.result import Curve, Estimate, Sensitivity, Shares

_MOST_PIECES = 100
_POINTS_A_PIECE = 20


def _spline_through(outline: Outline, walk: Walk) -> tuple[Spline, Floats]:
    """With a band of coefficients. A B-spline's weight is near the curve's value, so it gets the curve's sd there."""
    span = float(outline.times[-1])
    wanted = 2 * walk.freedom + 4 if walk.freedom and walk.described().even else len(outline.times)
    spline = Spline(int(min(wanted, _MOST_PIECES)), span)
    edges = np.linspace(0, span, _POINTS_A_PIECE * spline.terms + 1)
    # Means over short stretches, as single values of a rough walk would alias.
    fine = np.union1d(edges, outline.times)
    totals = cumulative_trapezoid(np.interp(fine, outline.times, outline.mean), fine, initial=0)
    means = np.diff(np.interp(edges, fine, totals)) / np.diff(edges)
    weights = np.linalg.lstsq(spline.design((edges[1:] + edges[:-1]) / 2, np.empty(0)), means)[0]
    sds = np.interp(spline.width * np.arange(-1, spline.size - 1), outline.times, outline.sd)
    return spline, normal_band(weights.astype(np.float64), sds)


def _in_record(posterior: Posterior, values: Floats) -> float:
    """The mean square over the grid's times in the record."""
    within = values[: len(posterior.times.within(posterior.problem))]
    return float(within @ within / max(len(within), 1))


def _shares(posterior: Posterior, index: int) -> Shares | None:
    if posterior.dependence is None or not 0 < (total := _in_record(posterior, posterior.curves[index][1])) < 1e300:
        return None
    model = _in_record(posterior, posterior.model_errors[index]) / total if index in posterior.model_errors else 0.0
    constants = min(posterior.dependence[index].on_estimated ** 2 / total, 1 - model)
    return Shares(noise=max(1 - model - constants, 0), constants=constants, model=model)


def sensitivity_of(posterior: Posterior) -> dict[str, dict[str, Sensitivity]]:
    found: dict[str, dict[str, Sensitivity]] = {}
    for curve, band, each in zip(posterior.problem.curves, posterior.curves, posterior.dependence or [], strict=False):
        half = _in_record(posterior, (band[3] - band[2]) / 2) ** 0.5
        for name, shift in each.on_fixed.items():
            if half > 0 and np.isfinite(shift / half):
                found.setdefault(name, {})[curve.name] = Sensitivity(shift=shift, bands=shift / half)
    return found


def describe_curve(posterior: Posterior, index: int) -> Curve:
    problem = posterior.problem
    curve, origin, own = problem.curves[index], problem.record.origin, posterior.unknowns[:, problem.places[index]]
    basis = curve.basis
    mean, sd, lower, upper = posterior.curves[index][:, posterior.times.order].tolist()
    shape = own[:, basis.size :]
    time = f"(t {'+' if origin < 0 else '-'} {abs(origin)!r})" if origin else "t"
    formula, terms, coefficients = basis.formula(own[0], time), basis.terms, own[:, : basis.size]
    if curve.walk:
        spline, weights = _spline_through(posterior.outlines[index], curve.walk)
        if terms:
            formula = f"{formula} + ({spline.formula(weights[0], time)})"
        else:
            formula, terms, coefficients = spline.formula(weights[0], time), spline.terms, weights
    period, frequencies, changes = None, [], None
    if isinstance(basis, Fourier):
        frequencies = basis.frequencies(shape[0]).tolist()
        if basis.period:
            period = Estimate(mean=basis.period, sd=0, lower=basis.period, upper=basis.period)
        elif curve.shape:
            period = as_estimate(shape[:, 0])
    if basis.jumps:
        changes = as_band(shape + origin * np.array([[1], [0], [1], [1]]))
    formula = f"exp({formula})" if curve.name in problem.system.positive else formula
    for function, end in zip(("max", "min"), problem.bounds.get(curve.name, ()), strict=False):
        formula = f"{function}({formula}, {end!r})" if np.isfinite(end) else formula
    return Curve(
        mean=mean,
        sd=sd,
        lower=lower,
        upper=upper,
        basis=basis.name,
        origin=origin,
        terms=terms,
        frequencies=frequencies,
        coefficients=as_band(coefficients),
        shares=_shares(posterior, index),
        walk=curve.walk and curve.walk.described(),
        period=period,
        change_points=changes,
        formula=formula,
    )
