"""The figure of a population: each run against the typical one."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.special import ndtri

from tvpfit.errors import shorten
from tvpfit.plots.canvas import (
    BLUE,
    GREY,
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
from tvpfit.plots.hosted import Hosts, canvas_on
from tvpfit.spec.result import Population, Result

# More runs than this leave no room for their names.
_MOST_NAMED = 32
_LONGEST_LEVEL_NAME = 3


def population(result: Result, hosts: Hosts) -> Canvas:
    """A panel for each name that has a spread."""
    found = result.population
    assert found
    names = sorted(found.spread, key=lambda name: name not in found.varying)[:MOST_PANELS]
    canvas = canvas_on(hosts, 0.6 + sum(2.8 if name in found.varying else 1.8 for name in names))
    for (axes,), name in zip(canvas.panels(len(names)), names, strict=True):
        if name in found.varying:
            _curves(canvas, axes, result, found, name)
        else:
            _values(canvas, axes, result, found, name)
        name_axis(axes, name, result.units.get(name))
    return canvas.finish(len(found.spread))


def _curves(canvas: Canvas, axes: Axes, result: Result, found: Population, name: str) -> None:
    # Runs may have been on different days, so the axis is model time.
    time = TimeAxis(result.model_copy(update={"epoch": None}), found.grid)
    own = [np.column_stack([time(run.grid), run.varying[name].mean]) for run in result.runs.values()]
    in_order = [each[np.argsort(each[:, 0])] for each in own]
    lines = LineCollection(in_order, colors=GREY, lw=0.6, alpha=min(0.8, 4 / len(own) ** 0.5), zorder=1.5)
    canvas.keys["Each run"] = axes.add_collection(lines)
    common = found.varying[name]
    canvas.band(axes, time(found.grid), common.mean, common.lower, common.upper, VERMILION, "Common curve")
    time.mark([axes])


def _values(canvas: Canvas, axes: Axes, result: Result, found: Population, name: str) -> None:
    """The runs in order of their values, over the range that 95 % of all runs would lie in."""
    own = {title: run.constants[name] for title, run in result.runs.items() if name in run.constants}
    titles = sorted(own, key=lambda title: own[title].mean)
    places = np.arange(1, len(titles) + 1)
    means, lowers, uppers = np.array([[own[each].mean, own[each].lower, own[each].upper] for each in titles]).T

    typical = result.constants[name].mean
    reach = ndtri([0.025, 0.975]) * found.spread[name].mean
    ends = typical + reach
    if name in found.log_scale:
        ends = typical * np.exp(reach)
        _make_logarithmic(axes, uppers.max() / lowers.min())
    canvas.keys["Typical"] = axes.axhline(typical, color=GREY, lw=1, ls="--")
    canvas.keys["Range of 95 % of runs"] = axes.axhspan(*ends, color=PALE, lw=0, zorder=0)
    is_named = len(titles) <= _MOST_NAMED
    axes.vlines(places, lowers, uppers, color=BLUE, lw=1 if is_named else 0.5, alpha=0.6 if is_named else 0.3)
    (dots,) = axes.plot(places, means, "o", color=BLUE, ms=4 if is_named else 1.5, mew=0)
    canvas.keys["A run, with its 95 % interval"] = dots

    if is_named:
        rotation = 90 if max(map(len, titles)) > _LONGEST_LEVEL_NAME else 0
        axes.set_xticks(places, [shorten(title, 12) for title in titles], fontsize=SMALL, rotation=rotation, **LITERAL)
    axes.set_xlabel("Runs, in order of their value", fontsize=LABEL, color=INK)


def _make_logarithmic(axes: Axes, ratio: float) -> None:
    """With plain numbers as ticks. Over less than a decade, those of a linear axis serve better than powers of ten."""
    linear_ticks = axes.yaxis.get_major_locator()
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(linear_ticks if ratio < 10 else LogLocator(subs=(1, 3) if ratio < 1e3 else (1,)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", which="minor", length=0)
