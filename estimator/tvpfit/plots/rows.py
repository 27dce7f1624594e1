"""A row of states, such as T[1] to T[20], in one panel."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from tvpfit.arrays import Floats
from tvpfit.errors import shorten
from tvpfit.model.indices import rows_of
from tvpfit.plots.canvas import LITERAL, SMALL, Canvas
from tvpfit.spec.result import Band

# More lines could not be told apart, so a longer row is shown by an even choice of its states.
_MOST_LINES = 20
# So many names fit above a panel on a phone.
_MOST_NAMED = 4
# The colour map ends in a yellow that is too pale on white.
_LIGHTEST = 0.85


def panels_of(names: Iterable[str], apart: Collection[str] = ()) -> dict[str, list[str]]:
    """The name of each panel, with what it shows. Each of `apart` has a panel of its own, and these come first."""
    rows = rows_of(names)
    panels = {name: [name] for row in rows.values() for name in row if name in apart}
    for stem, row in rows.items():
        if not all(name in apart for name in row):
            panels[stem if len(row) > 1 else row[0]] = row
    return panels


def _evenly(count: int, most: int) -> list[int]:
    return [round(place) for place in np.linspace(0, count - 1, min(count, most))]


def draw_row(canvas: Canvas, axes: Axes, x: Floats, bands: Mapping[str, Band]) -> None:
    """From dark to light along the row, with a few of its names above."""
    names = list(bands)
    shown = [names[place] for place in _evenly(len(names), _MOST_LINES)]
    colours = [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, _LIGHTEST, len(shown)))]
    for name, colour in zip(shown, colours, strict=True):
        band = bands[name]
        line, shade = canvas.shaded_line(axes, x, band.mean, band.lower, band.upper, colour)
        line.set_linewidth(0.9)
        # Where all the bands overlap, the lines have to show through.
        shade.set_alpha(min(0.22, 1 / len(shown)))
    named = _evenly(len(shown), _MOST_NAMED)
    legend = axes.legend(
        [Line2D([], [], color=colours[place]) for place in named],
        [shorten(shown[place], 24) for place in named],
        title=f"{len(shown)} of {len(names):,} are drawn" if len(shown) < len(names) else None,
        title_fontsize=SMALL,
        alignment="left",
        loc="lower left",
        # Past the power of ten that may stand above the axis.
        bbox_to_anchor=(0.06, 1),
        ncols=len(named),
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0,
        borderpad=0.1,
        handlelength=1,
        handletextpad=0.4,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set(**LITERAL)
