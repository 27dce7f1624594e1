"""A finished figure made narrow, so that on a phone its type keeps its size."""

from matplotlib.dates import AutoDateLocator
from matplotlib.figure import Figure

from tvpfit.plots.canvas import LITERAL, SMALL

# In inches. A phone has about 330 pixels for it, and 8 points are then 10 pixels.
_WIDTH = 3.7
_MOST_DATES = 4
# So many letters take half the width.
_SHORT_TEXT = 20


def narrow(figure: Figure) -> Figure:
    figure.set_figwidth(_WIDTH)
    for legend in list(figure.legends):
        labels = [text.get_text() for text in legend.get_texts()]
        handles = [handle for handle in legend.legend_handles if handle]
        legend.remove()
        abreast = 2 if max(map(len, labels)) <= _SHORT_TEXT else 1
        stacked = figure.legend(
            handles, labels, loc="outside upper right", ncols=abreast, frameon=False, fontsize=SMALL
        )
        for text in stacked.get_texts():
            text.set(**LITERAL)
    for axes in figure.axes:
        if len(axes.get_xlabel()) > _SHORT_TEXT:
            # Centred under a narrow panel, it would pass the edge.
            axes.set_xlabel(axes.get_xlabel(), loc="right")
        if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
            locator.minticks = 2
            locator.maxticks = dict.fromkeys(locator.maxticks, _MOST_DATES)
    return figure
