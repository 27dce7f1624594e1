"""The yardstick: an extended Kalman filter with a Rauch-Tung-Striebel smoother, as one would write for oneself.

The one curve is a further state, a random walk or an integrated one, whichever is likelier. Both variances are by
maximum likelihood. It takes one observed column and constants that are numbers, and is told roughly how
large the curve is.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numba import njit
from scipy.optimize import minimize

import tvpfit
from benchmarks.oscillator import score
from tvpfit.arrays import Floats

SUBSTEPS = 4
HEADINGS = ["Record", "Rows", "Smoother's error", "Seconds", "tvpfit's error", "Seconds", "In band", "Form", "Warnings"]


def compiled(request: dict[str, Any], column: str) -> Callable[..., None]:
    """f(z, w, out): the slopes of z = (states, curve, its rate), and last the reading."""
    model, curve = request["model"], next(iter(request["varying"]))
    names, inputs = [*model["equations"], curve], model.get("inputs", {})
    texts = [*model["equations"].values(), "z[-1]", "0.0", model.get("outputs", {}).get(column, column)]
    lines = [f"{name} = z[{i}]" for i, name in enumerate(names)] + [f"{name} = w[{i}]" for i, name in enumerate(inputs)]
    space: dict[str, Any] = {"tanh": math.tanh, **request.get("constants", {})}
    exec("\n    ".join(["def f(z, w, out):", *lines, *(f"out[{i}] = {text}" for i, text in enumerate(texts))]), space)
    return njit(space["f"])


@njit
def linearise(f: Any, z: Floats, w: Floats, sizes: Floats, value: Floats, spare: Floats, jacobian: Floats) -> None:
    f(z, w, value)
    for i in range(len(z)):
        kept, step = z[i], 1e-6 * (abs(z[i]) + sizes[i])
        z[i] = kept + step
        f(z, w, spare)
        z[i] = kept
        for j in range(len(value)):
            jacobian[j, i] = (spare[j] - value[j]) / step


@njit
def run(f: Any, t: Floats, y: Floats, w: Floats, z: Floats, sds: Floats, kick: Floats, noise: float) -> Any:
    """The negative log likelihood, and what the smoother needs."""
    n, z, sizes, cost = len(z), z.copy(), 1e-3 * sds + 1e-9, 0.0
    value, spare, jacobian, covariance = np.empty(n + 1), np.empty(n + 1), np.empty((n + 1, n)), np.diag(sds**2)
    means, covariances, moves = np.empty((2, len(t), n)), np.empty((2, len(t), n, n)), np.empty((len(t), n, n))
    for k in range(len(t)):
        moves[k] = np.eye(n)
        for part in range(SUBSTEPS if k else 0):
            h = (t[k] - t[k - 1]) / SUBSTEPS
            linearise(f, z, w[k - 1] + (part + 0.5) / SUBSTEPS * (w[k] - w[k - 1]), sizes, value, spare, jacobian)
            # The linearly implicit trapezoidal rule, which stays stable under dry friction.
            solved = np.linalg.inv(np.eye(n) - h / 2 * jacobian[:n])
            z += h * solved @ value[:n]
            move, half = 2 * solved - np.eye(n), np.diag(kick**2 * h / 2)
            covariance, moves[k] = move @ (covariance + half) @ move.T + half, move @ moves[k]
        means[0, k], covariances[0, k] = z, covariance
        linearise(f, z, w[k], sizes, value, spare, jacobian)
        shared, surprise = covariance @ jacobian[n], y[k] - value[n]
        variance = jacobian[n] @ shared + noise**2
        z, covariance = z + shared * surprise / variance, covariance - np.outer(shared, shared) / variance
        means[1, k], covariances[1, k] = z, covariance
        cost += (surprise**2 / variance + np.log(variance)) / 2 * (k > n)
    return cost, means, covariances, moves


def smooth(request: dict[str, Any], size: float) -> tuple[Floats, float]:
    """The curve at each row, and the seconds that it took apart from compiling."""
    table, model = request["observations"], request["model"]
    inputs = list(model.get("inputs", {}))
    (column,) = set(table) - {"t", *inputs}
    f, t, y = compiled(request, column), np.array(table["t"], float), np.array(table[column], float)
    w = np.array([table[name] for name in inputs], float).reshape(len(inputs), len(t)).T.copy()
    priors = [request["initial"][state] for state in model["equations"]]
    start, sds = np.array([(p["mean"], p["sd"]) if isinstance(p, dict) else (p, 0) for p in priors], float).T
    step, row, rough = float(np.median(np.diff(t))), len(start), np.diff(y, 2).std() / 6**0.5

    def filtered(logs: Floats, order: int) -> Any:
        kick = np.eye(row + 2)[row + order - 1] * size * np.exp(logs[0]) / step ** (order - 0.5)
        spreads = np.append(sds, [3 * size, size / step * (order - 1)])
        return run(f, t, y, w, np.append(start, [0, 0]), spreads, kick, rough * np.exp(logs[1]))

    def likeliest(order: int) -> tuple[float, int, Floats]:
        def cost(logs: Floats) -> float:
            return float(np.nan_to_num(filtered(logs, order)[0], nan=1e300))

        first = min((np.array([size, -0.5]) for size in np.linspace(-9, -1, 5)), key=cost)
        options = {"xatol": 0.05, "fatol": 0.05, "initial_simplex": first + np.eye(3, 2)}
        best = minimize(cost, first, method="Nelder-Mead", bounds=[(-14, 3), (-6, 4)], options=options)
        return best.fun, order, best.x

    filtered(np.array([-3.0, 0.0]), 1)
    began = perf_counter()
    _, order, logs = min(likeliest(1), likeliest(2))
    _, (predicted, means), (before, after), moves = filtered(logs, order)
    sizes = np.sqrt(np.diagonal(before[1:], axis1=1, axis2=2))[:, :, None] + 1e-150
    scales = sizes * sizes.transpose(0, 2, 1)
    gains = after[:-1] @ moves[1:].transpose(0, 2, 1) @ (np.linalg.pinv(before[1:] / scales, 1e-12, True) / scales)
    for k in range(len(t) - 2, -1, -1):
        means[k] += gains[k] @ (means[k + 1] - predicted[k + 1])
    return means[:, row], perf_counter() - began


def compared(name: str, request: dict[str, Any], truth: Floats, axes: Axes | None = None) -> list[str]:
    """A row under HEADINGS. The request's grid is its rows."""
    theirs, seconds = smooth(request, float(np.sqrt(np.mean(truth**2))))
    tvpfit.estimate(
        request | {"observations": {key: cells[:20] for key, cells in request["observations"].items()}, "grid": None}
    )
    result = tvpfit.estimate(request)
    ((curve, found),) = result.varying.items()
    error, inside = score(result, curve, truth)
    if axes:
        axes.fill_between(result.grid, found.lower, found.upper, alpha=0.3, lw=0)
        axes.plot(result.grid, found.mean, result.grid, truth, "k", lw=0.7)
        axes.set_title(name, loc="left")
    form = found.basis + " and trend" * bool(found.walk and found.period)
    figures = [f"{np.sqrt(np.mean((theirs - truth) ** 2)) / truth.std():.3f}", f"{seconds:.1f}", f"{error:.3f}"]
    warnings = ", ".join(dict.fromkeys(f"`{each.code}`" for each in result.warnings))
    return [name, f"{len(truth):,}", *figures, f"{result.provenance.seconds:.1f}", f"{inside:.0%}", form, warnings]
