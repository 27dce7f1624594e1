"""What the user waits for: untuned jobs from start to end, with exact and with doubtful constants.

python -m benchmarks.ordinary

A job is timed with its history, ensemble and checkpoint, as a worker makes them. *Progress* is how far the share that
was reported lay from the share of the time that had passed, on average over a job.
"""

from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import tvpfit
from benchmarks.report import print_table
from benchmarks.shapes import LAG, SHAPES, heated_block
from tvpfit.pipeline import warm_up

ROWS = (30, 60, 120, 250, 500)
CONSTANTS: dict[str, dict[str, Any]] = {
    "Exact": {"gain": 1, "lag": LAG},
    "Normal priors, 12 %": {"gain": {"mean": 1.1, "sd": 0.12}, "lag": {"mean": 0.9 * LAG, "sd": 0.12 * LAG}},
    "Ranges, ±25 %": {"gain": {"low": 0.8, "high": 1.3}, "lag": {"low": 0.7 * LAG, "high": 1.2 * LAG}},
}


class Timing(NamedTuple):
    seconds: float
    reported_seconds: float
    progress_error: float


def timed(request: dict[str, Any]) -> Timing:
    reports = [(perf_counter(), 0.0)]
    fit = tvpfit.fit(request, progress=lambda share: reports.append((perf_counter(), share)))
    _ = fit.history, fit.ensemble, fit.checkpoint
    times, shares = np.transpose(reports)
    seconds = perf_counter() - times[0]
    error = np.abs(shares - (times - times[0]) / seconds).mean()
    return Timing(seconds, fit.result.provenance.seconds, float(error))


def request_of(shape: str, rows: int, constants: dict[str, Any]) -> dict[str, Any]:
    request, _ = heated_block(shape, rows)
    return request | {"model": {"equations": {"T": "(gain*power - T)/lag"}}, "constants": constants}


def line(name: str, rows: str, requests: list[dict[str, Any]]) -> list[str]:
    seconds, reported, errors = np.transpose([timed(each) for each in requests])
    median, slow = np.quantile(seconds, [0.5, 0.95])
    return [name, rows, f"{median:.2f}", f"{slow:.2f}", f"{reported.sum() / seconds.sum():.0%}", f"{errors.mean():.0%}"]


def lines() -> Iterator[list[str]]:
    warm_up()
    for name, constants in CONSTANTS.items():
        tvpfit.estimate(request_of("Smooth", 30, constants))
        yield line(name, "30 to 500", [request_of(shape, rows, constants) for shape in SHAPES for rows in ROWS])
    for name, constants in CONSTANTS.items():
        yield line(name, "20,000", [request_of("Rough", 20_000, constants)])


if __name__ == "__main__":
    headings = ["Constants", "Rows", "Median seconds", "95th percentile", "Share in `provenance.seconds`", "Progress"]
    print_table("Ordinary jobs", headings, lines())
