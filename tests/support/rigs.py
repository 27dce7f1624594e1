"""Simulated apparatus, with the truth that a fit should find."""

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.signal import lfilter

HEATER = {"H": "(gain*power - H)/tau", "T": "(H - T)/lag"}
HEATER_IS = {"gain": 0.75, "tau": 150, "lag": 17}
HEATER_GUESS = {"gain": 0.5, "tau": 100, "lag": 10}


def heater_run(period, seed):
    """A sensor that lags, and wanders as real ones do. `T` is the rise above the room."""
    times = np.arange(0, 900, 3.0)

    def power(t):
        return 50 + 50 * np.sin(2 * np.pi * t / period)

    def slopes(t, x):
        gain, tau, lag = HEATER_IS.values()
        return [(gain * power(t) - x[0]) / tau, (x[0] - x[1]) / lag]

    rng = np.random.default_rng(seed)
    wander = lfilter([0.08], [1, -0.97], rng.normal(size=len(times)))
    rise = solve_ivp(slopes, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-8).y[1]
    return {"t": times, "T": rise + wander + 0.1 * rng.normal(size=len(times)), "power": power(times)}


def well(times, top_rate, lag, rng):
    """Optical densities over a blank of 0.04. The rate rises about the time `lag`, and falls six hours later."""
    fine = np.linspace(0, times[-1], 2000)
    rate = top_rate / (1 + np.exp(3 * (lag - fine))) / (1 + np.exp(2 * (fine - lag - 6)))
    density = 0.03 * np.exp(np.interp(times, fine, cumulative_trapezoid(rate, fine, initial=0)))
    return 0.04 + density * bool(top_rate) + 0.001 * rng.normal(size=len(times))


def as_csv(columns):
    rows = (",".join(f"{cell:.5g}" for cell in row) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows])
