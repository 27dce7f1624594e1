"""A result's curves as CSV for a spreadsheet."""

import csv
from collections.abc import Iterable
from datetime import datetime, timedelta
from io import StringIO
from typing import Any

from tvpfit.spec.observations import SECONDS
from tvpfit.spec.result import Band, Prediction, Result


def _date(epoch: datetime, seconds: float) -> str:
    try:
        return (epoch + timedelta(milliseconds=round(1000 * seconds))).replace(tzinfo=None).isoformat(" ")
    except OverflowError:
        return ""


def _columns(result: Result, curves: Result | Prediction) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"t": curves.grid}
    if result.epoch and result.time_unit:
        epoch, seconds = datetime.fromisoformat(result.epoch), SECONDS[result.time_unit]
        columns["date_utc" if epoch.tzinfo else "date"] = [_date(epoch, time * seconds) for time in curves.grid]
    # A name never starts as a formula does, and with its suffix even MAR1 or TRUE stays text in a spreadsheet.
    for name, band in (*curves.varying.items(), *curves.states.items()):
        columns |= {f"{name}_{part}": getattr(band, part) for part in Band.model_fields}
    return columns


def _file(headings: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    writer = csv.writer(text := StringIO())
    writer.writerow(headings)
    writer.writerows(rows)
    # Excel reads θ rightly only after a byte-order mark, which other programs trip over.
    return (content := text.getvalue()).encode("utf-8" if content.isascii() else "utf-8-sig")


def _stacked(heading: str, tables: list[tuple[Any, dict[str, list[Any]]]]) -> bytes:
    """One under another, each after its label. A column that one lacks is empty there."""
    names = list(dict.fromkeys(name for _, table in tables for name in table))
    rows = (
        (label, *row)
        for label, table in tables
        for row in zip(*(table.get(name, [""] * len(table["t"])) for name in names), strict=True)
    )
    return _file([heading, *names], rows)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def result_csv(result: Result) -> bytes:
    """With runs, the first column names each; it is empty for the request's own rows."""
    if result.runs:
        runs = {"": result} | {_as_text(name): result.of_run(name) for name in result.runs}
        return _stacked("run", [(name, _columns(run, run)) for name, run in runs.items() if run.grid])
    columns = _columns(result, result)
    return _file(list(columns), zip(*columns.values(), strict=True))


def predictions_csv(result: Result) -> bytes:
    """The predictions one under another, numbered from 1."""
    tables = [_columns(result.of_run(each.run) if each.run else result, each) for each in result.predictions]
    return _stacked("prediction", list(enumerate(tables, 1)))
