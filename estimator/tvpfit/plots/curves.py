"""Figures of bands over time: the parameters, the states with the data, and predictions."""

from collections.abc import Mapping

from matplotlib.ticker import MaxNLocator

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
    TimeAxis,
    name_axis,
)
from tvpfit.spec.result import Band, History, Result

_MOST_RUNS = 96


def _stack(result: Result, bands: Mapping[str, Band], history: History | None, colour: str) -> Canvas:
    names = list(bands)[:MOST_PANELS]
    canvas = Canvas(1.4 + 1.5 * len(names))
    column = [axes for (axes,) in canvas.panels(len(names))]
    time = TimeAxis(result, [*result.grid, *(history.t[-1:] if history else ())])
    for axes, name in zip(column, names, strict=True):
        band = bands[name]
        canvas.band(axes, time(result.grid), band.mean, band.lower, band.upper, colour, "Estimate")
        name_axis(axes, name, result.units.get(name))
        if history and (data := history.residuals.get(name)):
            key = "Data (thinned)" if history.thinned else "Data"
            canvas.keys[key] = canvas.points(axes, time(data.t), data.observed, INK)
        if (fit := result.diagnostics.residuals.get(name)) and fit.outliers:
            canvas.crosses(axes, time([cell.t for cell in fit.outliers]), [cell.value for cell in fit.outliers])
        if history and max(result.grid) > history.t[-1]:
            start, stop = time([max(history.t[-1], min(result.grid)), max(result.grid)])
            canvas.keys["Past the data"] = axes.axvspan(start, stop, color=PALE, lw=0, zorder=0)
    time.mark(column)
    return canvas.finish(len(bands))


def curves(result: Result, history: History | None) -> Canvas:
    return _stack(result, result.varying, history, VERMILION)


def states(result: Result, history: History | None) -> Canvas:
    observed_first = sorted(result.states, key=lambda name: name not in result.diagnostics.residuals)
    return _stack(result, {name: result.states[name] for name in observed_first}, history, BLUE)


def runs(result: Result, history: History | None) -> Canvas:
    """Small panels, as many as a plate has wells."""
    names = list(result.runs)[:_MOST_RUNS]
    abreast = 1 if len(names) == 1 else 2 if len(names) <= 8 else 4 if len(names) <= 32 else 8
    rows, small = -(-len(names) // abreast), abreast > 4
    canvas = Canvas(0.8 + rows * (0.85 if small else 1.5))
    panels = [axes for row in canvas.panels(rows, [1] * abreast) for axes in row]
    for axes, name in zip(panels, names, strict=False):
        run = result.of_run(name)
        shown, time = next(iter(run.varying or run.diagnostics.residuals)), TimeAxis(run, run.grid)
        band, colour = (run.varying[shown], VERMILION) if run.varying else (run.states[shown], BLUE)
        canvas.band(axes, time(run.grid), band.mean, band.lower, band.upper, colour, "Curve" if run.varying else "Fit")
        if history and (data := history.runs[name].residuals.get(shown)):
            canvas.keys["Data"] = canvas.points(axes, time(data.t), data.observed, INK)
        title = shorten(name, 12 if small else 24) + f": {shorten(shown, 16)}" * (not small)
        axes.set_title(title, fontsize=SMALL, loc="left", pad=2, **LITERAL)
        time.mark([axes], 5 if abreast <= 2 else 3)
        if small:
            axes.tick_params(labelsize=SMALL - 3, pad=1)
            axes.xaxis.set_major_locator(MaxNLocator(2))
        if abreast > 2:
            axes.set_xlabel("")
    for spare in panels[len(names) :]:
        spare.remove()
    if len(names) < len(result.runs):
        canvas.supxlabel(f"The first {len(names)} of {len(result.runs):,} runs are shown.", fontsize=SMALL)
    return canvas.finish()


def predictions(result: Result) -> Canvas:
    """A stack of panels for each prediction, two stacks abreast."""
    names = [*result.predictions[0].states, *result.predictions[0].varying]
    shown = names[:MOST_PANELS]
    runs = result.predictions[: max(1, MOST_PANELS // len(shown))]
    abreast = min(len(runs), 2)
    rows = -(-len(runs) // abreast) * len(shown)
    canvas = Canvas(1.1 + 1.35 * rows)
    grid = canvas.panels(rows, [1] * abreast)
    for number, run in enumerate(runs):
        top = number // abreast * len(shown)
        column = [row[number % abreast] for row in grid[top : top + len(shown)]]
        time = TimeAxis(result.of_run(run.run) if run.run else result, run.grid)
        for axes, name in zip(column, shown, strict=True):
            if (band := (run.states | run.varying).get(name)) is None:
                continue
            canvas.band(axes, time(run.grid), band.mean, band.lower, band.upper, BLUE, "Prediction")
            name_axis(axes, name, result.units.get(name))
        if len(result.predictions) > 1:
            column[0].set_title(f"Prediction {number + 1} of {len(result.predictions)}", fontsize=LABEL, loc="right")
        time.mark(column, 9 if abreast == 1 else 5)
    for row in grid:
        if not row[-1].has_data():
            row[-1].remove()
    return canvas.finish(len(names))
