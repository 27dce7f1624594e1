"""From a basis spec to a form: the one that it states, or a Gaussian process from which to search."""

import math
from dataclasses import replace

from tvpfit.basis.base import Basis
from tvpfit.basis.constant import Constant
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import ROUGHNESS, Matern
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.problem.curve import Average, Curve, Form, Level
from tvpfit.problem.population import is_deviation
from tvpfit.problem.priors import Scalar, moments_of, scalar
from tvpfit.problem.problem import Run
from tvpfit.problem.record import Record
from tvpfit.spec.parts import Between, Filter, Normal, Value, Varying, WalkSettings

# Smooth enough to follow a wave, and rough enough to follow a jump.
_FIRST_ORDER = 2
# A spline that carries a process has a piece for each row, within these limits. The cost of each run grows with
# the square of the pieces.
_LEAST_PIECES = 30
_MOST_PIECES = 200
# A run's deviation from a common curve is smooth, and needs far fewer.
_DEVIATION_PIECES = (6, 16)


def may_shrink(spec: Varying) -> bool:
    if spec.prior is not None:
        return False
    if spec.shrink is not None:
        return spec.shrink
    return spec.period is None or spec.terms is None


def is_stated(spec: Varying, refine: bool) -> bool:
    """Whether the basis needs no search. The single pass estimates a period from its range, as the paper does."""
    if (spec.basis == "walk" or spec.trend) and not (spec.walk and spec.walk.is_whole):
        return False
    if spec.basis == "walk":
        return True
    if spec.basis == "steps":
        return spec.change_points is not None
    if spec.terms is None:
        return False
    if isinstance(spec.period, Between):
        return not refine
    return spec.basis == "spline" or spec.increment is not None or isinstance(spec.period, float)


def process_of(spec: Varying, level: Level, record: Record) -> Matern:
    """The process that the spec states, or else one from which to start."""
    given = spec.walk or WalkSettings()
    return Matern(
        order=given.order or _FIRST_ORDER,
        sd=given.sd or level.swing,
        timescale=given.timescale or record.span / 4,
        estimated=tuple(key for key in ROUGHNESS if getattr(given, key) is None),
    )


def first_form(name: str, spec: Varying, run: Run) -> Form:
    level = run.levels[name]
    record = run.record
    average = None
    if spec.mean is not None:
        average = Average(math.log(spec.mean) if name in run.system.positive else spec.mean, record.span)

    if is_stated(spec, run.settings.filter.refine):
        basis, shape = _stated_basis(name, spec, record, run.settings.filter)
        each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior else None
        curve = Curve(
            name, basis, level, shape, average=average, each=each, shrink=may_shrink(spec) and basis.terms > 0
        )
        form = Form(curve, process_of(spec, level, record) if spec.walk else None)
    else:
        process = process_of(spec if spec.basis == "walk" else Varying(), level, record)
        form = Form(Curve(name, Constant(), level, average=average), process)
    if is_deviation(name):
        return as_spline(form, record, *_DEVIATION_PIECES)
    # Where there is a period, the process only starts the search, and its average does not matter.
    return as_spline(form, record) if average and spec.period is None else form


def as_spline(form: Form, record: Record, least: int = _LEAST_PIECES, most: int = _MOST_PIECES) -> Form:
    """With any Gaussian process written as a spline, whose coefficients have the covariance of the process.

    The Kalman filter follows one run, one row at a time. Coefficients are unknowns like any other, so runs can share
    them, and their average can be fixed.
    """
    if form.process is None:
        return form
    pieces = min(max(len(record.times) - 1, least), most)
    spline = form.curve.in_basis(Spline(pieces, record.span), shrink=False)
    return Form(replace(spline, each=None, process=form.process))


def _stated_basis(name: str, spec: Varying, record: Record, settings: Filter) -> tuple[Basis, tuple[Scalar, ...]]:
    """With the priors of its shape."""
    terms = spec.terms or 0
    anchored = settings.form == "derivative"
    if spec.basis == "walk":
        return Constant(), ()
    if spec.basis == "spline":
        return Spline(terms, record.span), ()
    if spec.change_points is not None:
        steps = Steps(len(spec.change_points))
        shape = tuple(
            scalar(f"{name}.{label}", _since_origin(time, record), positive=False, bounded=settings.refine)
            for label, time in zip(steps.shape_names, spec.change_points, strict=True)
        )
        return steps, shape
    if isinstance(spec.period, Between):
        period = scalar(f"{name}.period", spec.period, positive=False, bounded=False)
        return Fourier(terms, anchored=anchored), (period,)
    known_period = spec.period if isinstance(spec.period, float) else None
    return Fourier(terms, period=known_period, increment=spec.increment, anchored=anchored), ()


def _since_origin(time: Value, record: Record) -> Normal | Between:
    """The prior of a change point. One that is a number gets a prior of next to no width."""
    if isinstance(time, Between):
        return Between(low=time.low - record.origin, high=time.high - record.origin)
    centre, sd = moments_of(time)
    return Normal(mean=centre - record.origin, sd=sd or 1e-12 * record.span)
