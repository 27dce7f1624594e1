"""A file as the form shows it. Unlike `/v1/tables` this goes on past a bad column, which the user may not need."""

from contextlib import suppress
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.errors import Fault, RequestError, shorten
from tvpfit.spec.observations import model_time
from tvpfit.tables.column import Column
from tvpfit.tables.matching import match
from tvpfit.tables.sheet import Sheet
from tvpfit.tables.time_choice import time_column

_ROWS_SHOWN = 3
_MOST_FAULTS = 5
_MOST_RUNS = 1_000
# A plot is so many points wide, and each shows the least and the greatest of its stretch.
_PLOT_WIDTH = 150
_PLOT_HEIGHT = 60


def _positions(sheet: Sheet, times: Column | None) -> Floats:
    """Each row's place across a plot: by its time, or failing that by its number."""
    places = np.arange(sheet.rows, dtype=float)
    with suppress(RequestError, ValueError):
        if times and None not in (cells := sheet.values(times)):
            places = model_time(cells, "second")[0]
    return np.asarray((places - places.min()) / (np.ptp(places) or 1) * _PLOT_WIDTH)


def _plot(places: Floats, cells: list[Any]) -> dict[str, Any] | None:
    values = np.array([cell if type(cell) is float else np.nan for cell in cells])
    present = ~np.isnan(values)
    if not present.any():
        return None
    places = places[present]
    values = values[present]
    heights = _PLOT_HEIGHT * (0.95 - 0.9 * (values - values.min()) / (np.ptp(values) or 1))
    if len(values) > 2 * _PLOT_WIDTH:
        slots = places.astype(int)
        lowest = np.full(_PLOT_WIDTH + 1, np.inf)
        highest = np.full(_PLOT_WIDTH + 1, -np.inf)
        np.minimum.at(lowest, slots, heights)
        np.maximum.at(highest, slots, heights)
        used = np.unique(slots)
        places = np.repeat(used, 2)
        heights = np.column_stack([lowest[used], highest[used]]).ravel()
    # Where time starts again, so does the line.
    moves = np.where(np.diff(places, prepend=np.inf) < 0, "M", "L")
    path = "".join(f"{move}{x:.1f} {y:.1f}" for move, x, y in zip(moves, places, heights, strict=True))
    return {"path": f"{path}h0", "low": values.min().item(), "high": values.max().item()}


def preview_of(sheet: Sheet, times: list[str | int], names: list[str], parameters: list[str]) -> dict[str, Any]:
    """`names` are those to find columns for, and `parameters` those that no column is to be taken for."""
    matched: dict[str, Column] = {}
    faults: list[Fault] = []
    with suppress(RequestError):
        matched = sheet.named({"t": times or None})
        matched = match(sheet, names, {"t": times} if times else {}, parameters)
    naming = sheet.naming
    # What the form shows is sent as the user's choice, so it must not guess where a job would ask.
    try:
        if found := time_column(sheet, matched):
            matched["t"] = found
    except RequestError as error:
        # A fault of another column's waits for the job, as the user may yet choose differently.
        faults += [fault for fault in error.faults if fault.path[0] != "columns" or fault.path == ("columns", "t")]
    places = _positions(sheet, matched.get("t"))
    columns = []
    for column in sheet.columns:
        try:
            cells = sheet.shown(column)
        except RequestError as error:
            cells = column.cells
            faults += error.faults
        first = [shorten(cell, 30) if isinstance(cell, str) else cell for cell in cells[:_ROWS_SHOWN]]
        plot = None if column is matched.get("t") else _plot(places, cells)
        columns.append(
            {"heading": column.heading, "number": column.number, "kind": column.kind, "cells": first, "plot": plot}
        )
    return {
        "rows": sheet.rows,
        "columns": columns,
        "runs": list(dict.fromkeys(filter(None, naming.cells)))[:_MOST_RUNS] if naming else [],
        "matched": {name: column.heading for name, column in matched.items()},
        "notes": [*sheet.notes, *(note for column in sheet.columns for note in column.notes)],
        "errors": [
            {"field": fault.field, "message": fault.message} for fault in list(dict.fromkeys(faults))[:_MOST_FAULTS]
        ],
    }
