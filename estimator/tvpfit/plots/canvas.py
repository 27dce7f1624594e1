"""What all figures share: size, colours, the time axis, and bands that are quick to draw however long."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from io import BytesIO
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from tvpfit.arrays import Floats
from tvpfit.errors import shorten
from tvpfit.spec.observations import SECONDS
from tvpfit.spec.result import Result

# Okabe and Ito's colours, which every common kind of colour blindness tells apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
PALETTE = (VERMILION, BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY, PALE = "#222222", "#777777", "#e9e9e9"
# The width of two columns of a journal, in inches, and its usual type sizes.
WIDTH, LABEL, SMALL = 7.2, 9, 8
# Users' names are neither mathtext nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# Control characters but the new line, and what else XML cannot hold. No font draws any of them.
_UNWRITABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
MOST_PANELS = 16
MOST_POINTS = 3000

Numbers = Sequence[float] | Floats


class Canvas(Figure):
    """A figure that is independent of pyplot, with one legend above its panels."""

    def __init__(self, height: float) -> None:
        super().__init__(figsize=(WIDTH, height), layout="constrained", facecolor="white")
        self.keys: dict[str, Artist] = {}

    def grid(self, rows: int, widths: Sequence[float]) -> list[list[Axes]]:
        return [list(row) for row in self.subplots(rows, len(widths), squeeze=False, width_ratios=widths)]

    def panels(self, rows: int, widths: Sequence[float] = (1,)) -> list[list[Axes]]:
        grid = self.grid(rows, widths)
        for axes in chain.from_iterable(grid):
            axes.spines[["top", "right"]].set_visible(False)
            axes.spines[["left", "bottom"]].set_color(GREY)
            axes.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK, length=3)
            # A user's axes may be logarithmic, or have dates already.
            if axes.get_yscale() == "linear":
                axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
            for axis in (axes.xaxis, axes.yaxis):
                if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
                    formatter.set_powerlimits((-3, 5))
                axis.get_offset_text().set_fontsize(SMALL)
        return grid

    def finish(self, panels: int = 0, abreast: int = 9, most: int = MOST_PANELS) -> "Canvas":
        """Adds the legend, and says so if there were more `panels` than are drawn. Every figure ends with this."""
        if self.keys:
            handles, labels = list(self.keys.values()), list(self.keys)
            legend = self.legend(
                handles, labels, loc="outside upper right", ncols=abreast, frameon=False, fontsize=SMALL
            )
            for text in legend.get_texts():
                text.set(**LITERAL)
        self.say_if_cut(panels, most)
        make_writable(self)
        self.align_ylabels()
        return self

    def say_if_cut(self, panels: int, most: int) -> None:
        if panels > most:
            self.supxlabel(f"The first {most} of {panels:,} are shown.", fontsize=SMALL, color=GREY)

    def band(self, axes: Axes, x: Floats, mean: Numbers, lower: Numbers, upper: Numbers, colour: str, key: str) -> None:
        line, shade = self.shaded_line(axes, x, mean, lower, upper, colour)
        self.keys[key] = line
        self.keys["95 % band"] = shade

    def shaded_line(
        self, axes: Axes, x: Floats, mean: Numbers, lower: Numbers, upper: Numbers, colour: str
    ) -> tuple[Line2D, Artist]:
        order = np.argsort(x, kind="stable")
        x, middle, low, high = (np.asarray(values)[order] for values in (x, mean, lower, upper))
        if x[0] == x[-1]:
            axes.vlines(x, low, high, color=colour)
        kept, width = _extremes(middle, low, high), 1.4 if len(x) <= MOST_POINTS else 0.7
        (line,) = axes.plot(x[kept], middle[kept], color=colour, lw=width, marker="o" * (len(x) < 4), ms=3)
        shade = axes.fill_between(x[kept], low[kept], high[kept], color=colour, alpha=0.22, lw=0)
        axes.margins(x=0.01)
        return line, shade

    def line(self, axes: Axes, x: Floats, y: Floats, colour: str) -> Artist:
        order = np.argsort(x, kind="stable")
        kept = order[_extremes(y[order])]
        return axes.plot(x[kept], y[kept], color=colour, lw=0.8, zorder=1.8)[0]

    def dashes(self, axes: Axes, x: Floats, y: Numbers) -> Artist:
        """What a run is set against."""
        order = np.argsort(x, kind="stable")
        return axes.plot(x[order], np.asarray(y)[order], color=GREY, lw=1, ls="--", zorder=1.7)[0]

    def points(self, axes: Axes, x: Floats, y: Numbers, colour: str) -> Artist:
        """Many points are smaller, and go into an SVG as a picture."""
        many = len(x) > 600
        size, alpha = (1.6, 0.4) if many else (3, 0.8)
        return axes.plot(x, y, "o", ms=size, mew=0, alpha=alpha, color=colour, rasterized=many, zorder=1.5)[0]

    def crosses(self, axes: Axes, x: Floats, y: Numbers) -> None:
        """Readings that were set aside. One off the scale sits on its edge, so that it does not flatten the rest."""
        low, high = axes.get_ylim()
        axes.set_ylim(low, high)
        marks = axes.plot(x, np.clip(y, low, high), "x", ms=5, mew=1.2, color=VERMILION, clip_on=False, zorder=3)
        self.keys["Set aside"] = marks[0]

    def _repr_png_(self) -> bytes:
        self.savefig(file := BytesIO(), format="png", dpi=110)
        return file.getvalue()


def make_writable(artist: Artist) -> None:
    for text in artist.findobj(Text):
        text.set_text(_UNWRITABLE.sub(" ", text.get_text()))


def _extremes(*series: Floats) -> Any:
    """The indices to draw: the highest and lowest points in each short stretch, so that no peak is lost."""
    count = len(series[0])
    if count <= MOST_POINTS:
        return slice(None)
    stretch = -(-count * 2 * len(series) // MOST_POINTS)
    starts = np.arange(0, count, stretch)
    blocks = [np.pad(values, (0, -count % stretch), mode="edge").reshape(-1, stretch) for values in series]
    peaks = [starts + pick(block, axis=1) for block in blocks for pick in (np.argmin, np.argmax)]
    return np.unique(np.concatenate([[0, count - 1], *peaks]))


def name_axis(axes: Axes, name: str, unit: str | None = None) -> None:
    axes.set_ylabel(
        shorten(name, 24) + (f"\n({shorten(unit, 26)})" if unit else ""), fontsize=LABEL, color=INK, **LITERAL
    )


class TimeAxis:
    """Model time, or the calendar where the data had dates."""

    def __init__(self, result: Result, times: Numbers, span: tuple[float, float] | None = None) -> None:
        self._span = span
        self._unit = f"{result.time_unit}s" if result.time_unit else result.units.get("t")
        self._start, self.scale = 0.0, 1.0
        self._epoch = None
        if result.epoch and result.time_unit:
            epoch, days = datetime.fromisoformat(result.epoch), SECONDS[result.time_unit] / SECONDS["day"]
            reach = float(np.abs([*times, *(span or ())]).max()) * days
            # The calendar is no use below a second, and ends at the years 1 and 9999.
            with suppress(OverflowError, ValueError):
                if reach > 1e-4 and datetime.fromordinal(epoch.toordinal() + int(1.1 * reach)).year > 100:
                    self._epoch, self._start, self.scale = epoch, date2num(epoch), days  # type: ignore[no-untyped-call]

    def __call__(self, times: Numbers) -> Floats:
        return self._start + self.scale * np.asarray(times, dtype=np.float64)

    def mark(self, column: Sequence[Axes], ticks: int = 9) -> None:
        """Gives a stack of panels one axis, labelled under the last."""
        last = column[-1]
        for axes in column[:-1]:
            if not axes.get_shared_x_axes().joined(axes, last):
                axes.sharex(last)
            axes.tick_params(labelbottom=False)
            axes.xaxis.get_offset_text().set_visible(False)
        last.update_datalim([(x, 0) for axes in column for x in axes.dataLim.intervalx], updatey=False)
        last.autoscale(axis="x")
        if self._span:
            last.set_xlim(*self(self._span))
        label = f"Time ({self._unit})" if self._unit else "Time"
        if self._epoch:
            locator = AutoDateLocator(minticks=2 + ticks // 5, maxticks=ticks)  # type: ignore[no-untyped-call]
            last.xaxis.set_major_locator(locator)
            last.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
            label = "Date (UTC)" if self._epoch.tzinfo else "Date"
        last.set_xlabel(label, fontsize=LABEL, color=INK, **LITERAL)
