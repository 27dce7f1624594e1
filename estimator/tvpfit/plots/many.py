"""Figures of many fits: a few laid over each other, or a plate of them side by side."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection

from tvpfit.arrays import Floats
from tvpfit.errors import shorten
from tvpfit.plots.canvas import (
    BLUE,
    GREY,
    INK,
    LITERAL,
    MOST_PANELS,
    PALETTE,
    SMALL,
    VERMILION,
    WIDTH,
    Canvas,
    TimeAxis,
    name_axis,
)
from tvpfit.plots.hosted import Hosts, canvas_on
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.result import History, Result

MOST_CELLS = 384
_POINTS_A_CELL = 120
_WELL = re.compile(r"([A-P])0?([1-9]|1\d|2[0-4])")
# The part of a cell's width and height that its panel takes; the title has the rest.
_FILL = np.array([0.92, 0.72])
# A panel that reaches this many times as far as is usual, as a blank well's may, would flatten the others.
_FAR_OUT = 5


class Cell(NamedTuple):
    """A fit's first curve, or where it has none its first fitted column."""

    title: str
    name: str
    is_curve: bool
    band: Floats  # rows of time, mean, lower and upper
    data: Floats  # rows of time and value
    typical: Floats = np.empty((2, 0))  # the same; empty outside a population

    @classmethod
    def of(cls, title: str, result: Result, history: History | None = None) -> "Cell":
        name = next(iter(result.varying or result.diagnostics.residuals))
        band = result.varying[name] if result.varying else result.states[name]
        rows = np.array([result.grid, band.mean, band.lower, band.upper])[:, np.argsort(result.grid)]
        seen = history.residuals.get(name) if history else None
        data = np.array([seen.t, seen.observed] if seen else [[], []])
        typical = np.empty((2, 0))
        if name in result.typical:
            typical = np.array([result.grid, result.typical[name]])[:, np.argsort(result.grid)]
        return cls(title, name, bool(result.varying), _thinned(rows), _thinned(data), _thinned(typical))


def _thinned(rows: Floats) -> Floats:
    return rows[:, np.unique(np.linspace(0, rows.shape[1] - 1, min(rows.shape[1], _POINTS_A_CELL)).astype(int))]


