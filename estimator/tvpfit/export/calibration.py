"""A calibration in words: what later fits will use, and how far each run was missed."""

import math
from statistics import NormalDist
from typing import NamedTuple

from tvpfit.export.estimates import line_of, with_unit
from tvpfit.spec.calibration import CalibratedConstant, Miss
from tvpfit.spec.result import Estimate, Result

_Z = NormalDist().inv_cdf(0.975)
# The interval of a constant that is as good as unknown must not overflow.
_LARGEST_LOG_SD = 100


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


class CalibrationTables(NamedTuple):
    constants: Table
    misses: Table
    seen: Table


def _constant(name: str, constant: CalibratedConstant) -> list[str]:
    """About its median, which on the log scale is not quite its mean."""
    value = constant.value
    if constant.scale == "log":
        factor = math.exp(_Z * min(constant.sd, _LARGEST_LOG_SD))
        estimate = Estimate(mean=value, sd=value * constant.sd, lower=value / factor, upper=value * factor)
    else:
        estimate = Estimate(mean=value, sd=constant.sd, lower=value - _Z * constant.sd, upper=value + _Z * constant.sd)
    line = line_of(name, estimate)
    return [name, line.mean, line.interval]


def _miss(curve: str, miss: Miss) -> list[str]:
    """The offset, the error of the swings and the scatter are uncorrelated, so their squares add up."""
    overall = math.hypot(miss.offset, miss.gain * miss.spread, miss.scatter)
    name = f"{miss.run}: {curve}" if miss.run else curve
    return [name, f"{overall:.3g}", f"{miss.offset:+z.2g}", f"{100 * miss.gain:+z.1f} %", f"{miss.scatter:.2g}"]


def calibration_tables(result: Result) -> CalibrationTables | None:
    if (calibration := result.calibration) is None:
        return None
    constants = [_constant(with_unit(result, name), each) for name, each in calibration.constants.items()]
    misses = [_miss(with_unit(result, curve), miss) for curve, each in calibration.misses.items() for miss in each]
    seen = [
        [with_unit(result, name), f"{each.low:z.3g}", f"{each.high:z.3g}"] for name, each in calibration.seen.items()
    ]
    return CalibrationTables(
        Table(["Calibrated constant", "Value", "95 % interval"], constants),
        Table(["Run and curve", "Missed by", "Offset", "Swings", "Scatter"], misses),
        Table(["Quantity", "From", "To"], seen),
    )
