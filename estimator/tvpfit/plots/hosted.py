"""Drawing into the axes of a user's own figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from tvpfit.plots.canvas import LITERAL, MOST_PANELS, SMALL, Canvas, make_writable

Hosts = Sequence[Axes] | None


def hosts_of(ax: Any) -> list[Axes]:
    """One set of axes, or any nesting of them, as `plt.subplots` gives."""
    hosts = list(np.ravel(np.asarray(ax, dtype=object)))
    if not hosts or not all(isinstance(each, Axes) for each in hosts):
        raise ValueError("'ax' is a matplotlib Axes, or a list of them with one for each panel.")
    return hosts


def figure_of(axes: Axes) -> Figure:
    """The whole figure, though the axes lie in a subfigure."""
    return axes.figure.figure


def _divided(host: Axes, rows: int, widths: Sequence[float]) -> list[Axes]:
    """The host becomes the first of the panels, which together take its place."""
    place = host.get_subplotspec()
    if place is None:
        raise ValueError(f"this figure has {rows * len(widths)} panels; give 'ax' as many axes, or one from subplots.")
    cells = place.subgridspec(rows, len(widths), width_ratios=widths)
    host.set_subplotspec(cells[0])
    return [host, *(host.figure.add_subplot(cells[index]) for index in range(1, rows * len(widths)))]


class Hosted(Canvas):
    """A canvas that stays empty itself. The rest of the host's figure is left as it is."""

    def __init__(self, hosts: Sequence[Axes]) -> None:
        super().__init__(height=1)
        self._hosts = list(hosts)

    def grid(self, rows: int, widths: Sequence[float]) -> list[list[Axes]]:
        abreast = len(widths)
        count = rows * abreast
        if len(self._hosts) == 1 and count > 1:
            self._hosts = _divided(self._hosts[0], rows, widths)
        if len(self._hosts) != count:
            problem = f"this figure has {count} panel{'s' * (count > 1)}, and 'ax' has {len(self._hosts)}"
            raise ValueError(f"{problem}; give one for each panel, or one for them all.")
        return [self._hosts[start : start + abreast] for start in range(0, count, abreast)]

    def supxlabel(self, t: str, **style: Any) -> Text:
        """Under the last panel, as the foot of the figure is not ours."""
        last = next(axes for axes in reversed(self._hosts) if axes.figure)
        below = last.xaxis.label if last.axison else last
        return last.annotate(
            t, (0.5, 0), (0, -4), xycoords=below, textcoords="offset points", ha="center", va="top", **style
        )

    def finish(self, panels: int = 0, abreast: int = 9, most: int = MOST_PANELS) -> Canvas:
        # Spare panels have been removed.
        self._hosts = [axes for axes in self._hosts if axes.figure]
        first = self._hosts[0]
        theirs, labels = first.get_legend_handles_labels()
        if self.keys:
            legend = first.legend(
                [*theirs, *self.keys.values()], [*labels, *self.keys], edgecolor="none", fontsize=SMALL
            )
            for text in legend.get_texts()[len(labels) :]:
                text.set(**LITERAL)
        self.say_if_cut(panels, most)
        for axes in self._hosts:
            make_writable(axes)
        return self


def canvas_on(hosts: Hosts, height: float) -> Canvas:
    return Canvas(height) if hosts is None else Hosted(hosts)
