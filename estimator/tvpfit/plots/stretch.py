"""A result cut down to a stretch of time, so that a figure of it scales to what is left."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from tvpfit.spec.result import Band, History, Prediction, Residuals, Result

Span = tuple[float, float]
Banded = TypeVar("Banded", Result, Prediction)


def _at(values: list[float], places: Any) -> list[float]:
    return list(np.asarray(values)[places])


def _bands_within(whole: Banded, span: Span) -> Banded:
    """With a point beyond each end, so that lines reach the frame."""
    order = np.argsort(whole.grid)
    first, last = np.searchsorted(np.asarray(whole.grid)[order], span)
    places = order[max(first - 1, 0) : last + 1]

    def cut(bands: Mapping[str, Band]) -> dict[str, Band]:
        return {
            name: band.model_copy(update={part: _at(getattr(band, part), places) for part in Band.model_fields})
            for name, band in bands.items()
        }

    changes = {"grid": _at(whole.grid, places), "varying": cut(whole.varying), "states": cut(whole.states)}
    return whole.model_copy(update=changes)


def result_within(result: Result, span: Span) -> Result:
    predictions = [_bands_within(each, span) for each in result.predictions]
    return _bands_within(result, span).model_copy(update={"predictions": predictions})


def history_within(history: History, span: Span) -> History:
    def cut(column: Residuals) -> Residuals:
        inside = (span[0] <= np.asarray(column.t)) & (np.asarray(column.t) <= span[1])
        return Residuals.model_construct(**{part: _at(values, inside) if values else [] for part, values in column})  # type: ignore[arg-type]

    return history.model_copy(update={"residuals": {name: cut(column) for name, column in history.residuals.items()}})