def _places(titles: Sequence[str]) -> list[tuple[int, int]]:
    """The column and row of each. Wells lie as they do on their plate, without its empty rows and columns."""
    wells = [well for title in titles if (well := _WELL.fullmatch(title))]
    places = [(int(well[2]) - 1, ord(well[1])) for well in wells]
    if len(set(places)) == len(titles):
        columns, rows = (sorted(set(used)) for used in zip(*places, strict=True))
        return [(columns.index(column), rows.index(row)) for column, row in places]
    abreast = int(np.clip(np.ceil(np.sqrt(1.5 * len(titles))), 1, min(len(titles), 16)))
    return [(index % abreast, index // abreast) for index in range(len(titles))]


def _ends(values: Floats, margin: float) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    spare = margin * (high - low) if high > low else abs(low) or 1.0
    return low - spare, high + spare


def _strays(cells: Sequence[Cell]) -> list[Cell]:
    """Those that must not set the scale. What is usual is judged by the cells with a narrow band."""

    def reach(cell: Cell) -> float:
        return float(np.abs(cell.band[1]).max())

    clear = [reach(cell) for cell in cells if np.median(cell.band[3] - cell.band[2]) < reach(cell) / 2]
    if not clear:
        return []
    usual = np.median(clear)
    farthest = max(each for each in clear if each <= _FAR_OUT * usual)
    # A little beyond the others costs them little.
    return [cell for cell in cells if reach(cell) > 1.5 * farthest]


def plate(cells: Sequence[Cell], total: int, hosts: Hosts = None) -> Canvas:
    """All in one set of axes, since each further one costs matplotlib a twentieth of a second."""
    places = _places([cell.title for cell in cells])
    abreast, rows = np.max(places, axis=0) + 1
    canvas = canvas_on(hosts, 0.7 + rows * min(0.9 * WIDTH / abreast, 1.8))
    ((axes,),) = canvas.grid(1, [1])
    axes.set(xlim=(0, abreast), ylim=(-rows, 0))
    axes.set_axis_off()
    times = _ends(np.concatenate([cell.band[0] for cell in cells]), 0)
    scales = {}
    own_scales: dict[int, tuple[float, float]] = {}
    for name in dict.fromkeys(cell.name for cell in cells):
        alike = [cell for cell in cells if cell.name == name]
        own_scales |= {id(cell): _ends(cell.band[1:], 0.1) for cell in _strays(alike)}
        scales[name] = _ends(np.concatenate([cell.band[1] for cell in alike if id(cell) not in own_scales]), 0.1)
    frames = []
    shades = []
    lines = []
    dashes = []
    dots = []
    for cell, (column, row) in zip(cells, places, strict=True):
        corner = np.array([column, -row - 1])
        low, high = np.transpose([times, own_scales.get(id(cell), scales[cell.name])])

        def placed(x: Floats, y: Floats, corner: Floats = corner, low: Floats = low, high: Floats = high) -> Floats:
            return np.asarray(corner + _FILL * np.clip((np.column_stack([x, y]) - low) / (high - low), 0, 1))

        frames.append(corner + _FILL * np.array([(0, 0), (1, 0), (1, 1), (0, 1)]))
        t, mean, lower, upper = cell.band
        shades.append(placed(np.append(t, t[::-1]), np.append(lower, upper[::-1])))
        lines.append(placed(t, mean))
        dashes.append(placed(*cell.typical))
        dots.append(placed(*cell.data))
        title, size = shorten(cell.title, int(110 / abreast) + 2), SMALL - (abreast > 6) - 2 * (abreast > 12)
        axes.text(
            column, -row - 0.98 + _FILL[1], title, fontsize=size, color=INK, va="bottom", in_layout=False, **LITERAL
        )
    colours = [VERMILION if cell.is_curve else BLUE for cell in cells]
    colours = [GREY if id(cell) in own_scales else colour for cell, colour in zip(cells, colours, strict=True)]
    axes.add_collection(PolyCollection(frames, facecolors="#f4f4f4", lw=0), autolim=False)
    axes.add_collection(PolyCollection(shades, facecolors=colours, alpha=0.25, lw=0), autolim=False)
    axes.add_collection(LineCollection(dashes, colors=GREY, lw=0.7, linestyles="--"), autolim=False)
    axes.add_collection(LineCollection(lines, colors=colours, lw=0.9), autolim=False)
    axes.plot(*np.concatenate(dots).T, "o", ms=1.2, mew=0, color=INK, rasterized=True)
    spans = "".join(f", {shorten(name, 16)} {low:.3g} to {high:.3g}" for name, (low, high) in list(scales.items())[:3])
    shown = f" The first {len(cells)} of {total:,} are shown." * (total > len(cells))
    words = f"Every panel has the same scales: time {times[0]:.4g} to {times[1]:.4g}{spans}.{shown}"
    if any(cell.typical.size for cell in cells):
        words += " The dashed line is the typical run."
    if own_scales:
        words += f"\nExcept for the {len(own_scales)} in grey: each is far off that scale, and has its own."
    canvas.supxlabel(words.replace("-", "−"), fontsize=SMALL, color=GREY, **LITERAL)
    return canvas.finish()


def overlaid(results: Sequence[tuple[str, Result]]) -> Canvas:
    """A panel for each curve, with a colour for each result. If none has curves, the fitted columns."""
    curves = any(result.varying for _, result in results)
    each = [
        result.varying if curves else {n: result.states[n] for n in result.diagnostics.residuals}
        for _, result in results
    ]
    names = list({name: None for bands in each for name in bands})
    canvas = Canvas(1.2 + 0.2 * len(results) + 1.9 * len(names[:MOST_PANELS]))
    column = [axes for (axes,) in canvas.panels(len(names[:MOST_PANELS]))]
    # A calendar only if all have one.
    dated = all(result.epoch for _, result in results)
    clocks = [
        TimeAxis(result if dated else result.model_copy(update={"epoch": None}), result.grid or [0])
        for _, result in results
    ]
    if not dated and (first := results[0][1].time_unit):
        for (_, result), clock in zip(results, clocks, strict=True):
            clock.scale = SECONDS[result.time_unit or first] / SECONDS[first]
    for axes, name in zip(column, names, strict=False):
        for (title, result), bands, time, colour in zip(results, each, clocks, PALETTE, strict=False):
            if band := bands.get(name):
                canvas.band(axes, time(result.grid), band.mean, band.lower, band.upper, colour, shorten(title, 45))
        name_axis(axes, name, next(filter(None, (result.units.get(name) for _, result in results)), None))
    del canvas.keys["95 % band"]
    clocks[0].mark(column)
    return canvas.finish(len(names), abreast=2)
