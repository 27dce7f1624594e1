"""Rounding, a change of units and a shift of zero leave the answer where it is."""

from typing import NamedTuple

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import noisy, normal, solved

TIMES = np.linspace(0, 60, 151)


class Frame(NamedTuple):
    """How a lab happens to write its numbers: a unit and a zero for time, for the state and for the curve."""

    rounding: float = 0.0
    units: tuple = (1.0, 1.0, 1.0)
    zeros: tuple = (0.0, 0.0, 0.0)


def drive_of(kind, rng):
    phase, period, wiggles = rng.uniform(0, 6), rng.uniform(8, 20), np.cumsum(rng.normal(size=151)) / 5
    return {
        "wave": lambda t: 2 * np.sin(2 * np.pi * t / period + phase),
        "steps": lambda t: 2.0 * (t > period) - 3.0 * (t > 35 + phase),
        "bump": lambda t: 2 * np.exp(-((t - 25 - phase) ** 2) / (3 * period)),
        "rough": lambda t: np.interp(t, TIMES, wiggles),
    }[kind]


def curve_in(frame, readings, mass):
    (second, metre, newton), (origin, datum, bias) = frame.units, frame.zeros
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": f"((u - {bias!r})/m - (x - {datum!r})/2) / {second!r}"}},
            "constants": {"m": normal(newton / metre, 0.2 * newton / metre) if mass else newton / metre},
            "varying": {"u": {}},
            "observations": {"t": origin + second * TIMES, "x": (datum + metre * readings) * (1 + frame.rounding)},
            "grid": (origin + second * TIMES).tolist(),
            "seed": 0,
        }
    )
    return (np.array(result.varying["u"].mean) - bias) / newton, np.array(result.varying["u"].sd) / newton


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("kind", "mass"),
    [("wave", False), ("wave", True), ("steps", False), ("bump", False), ("rough", False), ("rough", True)],
)
def test_the_answer_stays_where_it_is(kind, mass, seed):
    rng = np.random.default_rng(seed)
    drive = drive_of(kind, rng)
    readings = noisy(solved(lambda t, x: drive(t) - x / 2, [1], TIMES, max_step=0.1)[0], 0.05, seed)
    mean, sd = curve_in(Frame(), readings, mass)
    frames = [Frame(rounding=1e-15), Frame(units=tuple((10 ** rng.uniform(-9, 9, 3)).tolist()))]
    # A mass that is in doubt scales the force about its true zero, which a shift would hide.
    frames += [Frame(zeros=(1.7e9, float(rng.uniform(100, 300)), 0.0 if mass else float(rng.uniform(-300, 300))))]
    for frame in frames:
        other_mean, other_sd = curve_in(frame, readings, mass)
        assert np.quantile(np.abs(other_mean - mean) / sd, 0.95) < 0.25, frame
        assert np.median(other_sd / sd) == pytest.approx(1, abs=0.1), frame
