"""Real recordings whose answer is known. The files are other people's; docs/benchmarks.md says where they are from.

python -m benchmarks.recordings FOLDER

FOLDER holds battery/run.csv, silverbox/run.csv, emps/run.csv, house/run.csv, tclab/sine_300s.csv, tclab/sine_120s.csv,
measles/london_weekly.csv and measles/london_annual.csv. With --plot FILE, each curve is drawn over its truth.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

import tvpfit
from benchmarks.report import print_table
from benchmarks.smoother import HEADINGS, compared

# He, Ionides and King (2010), by the year.
MEASLES = {"imports": 2.9, "death": 0.02, "onset": 28.9, "recovery": 30.4, "reported": 0.488}


def read(path: Path) -> Any:
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def about(mean: float, sd: float) -> dict[str, float]:
    return {"mean": mean, "sd": sd}


def rig(table: Any, curve: str, seen: list[str], **keys: Any) -> tuple[dict[str, Any], Any]:
    """A request with nothing said of the curve, and the logged curve that is kept from it."""
    rows = {name: table[name] for name in ["t", *seen]}
    return keys | {"varying": {curve: {}}, "observations": rows, "grid": list(table["t"]), "seed": 0}, table[curve]


def rigs(folder: Path) -> Iterator[tuple[str, tuple[dict[str, Any], Any]]]:
    """The constants were fitted to other runs of each rig, but for the positioner's, which are the published ones."""
    cell = {
        "equations": {
            "used": "-I/10440",
            "fast": "(0.0088731*I - fast)/0.82136",
            "slow": "(0.0221079*I - slow)/33.7839",
        },
        "outputs": {"V": "4.14622 - 1.10912*used + 0.454178*used**2 + 0.0245268*I + fast + slow"},
    }
    start = dict.fromkeys(cell["equations"], 0)
    yield "A battery's current", rig(read(folder / "battery/run.csv"), "I", ["V"], model=cell, initial=start)
    duffing = {"equations": {"y": "v", "v": "(u - 2.24977e-4*v - 0.989498*y - 3.92214*y**3)/5.36926e-6"}}
    start = {"y": about(0, 0.1), "v": about(0, 50)}
    yield "Silverbox", rig(read(folder / "silverbox/run.csv"), "u", ["y"], model=duffing, initial=start)
    stage = {"equations": {"q": "v", "v": "(35.15065*u - 203.5034*v - 20.3935*tanh(1000*v) + 3.1648)/95.1089"}}
    start = {"q": about(0, 0.001), "v": about(0, 0.02)}
    yield "A positioner's motor", rig(read(folder / "emps/run.csv"), "u", ["q"], model=stage, initial=start)
    for period in (300, 120):
        table = read(folder / f"tclab/sine_{period}s.csv")
        room, table = float(table["T1"][0]), {"t": table["Time"], "T": table["T1"], "power": table["Q1"]}
        heater = {"equations": {"H": f"(0.74236*power - H + {room})/141.313", "T": "(H - T)/18.6186"}}
        start = dict.fromkeys("HT", about(room, 0.3))
        yield f"A heater, {period} s sine", rig(table, "power", ["T"], model=heater, initial=start)
    house = {
        "equations": {
            "Ti": "((Tw - Ti)/2.71431 + P)/0.836363",
            "Tw": "((Ti - Tw)/2.71431 + (To - Tw)/27.0694)/4.56089",
        },
        "inputs": {"To": "linear"},
    }
    start = {"Ti": about(37.87, 0.2), "Tw": about(35.87, 3)}
    yield "A house's heating", rig(read(folder / "house/run.csv"), "P", ["Ti", "To"], model=house, initial=start)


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
@click.option("--plot", type=click.Path(path_type=Path))
def main(folder: Path, plot: Path | None) -> None:
    cases = dict(rigs(folder))
    figure = Figure((12, 2.2 * len(cases)), layout="constrained")
    rows = (
        compared(name, *case, axes)
        for (name, case), axes in zip(cases.items(), figure.subplots(len(cases)), strict=True)
    )
    print_table("Real rigs", HEADINGS, rows)
    if plot:
        figure.savefig(plot)
    result = measles(folder)
    beta = np.array(result.varying["beta"].mean)
    print(f"\nMeasles: R0 is {beta.mean() / MEASLES['recovery']:.1f}, and beta is lowest on day {beta.argmin()}.")
    print("Warnings:", [each.code for each in result.warnings])


if __name__ == "__main__":
    main()
