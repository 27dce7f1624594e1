"""Data and exact answers for the tests, made with NumPy and SciPy alone."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

PERIOD = 6 * np.pi
TIMES = np.linspace(0, 60, 121)


def normal(mean, sd):
    return {"mean": mean, "sd": sd}


def between(low, high):
    return {"low": low, "high": high}


def two_tones(t):
    return 2 * np.sin(t) - 0.5 * np.cos(2 * t / 3)


def solved(slope, start, times, **options):
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12} | options
    return solve_ivp(slope, (times[0], times[-1]), start, t_eval=times, **options).y


def spring(force, start=(2, 0), times=TIMES):
    return solved(lambda t, x: [x[1], (force(t) - 3 * x[1] - 5 * x[0]) / 10], start, times, max_step=0.2)


def noisy(signal, sd, seed=0):
    return signal + sd * np.random.default_rng(seed).normal(size=np.shape(signal))


def spring_request(force=two_tones, spec=None, *, sd=0.07, times=TIMES, seed=0, **changes):
    p, v = noisy(spring(force, times=times), sd, seed)
    return {
        "model": "mass_spring",
        "constants": {"m": 10, "k": 5, "b": 3},
        "varying": {"force": {"period": PERIOD, "terms": 3, "range": between(-4, 4)} if spec is None else spec},
        "observations": {"t": times, "p": p, "v": v},
        "seed": seed,
    } | changes


def single_pass(members=100, form="direct", **changes):
    """The paper's settings."""
    settings = {
        "initial": {"p": normal(1, 0.5), "v": normal(1, 0.5)},
        "noise": {"observation": {"p": 0.08, "v": 0.08}, "process": {"p": 0.0283, "v": 0.0283}},
        "filter": {"members": members, "form": form, "refine": False},
    }
    return spring_request(spec={"period": PERIOD, "terms": 3, "prior": between(-2, 10)}) | settings | changes


def error(result, name, truth):
    expected = truth(np.array(result.grid))
    return np.sqrt(np.mean((result.varying[name].mean - expected) ** 2)) / expected.std()


def coverage(band, expected):
    return np.mean((band.lower <= expected) & (expected <= band.upper))


def codes(result):
    return {warning.code for warning in result.warnings}


class Linear:
    """x' = −x + c0 + c1 sin t + c2 cos t and y' = x − y/2, whose posterior is one joint normal distribution."""

    def __init__(self, times, process=0.0, seed=0):
        self.times, self.process, self.sd = np.asarray(times, dtype=float), process, 0.1
        rng = np.random.default_rng(seed)
        nodes, maps = self._maps()
        truth = np.r_[1.2, 0.7, 1, 2, -1, process * np.sqrt(np.diff(nodes)) * rng.normal(size=len(nodes) - 1)]
        self.readings = maps[np.searchsorted(nodes, self.times), :2] @ truth
        self.readings += self.sd * rng.normal(size=self.readings.shape)

    def request(self, **changes):
        return {
            "model": {"equations": {"x": "drive - x", "y": "x - y/2"}},
            "varying": {"drive": {"period": 2 * np.pi, "terms": 1, "prior": normal(0.5, 2)}},
            "initial": {"x": normal(1, 0.5), "y": normal(1, 0.5)},
            "noise": {"observation": {"x": self.sd, "y": self.sd}, "process": {"x": self.process}},
            "observations": {"t": self.times, "x": self.readings[:, 0], "y": self.readings[:, 1]},
            "grid": np.unique(self.times).tolist(),
            "seed": 1,
        } | changes

    def _step(self, start, stop):
        """The map of (x, y, c0, c1, c2), through a system in which the sine and its slope are states."""
        rates = np.zeros((5, 5))
        rates[0, [0, 2, 3]], rates[1, :2], rates[3, 4], rates[4, 3] = [-1, 1, 1], [1, -0.5], 1, -1
        into = block_diag(np.eye(3), [[np.sin(start), np.cos(start)], [np.cos(start), -np.sin(start)]])
        return np.vstack([(expm(rates * (stop - start)) @ into)[:2], np.eye(5)[2:]])

    def _maps(self):
        """At each distinct time, from the start, the coefficients and each kick of process noise."""
        nodes = np.unique(self.times)
        maps = [np.eye(5, 4 + len(nodes))]
        for index in range(1, len(nodes)):
            maps.append(self._step(nodes[index - 1] - nodes[0], nodes[index] - nodes[0]) @ maps[-1])
            maps[-1][0, 4 + index] = 1
        return nodes, np.array(maps)

    def exact(self):
        """Means and covariances of (x, y, c0, c1, c2) at each time given all rows, and the log evidence.

        At the last time this is the Kalman filter's answer, and before it the smoother's.
        """
        (nodes, maps), present = self._maps(), ~np.isnan(self.readings)
        mean = np.r_[1, 1, 0.5, 0.5, 0.5, np.zeros(len(nodes) - 1)]
        prior = np.diag(np.r_[0.25, 0.25, 4, 4, 4, self.process**2 * np.diff(nodes)])
        seen = maps[np.searchsorted(nodes, self.times), :2][present]
        spread, surprise = seen @ prior @ seen.T + self.sd**2 * np.eye(len(seen)), self.readings[present] - seen @ mean
        gain = prior @ seen.T @ np.linalg.inv(spread)
        evidence = -(surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        return maps @ (mean + gain @ surprise), maps @ (prior - gain @ seen @ prior) @ maps.transpose(0, 2, 1), evidence
