"""Each varying parameter's band, and the series behind it."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import Matern
from tvpfit.basis.spline import Spline
from tvpfit.posterior.bands import normal_band
from tvpfit.posterior.summary import Outline, Summary
from tvpfit.problem.implied import is_hidden
from tvpfit.problem.problem import Run
from tvpfit.report.bands import as_band, as_estimate
from tvpfit.spec.result import Curve, Estimate, Sensitivity, Shares

# The formula of a Gaussian process is that of a spline through it, of at most so many pieces.
_MOST_PIECES = 100
_POINTS_PER_PIECE = 20


def _spline_through(outline: Outline, process: Matern) -> tuple[Spline, Floats]:
    """With a band of coefficients. A B-spline's weight is near the curve's value, so it gets the curve's sd there."""
    span = float(outline.times[-1])
    wanted = 2 * outline.freedom + 4 if outline.freedom and process.is_stationary else len(outline.times)
    spline = Spline(int(min(wanted, _MOST_PIECES)), span)
    # It is fitted to means over short stretches, as single values of a rough process would alias.
    edges = np.linspace(0, span, _POINTS_PER_PIECE * spline.terms + 1)
    fine = np.union1d(edges, outline.times)
    totals = cumulative_trapezoid(np.interp(fine, outline.times, outline.mean), fine, initial=0)
    means = np.diff(np.interp(edges, fine, totals)) / np.diff(edges)
    weights = np.linalg.lstsq(spline.design((edges[1:] + edges[:-1]) / 2, np.empty(0)), means)[0]
    sds = np.interp(spline.coefficient_times(), outline.times, outline.sd)
    return spline, normal_band(weights.astype(np.float64), sds)


def _mean_square(summary: Summary, values: Floats) -> float:
    """Over the grid's times in the record."""
    within = values[: len(summary.times.within)]
    return float(within @ within / max(len(within), 1))


def _shares(summary: Summary, index: int) -> Shares | None:
    if summary.dependence is None:
        return None
    total = _mean_square(summary, summary.curves[index][1])
    if not 0 < total < 1e300:
        return None
    model = _mean_square(summary, summary.model_errors.get(index, np.empty(0))) / total
    constants = min(summary.dependence[index].on_estimated ** 2 / total, 1 - model)
    return Shares(noise=max(1 - model - constants, 0), constants=constants, model=model)


def sensitivity_of(summary: Summary) -> dict[str, dict[str, Sensitivity]]:
    found: dict[str, dict[str, Sensitivity]] = {}
    for index, dependence in enumerate(summary.dependence or []):
        _, _, lower, upper = summary.curves[index]
        half_width = _mean_square(summary, (upper - lower) / 2) ** 0.5
        curve = summary.hypothesis.curves[index].name
        for name, shift in dependence.on_fixed.items():
            if not is_hidden(curve) and half_width > 0 and np.isfinite(shift / half_width):
                found.setdefault(name, {})[curve] = Sensitivity(shift=shift, bands=shift / half_width)
    return found


def describe_curve(summary: Summary, index: int, common: bool = False) -> Curve:
    """Of a curve that is partly shared: the run's own, or its `common` part. Both have the common coefficients."""
    hypothesis = summary.hypothesis
    curve = hypothesis.curves[index]
    basis = curve.basis
    origin = hypothesis.record.origin
    parameters = summary.unknowns[:, hypothesis.unknowns.places[index]]
    coefficients = parameters[:, : basis.size]
    shape = parameters[:, basis.size :]
    time = f"(t {'+' if origin < 0 else '-'} {abs(origin)!r})" if origin else "t"

    formula = basis.formula(parameters[0], time)
    terms = basis.terms
    if index in hypothesis.processes:
        spline, weights = _spline_through(summary.outlines[index], hypothesis.processes[index])
        if terms:
            formula = f"{formula} + ({spline.formula(weights[0], time)})"
        else:
            formula = spline.formula(weights[0], time)
            terms = spline.terms
            coefficients = weights
    if index in hypothesis.deviations and not common:
        deviation = hypothesis.deviations[index]
        own = summary.unknowns[0, hypothesis.unknowns.places[deviation]]
        formula = f"{formula} + ({hypothesis.curves[deviation].basis.formula(own, time)})"

    period = None
    frequencies = []
    if isinstance(basis, Fourier):
        frequencies = basis.frequencies(shape[0]).tolist()
        if basis.period:
            period = Estimate(mean=basis.period, sd=0, lower=basis.period, upper=basis.period)
        elif curve.shape:
            period = as_estimate(shape[:, 0])
    change_points = None
    if basis.jumps:
        # All but the sd move with the origin.
        change_points = as_band(shape + origin * np.array([[1], [0], [1], [1]]))

    process = hypothesis.process_of(index)
    band = summary.common_curves[index] if common else summary.curves[index]
    mean, sd, lower, upper = band[:, summary.times.order].tolist()
    return Curve(
        mean=mean,
        sd=sd,
        lower=lower,
        upper=upper,
        basis="walk" if curve.process else basis.name,
        origin=origin,
        terms=terms,
        frequencies=frequencies,
        coefficients=as_band(coefficients),
        probability_varies=summary.probabilities_of_varying.get(curve.name),
        shares=None if common else _shares(summary, index),
        walk=process and process.described(),
        period=period,
        change_points=change_points,
        formula=_in_natural_units(formula, curve.name, hypothesis.run),
    )


def _in_natural_units(formula: str, name: str, run: Run) -> str:
    if name in run.system.positive:
        formula = f"exp({formula})"
    for function, end in zip(("max", "min"), run.bounds.get(name, ()), strict=False):
        if np.isfinite(end):
            formula = f"{function}({formula}, {end!r})"
    return formula
