"""Refinement beside `scipy.optimize.least_squares` over `solve_ivp`, on a nonlinear and a stiff system.

python -m benchmarks.refinement

Both get the same data, priors and noise, and start from the priors' centre. SciPy integrates with LSODA, at tvpfit's
tolerance, and returns a point; tvpfit's time includes its filter pass, bands and diagnostics.
"""

import math
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import tvpfit
from benchmarks.report import print_table
from tvpfit.arrays import Floats

DRAWS = 10


class Case(NamedTuple):
    equations: dict[str, str]
    slope: Callable[[float, float, float], list[float]]  # of the two states and the drive
    truth: list[float]  # the initial states, then the drive's coefficients
    period: float
    times: Floats
    noise: float  # on the second state, which alone is observed
    spread: float  # the sd of every prior


CASES = {
    "Nonlinear: a driven Duffing oscillator": Case(
        {"v": "drive - 0.5*v - x - x^3", "x": "v"},
        lambda v, x, drive: [drive - 0.5 * v - x - x**3, v],
        [0.2, 0.5, 0.3, 0.9, 0.0, -0.2, 0.3], 9.0, np.linspace(0, 54, 271), 0.05, 1.0,
    ),
    "Stiff: fast binding, slow clearance": Case(
        {
            "free": "drive - 0.2*free - 1e5*(free*(3 - bound) - bound)",
            "bound": "1e5*(free*(3 - bound) - bound) - 0.4*bound",
        },
        lambda free, bound, drive: [
            drive - 0.2 * free - 1e5 * (free * (3 - bound) - bound), 1e5 * (free * (3 - bound) - bound) - 0.4 * bound
        ],
        [0.5, 1.0, 0.7, 0.4, 0.0, 0.1, -0.15], 10.0, np.linspace(0, 40, 201), 0.03, 0.3,
    ),
}  # fmt: skip


def trajectory(case: Case, unknowns: Any, tolerance: float) -> Floats:
    c0, c1, c2, c3, c4 = map(float, unknowns[2:])

    def slope(t: float, x: Floats) -> list[float]:
        phase = 2 * math.pi * t / case.period
        drive = c0 + c1 * math.sin(phase) + c2 * math.cos(phase) + c3 * math.sin(2 * phase) + c4 * math.cos(2 * phase)
        return case.slope(x[0], x[1], drive)

    span = (0, case.times[-1])
    return np.asarray(
        solve_ivp(slope, span, unknowns[:2], "LSODA", case.times, rtol=tolerance, atol=tolerance / 10).y[1]
    )


def with_scipy(case: Case, data: Floats, centre: Floats) -> Floats:
    def residuals(scaled: Floats) -> Floats:
        return np.concatenate(
            [(trajectory(case, centre + case.spread * (scaled - 1), 1e-6) - data) / case.noise, scaled - 1]
        )

    # Counted from 1, as `diff_step` is relative. Its default would drown in the integrator's error.
    return np.asarray(centre + case.spread * (least_squares(residuals, np.ones(7), diff_step=1e-3, ftol=1e-5).x - 1))[
        2:
    ]


def with_tvpfit(case: Case, data: Floats, centre: Floats) -> Floats:
    first, second = case.equations
    request = {
        "model": {"equations": case.equations},
        "varying": {"drive": {"period": case.period, "terms": 2, "prior": {"mean": centre[2], "sd": case.spread}}},
        "initial": {first: {"mean": centre[0], "sd": case.spread}, second: {"mean": centre[1], "sd": case.spread}},
        "observations": {"t": case.times, second: data},
        "noise": {"observation": {second: case.noise}},
        "seed": 0,
    }
    return np.array(tvpfit.estimate(request).varying["drive"].coefficients.mean)


def rows() -> Iterator[list[str]]:
    weights = np.array([1, 0.5, 0.5, 0.5, 0.5])
    for name, case in CASES.items():
        clean, truth = trajectory(case, case.truth, 1e-10), np.array(case.truth[2:])
        centre = np.r_[np.add(case.truth[:2], 0.1), np.full(5, 0.2)]
        with_tvpfit(case, clean, centre)
        measured = np.empty((DRAWS, 2, 2))
        for seed in range(DRAWS):
            data = clean + case.noise * np.random.default_rng(seed).normal(size=len(clean))
            for index, method in enumerate((with_scipy, with_tvpfit)):
                began, found = perf_counter(), method(case, data, centre)
                error = np.sqrt(weights @ (found - truth) ** 2 / (weights[1:] @ truth[1:] ** 2))
                measured[seed, index] = perf_counter() - began, error
        (theirs, their_error), (ours, our_error) = np.median(measured, axis=0)
        yield [
            name,
            f"{1e3 * theirs:.0f}",
            f"{1e3 * ours:.1f}",
            f"{theirs / ours:.0f}",
            f"{their_error:.4f}",
            f"{our_error:.4f}",
        ]


if __name__ == "__main__":
    headings = ["System", "SciPy, ms", "tvpfit, ms", "Times faster", "SciPy's error", "tvpfit's error"]
    print_table(f"Medians of {DRAWS} draws", headings, rows())
