"""A fit in the terminal and on disk."""

import json
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, get_args

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from tvpfit import plots
from tvpfit.export.answers import answer_rows
from tvpfit.export.calibration import calibration_tables
from tvpfit.export.estimates import (
    assumption_lines,
    column_lines,
    curve_lines,
    estimate_lines,
    run_lines,
    solution_table,
)
from tvpfit.export.report import html_report
from tvpfit.export.spreadsheets import as_csv, curve_parts, prediction_parts
from tvpfit.export.summary import at_a_glance, warnings_in_words
from tvpfit.spec.result import Ensemble, History, Result
from tvpfit_cli.job_command import REFUSED, Stop, say

_FILES = [
    *("result.json", "result.csv", "predictions.csv", "history.json", "ensemble.json", "calibration.json"),
    "report.html",
    *(f"{name}.{kind}" for name in plots.FIGURES for kind in get_args(plots.Format)),
]
_OF_BATCH = ["results.csv", "curves.csv"]


def prepare_folder(out: Path | None, *inputs: Path | None, for_batch: bool = False) -> None:
    """Before the fit, so that none is wasted on a folder that cannot take it."""
    if out is None:
        return
    out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=out).close()
    names = _OF_BATCH if for_batch else _FILES
    replaced = [out / name for name in names if (out / name).exists()]
    for path in filter(None, inputs):
        if any(file.samefile(path) for file in replaced):
            raise Stop(REFUSED, "file_error", f"{path} would be overwritten; choose another folder for --out.")


def tell_notes(notes: Sequence[str]) -> None:
    for note in notes:
        say(note, err=True, colour="bright_black")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    columns = (TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=1)
        yield lambda done: bar.update(task, completed=done)


def write_folder(
    out: Path, request: Mapping[str, Any], notes: list[str], result: Result, history: History, ensemble: Ensemble
) -> None:
    # What an earlier fit left, and this one does not write, would pass for its own.
    for file in _FILES:
        (out / file).unlink(missing_ok=True)
    for stem, document in (("result", result), ("history", history), ("ensemble", ensemble)):
        (out / f"{stem}.json").write_bytes(document.model_dump_json().encode())
    (out / "result.csv").write_bytes(as_csv(curve_parts(result)))
    if result.calibration:
        (out / "calibration.json").write_text(result.calibration.model_dump_json(indent=1), encoding="utf-8")
    if result.predictions:
        (out / "predictions.csv").write_bytes(as_csv(prediction_parts(result)))
    names = plots.figures_of(result)
    with progress_bar("Drawing") as progress:
        for done, name in enumerate(names, start=1):
            figure = plots.plot(result, name, history=history, ensemble=ensemble)
            for kind in get_args(plots.Format):
                (out / f"{name}.{kind}").write_bytes(plots.image(figure, kind))
            progress(done / len(names))
    seeded = {**request, "seed": result.provenance.seed}
    (out / "report.html").write_bytes(
        html_report(result, seeded, lambda name: (out / f"{name}.svg").read_bytes(), notes)
    )


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if not rows:
        return
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]

    def aligned(row: Sequence[str]) -> str:
        name, *cells = row
        return "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])

    say("\n" + aligned(headings), colour="cyan")
    for row in rows:
        say(aligned(row))


def print_result(result: Result, out: Path | None, as_json: bool) -> None:
    for warning in result.warnings:
        say(textwrap.fill(f"Warning ({warning.code}): {warning.message}", 100), err=as_json, colour="yellow")
    if as_json:
        click.echo(json.dumps(result.model_dump(mode="json")))
        return
    say(f"\n{result.label or 'Fitted'} ({result.provenance.seconds:.2g} s, seed {result.provenance.seed})")
    for name, words in curve_lines(result).items():
        say(f"{name}(t): {words}")
    _table(("Summary", "value", "95 % interval"), answer_rows(result))
    _table(("Estimate", "mean", "sd", "95 % interval"), estimate_lines(result))
    _table(*solution_table(result))
    _table(("Column", "cells", "noise", "misfit", "autocorrelation"), column_lines(result))
    if tables := calibration_tables(result):
        _table(*tables.constants)
        _table(*tables.misses)
    for name, parts in run_lines(result).items():
        if parts:
            say(" · ".join([f"Run {name}", *parts]))
    if lines := assumption_lines(result):
        say("\n" + textwrap.fill(" ".join(lines), 100))
    if out:
        say(f"\nThe curves and figures are in {out}; open report.html there.")
    else:
        say("\nAdd --out DIR to keep the curves and figures.")


def print_summary(table: dict[str, list[Any]]) -> None:
    """Of a batch's table, the columns that a terminal has room for."""
    shown = {"label": [label or job for label, job in zip(table["label"], table["job"], strict=True)]}
    if "run" in table:
        shown["run"] = [run or "" for run in table["run"]]
    shown["status"] = [error or status for error, status in zip(table["error"], table["status"], strict=True)]
    columns = [*shown.items(), *at_a_glance(table), ("warnings", list(map(warnings_in_words, table["warnings"])))]
    headings = [heading for heading, _ in columns]
    rows = list(zip(*(cells for _, cells in columns), strict=True))
    _table(headings, rows)
