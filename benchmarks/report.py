"""Timing, and tables in Markdown."""

from collections.abc import Callable, Iterable, Mapping
from time import perf_counter

import numpy as np


def print_table(title: str, headings: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    headings = list(headings)
    print(f"\n{title}\n")
    for row in (headings, ["---"] * len(headings)):
        print("| " + " | ".join(map(str, row)) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median_seconds(jobs: Mapping[str, Callable[[], object]], rounds: int = 7, burst: float = 0.2) -> dict[str, float]:
    """Warm, and taking turns, so that a slow spell of the machine falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values():
        job()
    for _ in range(rounds):
        for name, job in jobs.items():
            until = perf_counter() + burst
            while (began := perf_counter()) < until:
                job()
                times[name].append(perf_counter() - began)
    return {name: float(np.median(each)) for name, each in times.items()}
