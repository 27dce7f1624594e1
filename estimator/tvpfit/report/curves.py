"""Each varying parameter's band, and the series behind it."""

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.fourier import Fourier
from tvpfit.problem.priors import natural
from tvpfit.problem.problem import Problem
from tvpfit.report.answer import Answer
from tvpfit.report.bands import as_band, as_estimate, batches, log_normal_band, normal_band, sample_band
from tvpfit.spec.result import Curve, Estimate


def curve_band(problem: Problem, index: int, times: Floats, mean: Floats, root: Floats, shaped: Floats) -> Floats:
    """Exact where the curve is linear in its unknowns; else from the sample `shaped`."""
    curve, place, band = problem.curves[index], problem.places[index], np.empty((4, len(times)))
    positive = curve.name in problem.system.positive
    if curve.shape:
        samples = natural(problem.links, shaped)[place]
        for batch in batches(len(times), samples.shape[1]):
            values = curve.basis.values(times[batch], samples)
            band[:, batch] = sample_band(np.exp(np.minimum(values, 300)) if positive else values)
        return band
    for batch in batches(len(times), root.shape[1] + curve.basis.size):
        design = curve.basis.design(times[batch], np.empty(0))
        spread = design @ root[place]
        sd = np.sqrt(np.vecdot(spread, spread))
        band[:, batch] = (log_normal_band if positive else normal_band)(design @ mean[place], sd)
    return band


def describe_curve(answer: Answer, index: int, unknowns: Floats) -> Curve:
    """`unknowns` is the band of every unknown."""
    problem = answer.problem
    curve, origin, own = problem.curves[index], problem.record.origin, unknowns[:, problem.places[index]]
    basis = curve.basis
    band = curve_band(problem, index, answer.times.local, answer.mean, answer.root, answer.shaped)
    mean, sd, lower, upper = band[:, answer.times.order].tolist()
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
