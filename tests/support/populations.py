"""Simulated subjects and wells that differ from one another."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

TIMES = np.array([1.0, 2.0, 3.0, 5.0])
NOISE = 0.3
# Of the intercept and the slope.
PRIOR_MEANS = np.array([1.0, 0.0])
PRIOR_SDS = np.array([5.0, 2.0])
SPREADS = np.array([0.8, 0.25])


def decades(low, high, **more):
    return {"low": low, "high": high, "scale": "log"} | more


def lines(count, slope_spread=SPREADS[1], seed=0):
    """A linear mixed model: each run is a straight line. Gives the request and all readings."""
    rng = np.random.default_rng(seed)
    own = np.array([2.0, 0.5]) + SPREADS * rng.normal(size=(count, 2))
    readings = own[:, :1] + own[:, 1:] * TIMES + NOISE * rng.normal(size=(count, len(TIMES)))
    request = {
        "model": {"equations": {"x": "b"}},
        "constants": {
            "a": {"mean": PRIOR_MEANS[0], "sd": PRIOR_SDS[0], "spread": SPREADS[0]},
            "b": {"mean": PRIOR_MEANS[1], "sd": PRIOR_SDS[1], "spread": slope_spread},
        },
        "start": 0,
        "initial": {"x": "a"},
        "noise": {"observation": {"x": NOISE}},
        "runs": {str(run): {"observations": {"t": TIMES, "x": row}} for run, row in enumerate(readings)},
        "seed": 1,
    }
    return request, readings.ravel()


def oral_doses(count, lag=0.0, seed=0, **priors):
    """Absorption at 1.5 and elimination at 0.1 per hour; the clearance grows with the weight."""
    rng = np.random.default_rng(seed)
    times = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12, 24])
    runs = {}
    for run in range(count):
        weight = rng.uniform(40, 120)
        ka, clearance, volume = np.array([1.5, 3 * (weight / 70) ** 0.75, 30]) * np.exp(0.2 * rng.normal(size=3))
        since = (times - lag).clip(0)
        k = clearance / volume
        level = 300 / volume * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))
        readings = level + 0.2 * rng.normal(size=len(times))
        runs[str(run)] = {"observations": {"t": times, "c": readings}, "constants": {"weight": weight}}
    constants = {"ka": decades(0.3, 10), "CL": decades(0.3, 30), "V": decades(10, 100)} | priors
    return {
        "model": {
            "equations": {"gut": "-ka*gut", "A": "ka*gut - CL*(weight/70)^power*A/V"},
            "outputs": {"c": "A/V"},
        },
        "constants": {name: prior | {"spread": "auto"} for name, prior in constants.items()}
        | {"power": {"low": -1, "high": 2}},
        "start": 0,
        "initial": {"gut": 300, "A": 0},
        "noise": {"observation": {"c": {"sd": "auto"}}},
        "runs": runs,
        "seed": 1,
    }


def common_rate(times):
    return 0.3 + 0.2 * np.sin(times / 2)


def wells(count, spec, seed=0, positive=()):
    """Gives the request, and each well's own rate as a function."""
    rng = np.random.default_rng(seed)
    fine = np.linspace(0, 12, 241)
    runs = {}
    rates = {}
    for well in range(count):
        own = common_rate(fine) * (1 + 0.1 * rng.normal() + 0.1 * rng.normal() * np.cos(fine / 4))
        logs = cumulative_trapezoid(own, fine, initial=0)[::12]
        runs[f"A{well + 1}"] = {"observations": {"t": fine[::12], "x": logs + 0.02 * rng.normal(size=len(logs))}}
        rates[f"A{well + 1}"] = lambda times, own=own: np.interp(times, fine, own)
    model = {"equations": {"x": "rate"}, "positive": list(positive)}
    varying = {"rate": {"shared": "partly"} | spec}
    return {"model": model, "varying": varying, "initial": {"x": 0}, "runs": runs, "seed": 1}, rates
