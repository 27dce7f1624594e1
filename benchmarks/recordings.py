"""Real recordings whose answer is known. The files are other people's; docs/benchmarks.md says where they are from.

python -m benchmarks.recordings FOLDER

FOLDER holds tclab/sine_300s.csv, tclab/sine_120s.csv, measles/london_weekly.csv and measles/london_annual.csv.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import tvpfit
from benchmarks.oscillator import score
from benchmarks.report import print_table

# The Dowling lab's constants, fitted to another run.
HEATER = {"to_room": 0.0417052, "to_sensor": 0.00944071, "heater_capacity": 6.0274, "sensor_capacity": 0.171357}
# He, Ionides and King (2010), by the year.
MEASLES = {"imports": 2.9, "death": 0.02, "onset": 28.9, "recovery": 30.4, "reported": 0.488}


def read(path: Path) -> Any:
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def heater_rows(folder: Path) -> Iterator[list[str]]:
    equations = {
        "heater": "(0.032*power - to_room*(heater - room) - to_sensor*(heater - sensor)) / heater_capacity",
        "sensor": "to_sensor*(heater - sensor) / sensor_capacity",
    }
    for period in (300, 120):
        table = read(folder / f"tclab/sine_{period}s.csv")
        room = float(table["T1"][0])
        result = tvpfit.estimate(
            {
                "model": {"equations": equations},
                "constants": HEATER | {"room": room},
                "varying": {"power": {"period": "auto"}},
                "initial": {state: {"mean": room, "sd": 0.5} for state in equations},
                "observations": {"t": table["Time"], "sensor": table["T1"]},
                "seed": 0,
            }
        )
        error, inside = score(result, "power", np.interp(result.grid, table["Time"], table["Q1"]))
        found, codes = result.varying["power"].period, ", ".join(f"`{each.code}`" for each in result.warnings)
        assert found
        yield [
            f"{period} s",
            f"{found.mean:.1f} s",
            f"{error:.3f}",
            f"{inside:.0%}",
            codes,
            f"{result.provenance.seconds:.1f}",
        ]


def measles(folder: Path) -> tvpfit.Result:
    weekly, annual = (read(folder / f"measles/london_{name}.csv") for name in ("weekly", "annual"))
    years = 1950 + (weekly["date"].astype("datetime64[D]") - np.datetime64("1950-01-01")).astype(float) / 365.25
    kept = (years >= 1950) & (years < 1964)
    years, cases, middles = years[kept], weekly["cases"][kept], annual["year"] + 0.5
    equations = {
        "S": "recruits - beta*S*(I + imports)/N - death*S",
        "E": "beta*S*(I + imports)/N - onset*E",
        "I": "onset*E - recovery*I",
        "C": "recovery*I",
    }
    roles = {"counters": ["C"], "inputs": {"recruits": "linear", "N": "linear"}, "positive": ["S", "E", "I", "beta"]}
    # Children reach school four years after their birth.
    inputs = {
        "recruits": np.interp(years - 4, middles, annual["births"]),
        "N": np.interp(years, middles, annual["pop"]),
    }
    process = {state: {"relative": sd} for state, sd in (("S", 0.036), ("E", 0.58), ("I", 0.58))}
    return tvpfit.estimate(
        {
            "model": {"equations": equations, "outputs": {"cases": "reported*C"}, **roles},
            "constants": MEASLES,
            "varying": {"beta": {"period": 1, "terms": 6, "range": {"low": 500, "high": 4000}}},
            "initial": {"S": {"mean": 1e5, "sd": 2e4}} | {state: {"mean": 200, "sd": 150} for state in "EI"},
            "noise": {"observation": {"cases": {"relative": 0.15}}, "process": process},
            "observations": {"t": years, "cases": np.where(cases > 0, cases, np.nan), **inputs},
            "grid": {"start": 1951, "stop": 1952, "step": 1 / 365},
            "seed": 0,
        }
    )


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    print_table("A heater", ["True period", "Found", "Error", "In band", "Warnings", "Seconds"], heater_rows(folder))
    result = measles(folder)
    beta = np.array(result.varying["beta"].mean)
    print(f"\nMeasles: R0 is {beta.mean() / MEASLES['recovery']:.1f}, and beta is lowest on day {beta.argmin()}.")
    print("Warnings:", [each.code for each in result.warnings])


if __name__ == "__main__":
    main()
