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
    return text.getvalue().encode("utf-8" if "".join(headings).isascii() else "utf-8-sig")


def result_csv(result: Result) -> bytes:
    columns = _columns(result, result)
    return _file(list(columns), zip(*columns.values(), strict=True))


def predictions_csv(result: Result) -> bytes:
    """The predictions one under another, numbered from 1."""
    tables = [_columns(result, prediction) for prediction in result.predictions]
    rows = ((number, *row) for number, table in enumerate(tables, 1) for row in zip(*table.values(), strict=True))
    return _file(["prediction", *tables[0]], rows)
