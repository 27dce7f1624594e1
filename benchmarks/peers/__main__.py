"""Time the paper's job in tvpfit and in each peer, and check that they agree.

pip install -e '.[peers]' && python -m benchmarks.peers
"""

import os
import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module

import numpy as np

import tvpfit
from benchmarks.oscillator import PERIOD, paper_request, readings
from benchmarks.report import median_seconds, print_table

# Name -> module, and the ensemble sizes at which it is compared.
PEERS = {
    "filterpy": ("with_filterpy", [100]),
    "DAPPER": ("with_dapper", [100]),
    "JAX": ("with_jax", [100, 10_000]),
    "Numba, fused by hand": ("by_hand", [100, 10_000]),
}
SEEDS = range(10)


def rows(members: int) -> Iterator[list[str]]:
    data = readings("sine", 0)
    request = paper_request("sine", 0, members=members, period=PERIOD, terms=3) | {"grid": [0, 60]}
    runs = {
        name: import_module(f"benchmarks.peers.{module}").run for name, (module, at) in PEERS.items() if members in at
    }
    jobs = {name: partial(run, data, members, 0) for name, run in runs.items()}
    seconds = median_seconds({"tvpfit": partial(tvpfit.estimate, request), **jobs})
    ours = [tvpfit.estimate(request | {"seed": seed}).varying["force"].coefficients for seed in SEEDS]
    mean, sd = np.mean([each.mean for each in ours], axis=0), np.mean([each.sd for each in ours], axis=0)
    yield ["tvpfit", f"{members:,}", f"{1e3 * seconds['tvpfit']:.2f}", "", ""]
    for name, run in runs.items():
        apart = np.abs((np.mean([run(data, members, seed) for seed in SEEDS], axis=0) - mean) / sd).max()
        ratio = seconds[name] / seconds["tvpfit"]
        yield [name, f"{members:,}", f"{1e3 * seconds[name]:.2f}", f"{ratio:.3g}", f"{apart:.2f}"]
        # Ten seeds leave a sampling error of about 2.5 sds over the root of the members.
        if apart > 10 / members**0.5:
            sys.exit(f"{name} and tvpfit disagree.")


if __name__ == "__main__":
    if sys.platform == "linux":
        # JAX has no setting that holds all of its pools to one thread.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    headings = ["Filter", "Members", "ms", "Its time over tvpfit's", "Answers apart, in posterior sds"]
    print_table("The paper's M = 3 job", headings, (row for members in (100, 10_000) for row in rows(members)))
