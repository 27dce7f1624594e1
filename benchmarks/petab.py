"""Published problems, fitted from their bounds alone.

python -m benchmarks.petab PROBLEM.yaml ...
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import click

import tvpfit
from benchmarks.report import print_table
from tvpfit.pipeline import warm_up

HEADINGS = (
    "Problem",
    "Unknowns",
    "−log L, published values",
    "Best found",
    "Solutions",
    "Draws",
    "Seconds",
    "Warnings",
)


def lines(paths: Iterable[Path]) -> Iterator[list[object]]:
    for path in paths:
        nominal, fitted = (tvpfit.estimate(tvpfit.from_petab(path, each) | {"seed": 0}) for each in (False, True))
        draws, reasons = fitted.provenance.effective_sample_size, dict.fromkeys(w.reason for w in fitted.warnings)
        yield [
            path.stem.partition("_")[0],
            len(fitted.constants),
            *(f"{-(result.diagnostics.log_likelihood or 0):.2f}" for result in (nominal, fitted)),
            len(fitted.solutions),
            f"{draws:,.0f}" if draws else "normal",
            f"{fitted.provenance.seconds:.1f}",
            ", ".join(f"`{reason}`" for reason in reasons),
        ]


@click.command(help=__doc__)
@click.argument("paths", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(paths: tuple[Path, ...]) -> None:
    warm_up()
    print_table("PEtab", HEADINGS, lines(paths))


if __name__ == "__main__":
    main()
