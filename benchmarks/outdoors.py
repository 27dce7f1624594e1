"""Real records from outdoors. The files are other people's; docs/benchmarks.md says where they are from.

python -m benchmarks.outdoors FOLDER

FOLDER holds lake/sparkling.csv, covid/germany.csv, carbon/mauna_loa.csv, carbon/inventory.csv and rain/run.csv.
With --plot FILE, each curve is drawn over its reference.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import tvpfit
from benchmarks.recordings import about, read
from benchmarks.report import print_table
from tvpfit.arrays import Floats


class Record(NamedTuple):
    title: str
    request: dict[str, Any]  # its first curve is the one that is compared
    times: Floats
    reference: Floats


def columns(table: Any, *names: str) -> dict[str, Floats]:
    return {name: table[name] for name in ("t", *names)}


def lake(folder: Path) -> Record:
    table = read(folder / "lake/sparkling.csv")
    request = {
        "model": {"equations": {"O": "production + k*(sat - O)"}, "inputs": {"k": "linear", "sat": "linear"}},
        "varying": {"production": {"resolution": 3 / 24}},
        "observations": columns(table, "O", "k", "sat"),
    }
    return Record("A lake's net production, over 3 hours", request, table["t"], table["reference"])


def epidemic(folder: Path) -> Record:
    table = read(folder / "covid/germany.csv")
    infected = about(2.0 * table["cases"][0], 1.4 * table["cases"][0])
    request = {
        "model": "reproduction_number",
        "constants": {"latent": 2, "infectious": 2, "reported": 1, "weekend": {"low": 0.2, "high": 1.2}},
        "varying": {"R": {"resolution": 7}},
        "initial": {"E": infected, "I": infected},
        "noise": {"observation": {"cases": {"counts": "auto"}}},
        "observations": columns(table, "cases"),
    }
    # The published R starts later, and is dated about 6.5 days after the infections that it is about.
    return Record("R in Germany, over a week", request, table["t"][12:] - 6.5, table["R"][12:])


def carbon(folder: Path) -> Record:
    """The response of Joos et al. (2013): each box's share of the emissions, and its lifetime in years."""
    shares = [0.2173, 0.2240, 0.2824, 0.2763]
    lifetimes = [1e9, 394.4, 36.54, 4.304]
    # In GtC, from the emissions before 1959.
    contents = [43.75, 40.81, 24.70, 4.382]
    boxes = {f"box{n}": f"{shares[n]}*emissions - box{n}/{lifetimes[n]}" for n in range(4)}
    request = {
        "model": {"equations": boxes, "outputs": {"co2": f"262.098 + ({' + '.join(boxes)})/2.124 + season"}},
        "varying": {"emissions": {"resolution": 1}, "season": {"period": 1, "mean": 0}},
        "initial": {box: about(content, 0.03 * content) for box, content in zip(boxes, contents, strict=True)},
        "observations": columns(read(folder / "carbon/mauna_loa.csv"), "co2"),
    }
    inventory = read(folder / "carbon/inventory.csv")
    return Record("Emissions from Mauna Loa, over a year", request, inventory["t"], inventory["emissions"])


def rain(folder: Path) -> Record:
    """The constants were fitted to three other spells."""
    table = read(folder / "rain/run.csv")
    equations = {"soil": "(rain - soil)/0.5103", "Q": "0.04117*Q^0.3316*(soil - E - Q)"}
    request = {
        "model": {"equations": equations, "inputs": {"E": "hold"}, "positive": ["Q", "rain"]},
        "varying": {"rain": {}},
        "initial": {"soil": about(0.1, 0.3), "Q": about(table["Q"][0], 0.01)},
        "observations": columns(table, "Q", "E"),
    }
    return Record("Hourly rain from a brook", request, table["t"][:-1] + 0.5, table["P"][:-1])


def line(record: Record, axes: Axes) -> list[str]:
    result = tvpfit.estimate(record.request | {"seed": 0})
    curve = next(iter(result.varying.values()))
    axes.fill_between(result.grid, curve.lower, curve.upper, color="C1", alpha=0.3, linewidth=0)
    axes.plot(result.grid, curve.mean, "C1", record.times, record.reference, "k", linewidth=0.8)
    axes.set_title(record.title)
    misses = np.interp(record.times, result.grid, curve.mean) - record.reference
    error = np.sqrt(np.nanmean(misses**2)) / np.nanstd(record.reference)
    noise = ", ".join(f"`{kind}`" for column in result.diagnostics.residuals.values() for kind in column.noise)
    return [record.title, f"{error:.2f}", f"{result.provenance.seconds:.0f}", noise]


def records(folder: Path) -> Iterator[Record]:
    return (each(folder) for each in (lake, epidemic, carbon, rain))


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--plot", type=click.Path(path_type=Path))
def main(folder: Path, plot: Path | None) -> None:
    figure = Figure((12, 9), layout="constrained")
    rows = (line(record, axes) for record, axes in zip(records(folder), figure.subplots(4), strict=True))
    print_table("Outdoor records", ["Curve", "Error", "Seconds", "Noise found"], rows)
    if plot:
        figure.savefig(plot)


if __name__ == "__main__":
    main()
