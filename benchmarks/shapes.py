"""Untuned jobs on random curves of several kinds, with an exact model, beside a plain Kalman smoother.

python -m benchmarks.shapes
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from benchmarks.report import print_table
from benchmarks.smoother import HEADINGS, compared
from tvpfit.arrays import Floats

FINER, LAG, NOISE = 10, 12.0, 0.02
# Of a generator, and of the times in rows.
SHAPES: dict[str, Callable[[np.random.Generator, Floats], Floats]] = {
    "Rough": lambda rng, t: lfilter([1], [1, -np.exp(-1 / (30 * FINER))], rng.normal(size=len(t))),
    "Smooth": lambda rng, t: gaussian_filter1d(rng.normal(size=len(t)), 10 * FINER),
    "30 switches": lambda rng, t: rng.normal(size=31)[np.searchsorted(np.sort(rng.uniform(0, t[-1], 30)), t)],
    "Pulses": lambda rng, t: sum(np.exp(-(((t - rng.uniform(0, t[-1])) / width) ** 2)) for width in (4, 7, 12, 20, 40)),
    "A rising tone": lambda rng, t: np.sin(150 * (t / t[-1]) ** 2),
    "A season on a trend": lambda rng, t: np.sin(t / 8) + 0.3 * np.sin(t / 4) + np.sin(5 * t / t[-1]),
}


def heated_block(shape: str, rows: int) -> tuple[dict[str, Any], Floats]:
    rng, times, kept = np.random.default_rng(0), np.arange(rows * FINER) / FINER, np.exp(-1 / (LAG * FINER))
    power = SHAPES[shape](rng, times)
    power = (power - power.mean()) / power.std()
    heat = lfilter([(1 - kept) / 2] * 2, [1, -kept], power)[::FINER] + NOISE * rng.normal(size=rows)
    request = {"model": {"equations": {"T": f"(power - T)/{LAG}"}}, "initial": {"T": {"mean": 0, "sd": 1}}}
    table = {"t": times[::FINER], "T": heat}
    return request | {"varying": {"power": {}}, "observations": table, "grid": list(table["t"]), "seed": 0}, power[
        ::FINER
    ]


def lines() -> Iterator[list[str]]:
    for shape, rows in [*((shape, 1_000) for shape in SHAPES), *(("Rough", 10**power) for power in (2, 4, 5))]:
        yield compared(shape, *heated_block(shape, rows))


if __name__ == "__main__":
    print_table("Random curves", HEADINGS, lines())
