"""From a basis spec to a curve: the one that it states, or a walk from which to search."""

from tvpfit.basis.base import Basis
from tvpfit.basis.constant import Constant
from tvpfit.basis.fourier import Fourier
from tvpfit.basis.spline import Spline
from tvpfit.basis.steps import Steps
from tvpfit.basis.walk import Walk
from tvpfit.problem.priors import Curve, Level, Scalar, moments_of, scalar
from tvpfit.problem.record import Record
from tvpfit.spec.parts import Between, Filter, Normal, Varying, WalkSettings

# Smooth enough to follow a wave, and rough enough to follow a jump.
_FIRST_ORDER = 2


def may_shrink(spec: Varying) -> bool:
    if spec.prior is not None:
        return False
    return (spec.period is None or spec.terms is None) if spec.shrink is None else spec.shrink


def is_stated(spec: Varying, refine: bool) -> bool:
    """Whether the basis needs no search. The single pass estimates a period from its range, as the paper does."""
    if (spec.basis == "walk" or spec.trend) and not (spec.walk and spec.walk.sd):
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


def walk_of(spec: Varying, level: Level, record: Record) -> Walk:
    """As stated, or else one from which to start."""
    given = spec.walk or WalkSettings()
    if given.order and given.sd and given.timescale:
        return Walk(given.order, given.sd, given.timescale, open=False)
    return Walk(given.order or _FIRST_ORDER, level.swing, record.span / 4)


def curve_of(name: str, spec: Varying, level: Level, record: Record, settings: Filter) -> Curve:
    if not is_stated(spec, settings.refine):
        return Curve(name, Constant(), level, walk=walk_of(spec if spec.basis == "walk" else Varying(), level, record))
    terms, anchored = spec.terms or 0, settings.form == "derivative"
    shape: list[Scalar] = []
    basis: Basis
    if spec.basis == "walk":
        basis = Constant()
    elif spec.basis == "spline":
        basis = Spline(terms, record.span)
    elif spec.change_points is not None:
        basis = Steps(len(spec.change_points))
        for label, time in zip(basis.shape_names, spec.change_points, strict=True):
            centre, sd = moments_of(time)
            prior: Normal | Between = Normal(mean=centre - record.origin, sd=sd or 1e-12 * record.span)
            if isinstance(time, Between):
                prior = Between(low=time.low - record.origin, high=time.high - record.origin)
            shape.append(scalar(f"{name}.{label}", prior, positive=False, bounded=settings.refine))
    elif isinstance(spec.period, Between):
        basis = Fourier(terms, anchored=anchored)
        shape = [scalar(f"{name}.period", spec.period, positive=False, bounded=False)]
    else:
        period = spec.period if isinstance(spec.period, float) else None
        basis = Fourier(terms, period=period, increment=spec.increment, anchored=anchored)
    each = scalar("", spec.prior, positive=False, bounded=False) if spec.prior else None
    walk = walk_of(spec, level, record) if spec.walk else None
    return Curve(name, basis, level, tuple(shape), each, shrink=may_shrink(spec) and basis.terms > 0, walk=walk)
