"""The paper's tables over many draws, beside its single ones; then the same cases with nothing tuned.

python -m benchmarks.paper [--draws 100]
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import click
import numpy as np

import tvpfit
from benchmarks.oscillator import FORCES, PERIOD, paper_request, score, untuned_request
from benchmarks.report import print_table

# The published posterior means for M = 1 to 5, in the order of our coefficients.
KNOWN = [
    [-0.1328, -0.2106, 0.3387],
    [-0.0306, -0.3373, -0.2012, 0.1689, -0.2770],
    [0.0303, -0.0013, -0.0927, 0.0545, -0.5236, 2.0299, 0.0594],
    [-0.0083, -0.0000, -0.0624, 0.0195, -0.5032, 2.0047, -0.0032, 0.1099, 0.0431],
    [-0.0552, 0.0255, -0.0784, -0.0035, -0.4689, 2.0538, -0.0533, 0.1303, 0.0053, -0.1584, 0.1012],
]
UNKNOWN = [
    [-0.3468, 0.5621, 0.2776],
    [0.1705, -0.0454, 0.0085, 1.7142, -0.0627],
    [-0.0053, -0.0043, -0.0760, -0.0479, -0.5039, 2.0026, 0.0926],
    [0.0962, -0.0709, 0.0274, -0.0343, -0.5476, 1.9663, -0.4897, 0.0487, -0.2534],
    [0.0014, -0.1448, -0.1032, 0.0747, -1.3471, 2.4455, -0.8694, 0.3266, 0.4760, -0.0178, 0.3467],
]
DERIVATIVE = [
    [-0.0643, 0.1410, -0.0073],
    [0.3544, -0.0439, 0.1723, -0.0865, -0.1852],
    [-0.5720, -0.0134, -0.0814, 0.0034, -0.4840, 2.0026, -0.0318],
    [-0.4168, 0.0590, -0.0612, -0.0505, -0.4655, 2.0152, 0.0115, 0.1162, 0.1301],
    [-0.2902, -0.0324, -0.0894, 0.0073, -0.5573, 1.9659, 0.0038, 0.1577, 0.1571, -0.2124, 0.1677],
]
KNOWN_ERRORS = [1.0211, 1.0087, 0.0645, 0.0657, 0.1282]
UNKNOWN_ERRORS = [1.0373, 0.3170, 0.0554, 0.2288, 0.8050]
UNKNOWN_PERIODS = [10.0386, 12.5959, 18.8658, 18.8024, 18.9363]
RANGE = {"low": 15, "high": 20}
# Name, force, the published error, the paper's basis, and all that tvpfit is told.
CASES: list[tuple[str, str, float, dict[str, Any], dict[str, Any]]] = [
    ("Two tones, period known", "sine", 0.0645, {"period": PERIOD, "terms": 3}, {"period": PERIOD}),
    ("Two tones, period unknown", "sine", 0.0554, {"period": RANGE, "terms": 3}, {}),
    ("Line", "linear", 0.0239, {"increment": 0.01, "terms": 1}, {}),
    ("Cubic", "cubic", 0.1596, {"increment": 0.01, "terms": 6}, {}),
    ("Step", "step", 0.2737, {"increment": 0.01, "terms": 21}, {}),
]


def scores(results: list[tvpfit.Result], force: str) -> Any:
    return np.array([score(result, "force", FORCES[force](np.array(result.grid))) for result in results]).T


def beside(published: float | None, draws: Any) -> str:
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return f"{'–' if published is None else f'{published:.3f}'} / {middle:.3f} ({low:.2f} to {high:.2f})"


def table_rows(
    draws: int, form: str, period: Any, published: list[list[float]], errors: list[float] | None
) -> Iterator[list[str]]:
    @cache
    def runs(terms: int) -> list[tvpfit.Result]:
        return [tvpfit.estimate(paper_request("sine", seed, form, period=period, terms=terms)) for seed in range(draws)]

    curves = [[result.varying["force"] for result in runs(terms)] for terms in range(1, 6)]
    for index in range(11):
        cells = [
            beside(row[index], [curve.coefficients.mean[index] for curve in found]) if index < len(row) else ""
            for row, found in zip(published, curves, strict=True)
        ]
        yield ["θ0" if form == "derivative" and not index else f"c{index}", *cells]
    if period is RANGE:
        periods = ([curve.period.mean for curve in found if curve.period] for found in curves)
        yield ["P", *map(beside, UNKNOWN_PERIODS, periods)]
    yield ["Error", *(beside(errors[m] if errors else None, scores(runs(m + 1), "sine")[0]) for m in range(5))]


def case_rows(draws: int) -> Iterator[list[str]]:
    for name, force, published, tuned, told in CASES:
        cells = [name, f"{published:.3f}"]
        for build, basis in ((paper_request, tuned), (untuned_request, told)):
            results = [tvpfit.estimate(build(force, seed, **basis)) for seed in range(draws)]
            errors, inside = scores(results, force)
            cells += [f"{np.median(errors):.3f}", f"{inside.mean():.0%}"]
        yield [*cells, f"{np.median([result.provenance.seconds for result in results]):.2f}"]


@click.command()
@click.option("--draws", default=100, show_default=True, help="Data sets, each with its own seed.")
def main(draws: int) -> None:
    print(f"Cells are: published / median of {draws} draws (5 % to 95 %). Errors are RMSE over the true curve's sd.")
    headings = ["", *(f"M = {terms}" for terms in range(1, 6))]
    print_table("Known period", headings, table_rows(draws, "direct", PERIOD, KNOWN, KNOWN_ERRORS))
    print_table("Period drawn from 15 to 20", headings, table_rows(draws, "direct", RANGE, UNKNOWN, UNKNOWN_ERRORS))
    print_table("Derivative form", headings, table_rows(draws, "derivative", PERIOD, DERIVATIVE, None))
    columns = ["Case", "Paper", "Its filter", "In band", "tvpfit, untuned", "In band", "Seconds"]
    print_table("Median errors", columns, case_rows(draws))


if __name__ == "__main__":
    main()
