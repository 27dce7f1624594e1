"""The forced oscillator of Fitzpatrick, Folino and Arnold (arXiv:2101.08872), simulated with SciPy."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from tvpfit import Result
from tvpfit.arrays import Floats

MASS, STIFFNESS, DAMPING = 10.0, 5.0, 3.0
PERIOD, STEP = 6 * np.pi, 0.5
TIMES = STEP * np.arange(121)
OBSERVATION_SD, PROCESS_SD_PER_STEP = 0.08, 0.02
FORCES: dict[str, Callable[[Any], Any]] = {
    "sine": lambda t: 2 * np.sin(t) - 0.5 * np.cos(2 * t / 3),
    "linear": lambda t: 2 - 0.07 * t,
    "cubic": lambda t: 1e-4 * (t - 25) ** 3 - 1e-3 * t**2 + 3,
    "step": lambda t: np.where(t > 30, 2.0, -2.0),
}


@cache
def _trajectory(force: str) -> Floats:
    def slope(t: float, x: Floats) -> list[float]:
        return [x[1], (FORCES[force](t) - DAMPING * x[1] - STIFFNESS * x[0]) / MASS]

    return solve_ivp(slope, (0, TIMES[-1]), [2.0, 0.0], t_eval=TIMES, rtol=1e-10, atol=1e-12, max_step=0.1).y


def readings(force: str, seed: int) -> Floats:
    """Position and velocity, with noise of a fifth of each one's sd."""
    clean = _trajectory(force)
    return clean + 0.2 * clean.std(axis=1, keepdims=True) * np.random.default_rng(seed).normal(size=clean.shape)


def untuned_request(force: str, seed: int, **basis: Any) -> dict[str, Any]:
    position, velocity = readings(force, seed).tolist()
    return {
        "model": "mass_spring",
        "constants": {"m": MASS, "k": STIFFNESS, "b": DAMPING},
        "varying": {"force": basis},
        "observations": {"t": TIMES.tolist(), "p": position, "v": velocity},
        "grid": {"start": 0, "stop": 60, "step": 0.1},
        "seed": seed,
    }


def paper_request(force: str, seed: int, form: str = "direct", members: int = 100, **basis: Any) -> dict[str, Any]:
    process = PROCESS_SD_PER_STEP / STEP**0.5
    return untuned_request(force, seed, prior={"low": -2, "high": 10}, **basis) | {
        "initial": {state: {"mean": 1, "sd": 0.5} for state in "pv"},
        "noise": {"observation": dict.fromkeys("pv", OBSERVATION_SD), "process": dict.fromkeys("pv", process)},
        "filter": {"members": members, "form": form, "refine": False},
    }


def score(result: Result, name: str, truth: Floats) -> tuple[float, float]:
    """The RMSE over the true curve's sd, and the share of the truth inside the 95 % band."""
    curve = result.varying[name]
    error = np.sqrt(np.mean((curve.mean - truth) ** 2)) / truth.std()
    return float(error), float(np.mean((curve.lower <= truth) & (truth <= curve.upper)))
