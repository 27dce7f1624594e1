"""The time and memory of a population, as its runs grow in number.

python -m benchmarks.populations
"""

import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import tvpfit
from benchmarks.report import print_table

SPREAD = 0.25


def subjects(count: int) -> dict[str, Any]:
    """One oral dose and eight samples each. Three constants differ, and have priors of one or two decades."""
    rng = np.random.default_rng(0)
    times = np.array([0.5, 1, 2, 4, 6, 8, 12, 24])
    runs = {}
    for subject in range(count):
        ka, clearance, volume = np.array([1.5, 3, 30]) * np.exp(SPREAD * rng.normal(size=3))
        k = clearance / volume
        level = 300 / volume * ka / (ka - k) * (np.exp(-k * times) - np.exp(-ka * times))
        runs[str(subject)] = {"observations": {"t": times, "c": level * np.exp(0.1 * rng.normal(size=len(times)))}}
    ranges = {"ka": (0.3, 10), "CL": (0.3, 30), "V": (10, 100)}
    return {
        "model": {"equations": {"gut": "-ka*gut", "A": "ka*gut - CL*A/V"}, "outputs": {"c": "A/V"}},
        "constants": {
            name: {"low": low, "high": high, "scale": "log", "spread": "auto"} for name, (low, high) in ranges.items()
        },
        "start": 0,
        "initial": {"gut": 300, "A": 0},
        "noise": {"observation": {"c": {"relative": "auto"}}},
        "runs": runs,
        "seed": 0,
    }


def wells(count: int) -> dict[str, Any]:
    """Cultures of 33 readings. Their rate of growth is a pulse of open form, whose height differs."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 16, 33)
    runs = {}
    for well in range(count):
        logs = (1 + 0.1 * rng.normal()) * 2 * np.tanh((times - 8) / 3)
        runs[str(well)] = {"observations": {"t": times, "N": np.exp(logs + 0.04 * rng.normal(size=len(times)))}}
    return {
        "model": {"equations": {"N": "rate*N"}, "positive": ["N"]},
        "varying": {"rate": {"shared": "partly"}},
        "noise": {"observation": {"N": {"relative": "auto"}}},
        "runs": runs,
        "seed": 0,
    }


KINDS = {"Subjects": subjects, "Wells": wells}


def measured(kind: str, count: int) -> list[str]:
    """With the history, as a worker makes it."""
    tvpfit.fit(KINDS[kind](3), progress=lambda _: None)
    result = tvpfit.estimate(KINDS[kind](count), progress=lambda _: None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    assert result.population
    spread = next(iter(result.population.spread.values()))
    seconds = result.provenance.seconds
    return [kind, f"{count:,}", f"{seconds:.1f}", f"{peak:.0f}", f"{spread.lower:.3f} to {spread.upper:.3f}"]


def lines() -> Iterator[list[str]]:
    """Each in a process of its own, whose peak includes Python and the libraries."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for kind, counts in (("Subjects", (30, 100, 1_000)), ("Wells", (12, 96, 384))):
            for count in counts:
                yield pool.submit(measured, kind, count).result()


if __name__ == "__main__":
    print_table("Populations", ["Runs are", "Runs", "Seconds", "Peak MiB", "First spread"], lines())
