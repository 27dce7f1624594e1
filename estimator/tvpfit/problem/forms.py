"""From a basis spec to a form: the one that it states, or a Gaussian process from which to search."""

from dataclasses import replace

from tvpfit.basis.base import Basis
from tvpfit.basis.constant import Constant
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.matern import ROUGHNESS, Matern
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.problem.curve import Curve, Form, Level
from tvpfit.problem.priors import Scalar, moments_of, scalar
from tvpfit.problem.record import Record
from tvpfit.spec.parts import Between, Filter, Normal, Value, Varying, WalkSettings

# Smooth enough to follow a wave, and rough enough to follow a jump.
_FIRST_ORDER = 2
# A process that runs share is a spline with a piece for each row, within these limits. The cost of each run grows with
# the square of the pieces.
_LEAST_PIECES = 30
MOST_SHARED_PIECES = 200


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


def first_form(name: str, spec: Varying, level: Level, record: Record, settings: Filter) -> Form:
    if not is_stated(spec, settings.refine):
        process = process_of(spec if spec.basis == "walk" else Varying(), level, record)
        return Form(Curve(name, Constant(), level), process)
    basis, shape = _stated_basis(name, spec, record, settings)
    each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior else None
    curve = Curve(name, basis, level, shape, each=each, shrink=may_shrink(spec) and basis.terms > 0)
    return Form(curve, process_of(spec, level, record) if spec.walk else None)


def as_shared(form: Form, record: Record) -> Form:
    """The form for a curve that all runs have. `record` is the longest.

    The Kalman filter follows one run at a time, so a shared process is written as a spline whose coefficients have the
    covariance of the process. They are then unknowns like any other, and the cost stays linear in the runs.
    """
    curve = replace(form.curve, shared=True)
    if form.process is None:
        return Form(curve)
    pieces = min(max(len(record.times) - 1, _LEAST_PIECES), MOST_SHARED_PIECES)
    spline = curve.in_basis(Spline(pieces, record.span), shrink=False)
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
