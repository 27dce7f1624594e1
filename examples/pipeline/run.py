"""A pipeline that adds rows as they come, and watches the estimate tighten. Start `tvpfit serve` first."""

import os
from pathlib import Path

import tvpfit
from tvpfit_client import Client

# The oscillator's record stands in for an instrument that delivers 31 rows at a time.
table = tvpfit.read_table(Path(__file__).parents[1] / "oscillator" / "data.csv")
batches = [{name: cells[start : start + 31] for name, cells in table.items()} for start in range(0, 121, 31)]

request = {
    "label": "Pipeline",
    "model": "mass_spring",
    "constants": {"m": 10, "k": 5, "b": 3},
    "varying": {"force": {"period": 18.85, "terms": 3}},
    "seed": 1,
}

with Client(os.environ.get("TVPFIT_URL", "http://127.0.0.1:8000"), os.environ.get("TVPFIT_API_KEY")) as client:
    job = None
    for batch in batches:
        job = client.add_observations(job, batch) if job else client.submit(request | {"observations": batch})
        result = client.result(job)
        # The coefficients are in the order constant, sin 1, cos 1, …, so the sixth is that of sin(t). It is truly 2.
        found = result.varying["force"].coefficients
        print(f"up to t = {batch['t'][-1]:4.1f}: sin(t) has the amplitude {found.mean[5]:.3f} ± {found.sd[5]:.3f}")
        for warning in result.warnings:
            print(f"  {warning.code}: {warning.message}")
