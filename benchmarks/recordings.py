"""Real recordings whose answer is known. The files are other people's; docs/benchmarks.md says where they are from.

python -m benchmarks.recordings FOLDER

FOLDER holds battery/run.csv, silverbox/run.csv, emps/run.csv, house/run.csv, tclab/sine_300s.csv, tclab/sine_120s.csv,
measles/london_weekly.csv and measles/london_annual.csv. With --plot FILE, each curve is drawn over its truth.
With --doubt, each named constant has a normal prior whose sd is a fifth of its value.
With --calibrated, each is known to a factor of five, and is calibrated on the files calibration*.csv beside the record.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure

import tvpfit
from benchmarks.report import print_table
from benchmarks.smoother import HEADINGS, compared, score

# The folder of each rig that has runs to calibrate on.
CALIBRATED = {
    "A battery's current": "battery",
    "Silverbox": "silverbox",
    "A heater, 300 s sine": "tclab",
    "A heater, 120 s sine": "tclab",
    "A house's heating": "house",
}
# He, Ionides and King (2010), by the year.
MEASLES = {"imports": 2.9, "death": 0.02, "onset": 28.9, "recovery": 30.4, "reported": 0.488}


def read(path: Path) -> Any:
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    if path.parent.name == "tclab":
        # Temperatures count from the room's, which is the first reading.
        return {"t": table["Time"], "T": table["T1"] - table["T1"][0], "power": table["Q1"]}
    return table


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
            "fast": "(R1*I - fast)/0.82136",
            "slow": "(R2*I - slow)/33.7839",
        },
        "outputs": {"V": "4.14622 - 1.10912*used + 0.454178*used**2 + R0*I + fast + slow"},
    }
    start, ohms = dict.fromkeys(cell["equations"], 0), {"R0": 0.0245268, "R1": 0.0088731, "R2": 0.0221079}
    yield (
        "A battery's current",
        rig(read(folder / "battery/run.csv"), "I", ["V"], model=cell, constants=ohms, initial=start),
    )
    duffing = {"equations": {"y": "v", "v": "(u - c*v - k*y - 3.92214*y**3)/5.36926e-6"}}
    start, known = {"y": about(0, 0.1), "v": about(0, 50)}, {"c": 2.24977e-4, "k": 0.989498}
    yield (
        "Silverbox",
        rig(read(folder / "silverbox/run.csv"), "u", ["y"], model=duffing, constants=known, initial=start),
    )
    stage = {"equations": {"q": "v", "v": "(35.15065*u - Fv*v - Fc*tanh(1000*v) + 3.1648)/M"}}
    start, known = {"q": about(0, 0.001), "v": about(0, 0.02)}, {"M": 95.1089, "Fv": 203.5034, "Fc": 20.3935}
    yield (
        "A positioner's motor",
        rig(read(folder / "emps/run.csv"), "u", ["q"], model=stage, constants=known, initial=start),
    )
    for period in (300, 120):
        table = read(folder / f"tclab/sine_{period}s.csv")
        heater = {"equations": {"H": "(gain*power - H)/tau", "T": "(H - T)/18.6186"}}
        start, known = dict.fromkeys("HT", about(0, 0.3)), {"gain": 0.74236, "tau": 141.313}
        yield f"A heater, {period} s sine", rig(table, "power", ["T"], model=heater, constants=known, initial=start)
    house = {
        "equations": {
            "Ti": "((Tw - Ti)/Ri + P)/Ci",
            "Tw": "((Ti - Tw)/Ri + (To - Tw)/Ro)/Cw",
        },
        "inputs": {"To": "linear"},
    }
    start = {"Ti": about(37.87, 0.2), "Tw": about(35.87, 3)}
    known = {"Ri": 2.71431, "Ro": 27.0694, "Ci": 0.836363, "Cw": 4.56089}
    yield (
        "A house's heating",
        rig(read(folder / "house/run.csv"), "P", ["Ti", "To"], model=house, constants=known, initial=start),
    )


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


def in_doubt(request: dict[str, Any], truth: Any) -> list[str]:
    priors = {name: about(value, abs(value) / 5) for name, value in request["constants"].items()}
    result = tvpfit.estimate(request | {"constants": priors})
    error, inside = score(result, next(iter(result.varying)), truth)
    reasons = ", ".join(f"`{each.reason}`" for each in result.warnings)
    return [f"{error:.3f}", f"{inside:.0%}", f"{result.provenance.seconds:.0f}", reasons]


def after_calibration(request: dict[str, Any], truth: Any, folder: Path) -> list[str]:
    (curve,) = request["varying"]
    runs = {}
    for path in sorted(folder.glob("calibration*.csv")):
        table = read(path)
        rows = {name: table[name] for name in (*request["observations"], curve)}
        runs[path.stem] = {"observations": rows, "recorded": {curve: "linear"}}
        if "Ti" in rows:
            # The house was cold before it was heated.
            runs[path.stem]["initial"] = {"Ti": about(rows["Ti"][0], 0.2), "Tw": about(rows["Ti"][0], 3)}
    ranges = {
        name: {"low": value / 5, "high": value * 5, "scale": "log"} for name, value in request["constants"].items()
    }
    result = tvpfit.estimate(request | {"constants": ranges, "runs": runs})
    error, inside = score(result, curve, truth)
    band = result.varying[curve]
    half_width = np.median(np.subtract(band.upper, band.lower)) / 2 / np.std(truth)
    return [f"{error:.3f}", f"{inside:.0%}", f"{half_width:.2f}"]


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--plot", type=click.Path(path_type=Path))
@click.option("--doubt", is_flag=True)
@click.option("--calibrated", is_flag=True)
def main(folder: Path, plot: Path | None, doubt: bool, calibrated: bool) -> None:
    cases = dict(rigs(folder))
    if calibrated:
        lines = ([name, *after_calibration(*cases[name], folder / own)] for name, own in CALIBRATED.items())
        return print_table("Calibrated", ["Recording", "Error", "In band", "Half-width"], lines)
    if doubt:
        headings = ["Recording", "Error", "In band", "Seconds", "Warnings"]
        return print_table("With doubtful constants", headings, ([name, *in_doubt(*cases[name])] for name in cases))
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
