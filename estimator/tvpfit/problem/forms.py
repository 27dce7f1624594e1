"""From a basis spec to a curve: the one that it states, or a flexible one from which to search."""

import math

import numpy as np

from tvpfit.basis.base import Basis
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.problem.priors import Curve, Level, Scalar, moments_of, scalar
from tvpfit.problem.record import Record
from tvpfit.spec.parts import Between, Filter, Normal, Varying

# Sizes to start from, and the most that a search grows them to.
HARMONICS, MOST_HARMONICS = 12, 100
PIECES, MOST_PIECES = 40, 320


def may_shrink(spec: Varying) -> bool:
    if spec.prior is not None:
        return False
    return (spec.period is None or spec.terms is None) if spec.shrink is None else spec.shrink


def is_stated(spec: Varying, refine: bool) -> bool:
    """Whether the basis needs no search. The single pass estimates a period from its range, as the paper does."""
    if spec.basis == "steps":
        return spec.change_points is not None
    if spec.terms is None:
        return False
    if isinstance(spec.period, Between):
        return not refine
    return spec.basis == "spline" or spec.increment is not None or isinstance(spec.period, float)


def most_harmonics(record: Record, period: float) -> int:
    """As many as the sampling resolves; a few even so, since uneven rows can reveal more."""
    return int(max(min(period / record.spacing / 2.5, len(record.times) / 5, MOST_HARMONICS), 3))


def most_pieces(record: Record) -> int:
    """Two rows a piece where the rows are close, as they often are at the start."""
    return int(
        max(min(record.span / np.quantile(np.diff(record.times), 0.2) / 2, 3 * len(record.times), MOST_PIECES), 4)
    )


def first_pieces(record: Record) -> int:
    return min(PIECES, most_pieces(record))


def smooth_terms(record: Record, increment: float, pieces: int) -> int:
    """The harmonics of `increment` that follow as much detail as a spline of so many pieces."""
    return int(min(max(0.8 * math.pi * pieces / record.span / increment, 3), MOST_HARMONICS))


def curve_of(name: str, spec: Varying, level: Level, record: Record, settings: Filter) -> Curve:
    stated, anchored = is_stated(spec, settings.refine), settings.form == "derivative"
    shape: list[Scalar] = []
    basis: Basis
    if isinstance(spec.period, float):
        terms = min(HARMONICS, most_harmonics(record, spec.period)) if spec.terms is None else spec.terms
        basis = Fourier(terms, period=spec.period, anchored=anchored)
    elif spec.increment:
        terms = smooth_terms(record, spec.increment, first_pieces(record)) if spec.terms is None else spec.terms
        basis = Fourier(terms, increment=spec.increment, anchored=anchored)
    elif stated and isinstance(spec.period, Between):
        basis = Fourier(spec.terms or 0, anchored=anchored)
        shape = [scalar(f"{name}.period", spec.period, positive=False, bounded=False)]
    elif spec.change_points is not None:
        basis = Steps(len(spec.change_points))
        for label, time in zip(basis.shape_names, spec.change_points, strict=True):
            centre, sd = moments_of(time)
            prior: Normal | Between = Normal(mean=centre - record.origin, sd=sd or 1e-12 * record.span)
            if isinstance(time, Between):
                prior = Between(low=time.low - record.origin, high=time.high - record.origin)
            shape.append(scalar(f"{name}.{label}", prior, positive=False, bounded=settings.refine))
    else:
        basis = Spline(spec.terms if stated and spec.terms else first_pieces(record), record.span)
    each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior and stated else None
    return Curve(name, basis, level, tuple(shape), each, shrink=not stated or may_shrink(spec))
