"""Figures of bands over time: the parameters, the states with the data, and predictions."""

from collections.abc import Mapping

from tvpfit.plots.canvas import BLUE, INK, LABEL, MOST_PANELS, PALE, VERMILION, Canvas, TimeAxis, name_axis
from tvpfit.spec.result import Band, History, Result


def _stack(result: Result, bands: Mapping[str, Band], history: History | None, colour: str) -> Canvas:
    names = list(bands)[:MOST_PANELS]
    canvas = Canvas(1.4 + 1.5 * len(names))
    column = [axes for (axes,) in canvas.panels(len(names))]
    time = TimeAxis(result, [*result.grid, *(history.t[-1:] if history else ())])
    for axes, name in zip(column, names, strict=True):
        band = bands[name]
        canvas.band(axes, time(result.grid), band.mean, band.lower, band.upper, colour, "Estimate")
        name_axis(axes, name)
        if history and (data := history.residuals.get(name)):
            key = "Data (thinned)" if history.thinned else "Data"
            canvas.keys[key] = canvas.points(axes, time(data.t), data.observed, INK)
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
        time = TimeAxis(result, run.grid)
        for axes, name in zip(column, shown, strict=True):
            band = (run.states | run.varying)[name]
            canvas.band(axes, time(run.grid), band.mean, band.lower, band.upper, BLUE, "Prediction")
            name_axis(axes, name)
        if len(result.predictions) > 1:
            column[0].set_title(f"Prediction {number + 1} of {len(result.predictions)}", fontsize=LABEL, loc="right")
        time.mark(column, 9 if abreast == 1 else 5)
    for row in grid:
        if not row[-1].has_data():
            row[-1].remove()
    return canvas.finish(len(names))
