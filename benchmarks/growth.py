"""How time and memory grow with rows, members and terms, and what a new model costs to compile.

python -m benchmarks.growth
"""

import resource
import secrets
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import tvpfit
from benchmarks.oscillator import DAMPING, MASS, OBSERVATION_SD, PERIOD, STEP, STIFFNESS
from benchmarks.report import median_seconds, print_table


def request(rows: int = 121, terms: int = 3, **settings: Any) -> dict[str, Any]:
    """The oscillator in its steady response to 2 sin t, which is known in closed form."""
    times = STEP * np.arange(rows)
    response = 2 / (STIFFNESS - MASS + 1j * DAMPING) * np.exp(1j * times)
    p, v = np.array([response.imag, response.real]) + np.random.default_rng(0).normal(0, OBSERVATION_SD, (2, rows))
    return {
        "model": "mass_spring",
        "constants": {"m": MASS, "k": STIFFNESS, "b": DAMPING},
        "varying": {"force": {"period": PERIOD * terms / 3, "terms": terms, "range": {"low": -4, "high": 4}}},
        "observations": {"t": times, "p": p, "v": v},
        "noise": {"observation": dict.fromkeys("pv", OBSERVATION_SD)},
        "filter": settings,
        "seed": 0,
    }


def tenfold() -> Iterator[list[str]]:
    for what in ("rows", "members"):
        for refine in (False, True):
            jobs = {
                str(size): partial(tvpfit.estimate, request(refine=refine, **{what: size}))
                for size in (10**3, 10**4, 10**5)
            }
            seconds = np.array(list(median_seconds(jobs, rounds=5).values()))
            ratios = ", ".join(f"{ratio:.1f}" for ratio in seconds[1:] / seconds[:-1])
            yield [
                what.capitalize(),
                "refined" if refine else "single pass",
                *(f"{1e3 * s:.0f}" for s in seconds),
                ratios,
            ]


def measured_alone(rows: int, terms: int, refine: bool) -> list[str]:
    tvpfit.estimate(request())
    result = tvpfit.estimate(request(rows, terms, refine=refine))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    error = np.std(result.varying["force"].mean - 2 * np.sin(result.grid)) / 2**0.5
    method = "refined" if refine else "single pass"
    return [f"{rows:,}", str(terms), method, f"{result.provenance.seconds:.1f}", f"{peak:.0f}", f"{error:.4f}"]


def large() -> Iterator[list[str]]:
    """Each in a process of its own, whose peak includes Python, the libraries and the data."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for rows, terms in ((10**6, 3), (10**4, 300)):
            for refine in (False, True):
                yield pool.submit(measured_alone, rows, terms, refine).result()


def new_model_seconds() -> float:
    # A number that no cache has seen makes it a new model.
    equations = {"p": "v", "v": f"(force - b*v - k*p) / m + 1e-{30 + secrets.randbelow(200)}*{secrets.randbits(30)}"}
    return tvpfit.estimate(request() | {"model": {"equations": equations}}).provenance.seconds


if __name__ == "__main__":
    print_table("Milliseconds", ["Growing", "Method", "1,000", "10,000", "100,000", "Cost of each tenfold"], tenfold())
    print_table("Large jobs", ["Rows", "Terms", "Method", "Seconds", "Peak MiB", "Error"], large())
    print(f"\nThe first job of a new model takes {np.median([new_model_seconds() for _ in range(5)]):.2f} s.")
