"""Each varying parameter's band, and the series behind it."""

import numpy as np

from tvpfit.basis.fourier import Fourier
from tvpfit.posterior.posterior import Posterior
from tvpfit.report.bands import as_band, as_estimate
from tvpfit.spec.result import Curve, Estimate


def describe_curve(posterior: Posterior, index: int) -> Curve:
    problem = posterior.problem
    curve, origin, own = problem.curves[index], problem.record.origin, posterior.unknowns[:, problem.places[index]]
    basis = curve.basis
    mean, sd, lower, upper = posterior.curves[index][:, posterior.times.order].tolist()
    shape = own[:, basis.size :]
    formula = basis.formula(own[0], f"(t {'+' if origin < 0 else '-'} {abs(origin)!r})" if origin else "t")
    period, frequencies, changes = None, [], None
    if isinstance(basis, Fourier):
        frequencies = basis.frequencies(shape[0]).tolist()
        if basis.period:
            period = Estimate(mean=basis.period, sd=0, lower=basis.period, upper=basis.period)
        elif curve.shape:
            period = as_estimate(shape[:, 0])
    if basis.jumps:
        changes = as_band(shape + origin * np.array([[1], [0], [1], [1]]))
    return Curve(
        mean=mean,
        sd=sd,
        lower=lower,
        upper=upper,
        basis=basis.name,
        origin=origin,
        terms=basis.terms,
        frequencies=frequencies,
        coefficients=as_band(own[:, : basis.size]),
        period=period,
        change_points=changes,
        formula=f"exp({formula})" if curve.name in problem.system.positive else formula,
    )
