"""Figures of bands over time: the parameters, the states with the data, and predictions."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from tvpfit.arrays import Floats
from tvpfit.errors import shorten
from tvpfit.plots.canvas import (
    BLUE,
    INK,
    LABEL,
    LITERAL,
    MOST_PANELS,
    PALE,
    SMALL,
    VERMILION,
    Canvas,
    Numbers,
    TimeAxis,
    name_axis,
)
from tvpfit.plots.hosted import Hosts, canvas_on
from tvpfit.plots.many import MOST_CELLS, Cell, plate
from tvpfit.plots.rows import draw_row, panels_of
from tvpfit.plots.stretch import Span
from tvpfit.spec.result import Band, History, Result

# More are drawn as a plate, with no axes of their own.
_MOST_RUNS_WITH_AXES = 8


class Overlay(NamedTuple):
    """A logged column, to be drawn over the curve that it is the truth of."""

    curve: str
    heading: str
    times: Numbers
    values: Numbers


def _draw(canvas: Canvas, axes: Axes, x: Floats, bands: Mapping[str, Band], colour: str, key: str) -> None:
    """One band, or a row of them."""
    if len(bands) > 1:
        draw_row(canvas, axes, x, bands)
    else:
        (band,) = bands.values()
        canvas.band(axes, x, band.mean, band.lower, band.upper, colour, key)


def _stack(
    result: Result,
    bands: Mapping[str, Band],
    panels: Mapping[str, list[str]],
    history: History | None,
    colour: str,
    span: Span | None,
    hosts: Hosts,
    overlay: Overlay | None = None,
) -> Canvas:
    names = list(panels)[:MOST_PANELS]
    canvas = canvas_on(hosts, 1.4 + 1.5 * len(names))
    column = [axes for (axes,) in canvas.panels(len(names))]
    time = TimeAxis(result, [*result.grid, *(history.t[-1:] if history else ())], span)
    first, last = span or (-math.inf, math.inf)
    for axes, name in zip(column, names, strict=True):
        _draw(canvas, axes, time(result.grid), {each: bands[each] for each in panels[name]}, colour, "Estimate")
        name_axis(axes, name, result.units.get(panels[name][0]))
        if history and (data := history.residuals.get(name)):
            key = "Data (thinned)" if history.thinned else "Data"
            canvas.keys[key] = canvas.points(axes, time(data.t), data.observed, INK)
        if overlay and overlay.curve == name:
            inside = (first <= np.asarray(overlay.times)) & (np.asarray(overlay.times) <= last)
            times, values = time(overlay.times)[inside], np.asarray(overlay.values)[inside]
            canvas.keys[f"Recorded: {shorten(overlay.heading, 30)}"] = canvas.line(axes, times, values, INK)
        fit = result.diagnostics.residuals.get(name)
        if wild := [cell for cell in (fit.outliers if fit else ()) if first <= cell.t <= last]:
            canvas.crosses(axes, time([cell.t for cell in wild]), [cell.value for cell in wild])
        if history and max(result.grid) > history.t[-1]:
            start, stop = time([max(history.t[-1], min(result.grid)), max(result.grid)])
            canvas.keys["Past the data"] = axes.axvspan(start, stop, color=PALE, lw=0, zorder=0)
    time.mark(column)
    return canvas.finish(len(panels))


def curves(result: Result, history: History | None, span: Span | None, overlay: Overlay | None, hosts: Hosts) -> Canvas:
    panels = {name: [name] for name in result.varying}
    return _stack(result, result.varying, panels, history, VERMILION, span, hosts, overlay)


def states(result: Result, history: History | None, span: Span | None, hosts: Hosts) -> Canvas:
    panels = panels_of(result.states, apart=result.diagnostics.residuals)
    return _stack(result, result.states, panels, history, BLUE, span, hosts)


def runs(result: Result, history: History | None, hosts: Hosts) -> Canvas:
    names = list(result.runs)[:MOST_CELLS]
    if len(names) > _MOST_RUNS_WITH_AXES:
        cells = [Cell.of(name, result.of_run(name), history and history.runs[name]) for name in names]
        return plate(cells, len(result.runs), hosts)
    abreast = min(len(names), 2)
    canvas = canvas_on(hosts, 0.8 + 1.5 * (rows := -(-len(names) // abreast)))
    panels = [axes for row in canvas.panels(rows, [1] * abreast) for axes in row]
    for axes, name in zip(panels, names, strict=False):
        run = result.of_run(name)
        shown, time = next(iter(run.varying or run.diagnostics.residuals)), TimeAxis(run, run.grid)
        band, colour = (run.varying[shown], VERMILION) if run.varying else (run.states[shown], BLUE)
        canvas.band(axes, time(run.grid), band.mean, band.lower, band.upper, colour, "Curve" if run.varying else "Fit")
        if typical := run.typical.get(shown):
            canvas.keys["Typical"] = canvas.dashes(axes, time(run.grid), typical)
        if history and (data := history.runs[name].residuals.get(shown)):
            canvas.keys["Data"] = canvas.points(axes, time(data.t), data.observed, INK)
        axes.set_title(shorten(name, 40), fontsize=SMALL, loc="left", pad=2, **LITERAL)
        name_axis(axes, shown, run.units.get(shown))
        time.mark([axes], 5)
    for spare in panels[len(names) :]:
        spare.remove()
    return canvas.finish()


def predictions(result: Result, span: Span | None, hosts: Hosts) -> Canvas:
    """A stack of panels for each prediction, two stacks abreast."""
    panels = panels_of(result.predictions[0].states) | {name: [name] for name in result.predictions[0].varying}
    shown = list(panels)[:MOST_PANELS]
    runs = result.predictions[: max(1, MOST_PANELS // len(shown))]
    abreast = min(len(runs), 2)
    rows = -(-len(runs) // abreast) * len(shown)
    canvas = canvas_on(hosts, 1.1 + 1.35 * rows)
    grid = canvas.panels(rows, [1] * abreast)
    for number, run in enumerate(runs):
        top = number // abreast * len(shown)
        column = [row[number % abreast] for row in grid[top : top + len(shown)]]
        time = TimeAxis(result.of_run(run.run) if run.run else result, run.grid, span)
        for axes, name in zip(column, shown, strict=True):
            bands = run.states | run.varying
            if panels[name][0] not in bands:
                continue
            _draw(canvas, axes, time(run.grid), {each: bands[each] for each in panels[name]}, BLUE, "Prediction")
            name_axis(axes, name, result.units.get(panels[name][0]))
        title = [f"Prediction {number + 1} of {len(result.predictions)}"] * (len(result.predictions) > 1)
        if run.subject != "same":
            title.append(f"{run.subject} subject")
        # A row's names stand above its panel, and the title above those.
        pad = 2 * LABEL if len(panels[shown[0]]) > 1 else None
        column[0].set_title(": ".join(title), fontsize=LABEL, loc="right", pad=pad)
        time.mark(column, 9 if abreast == 1 else 5)
    for row in grid:
        if not row[-1].has_data():
            row[-1].remove()
    return canvas.finish(len(panels))
