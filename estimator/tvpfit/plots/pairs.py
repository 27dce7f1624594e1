"""The estimated constants against each other, which shows ridges and separate solutions."""

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from tvpfit.errors import shorten
from tvpfit.export.estimates import with_unit
from tvpfit.plots.canvas import BLUE, INK, LITERAL, SMALL, VERMILION, WIDTH, Canvas
from tvpfit.plots.hosted import Hosts, canvas_on
from tvpfit.spec.result import Ensemble, Result

_MOST_CONSTANTS = 7
# A sample that spans this factor gets a logarithmic axis.
_LOGGED_FROM = 20


def pairs(result: Result, ensemble: Ensemble, hosts: Hosts) -> Canvas:
    """Of more constants than fit, those that are most closely tied to another."""
    # The first run that has a shared constant gives its sample.
    parts = [*reversed(ensemble.runs.values()), ensemble]
    every = {name: own for part in parts for name, own in zip(part.names, np.array(part.members).T, strict=True)}
    samples = {name: every[name] for name in result.constants}
    logged = {name: 0 < _LOGGED_FROM * own.min() < own.max() for name, own in samples.items()}
    with np.errstate(all="ignore"):
        ties = np.abs(
            np.nan_to_num(np.atleast_2d(np.corrcoef([np.log(x) if logged[n] else x for n, x in samples.items()])))
        )
    closest = np.argsort(-(ties - np.eye(len(ties))).max(axis=0))[:_MOST_CONSTANTS]
    names = [name for index, name in enumerate(samples) if index in closest]
    count = max(len(names) - 1, 1)
    canvas = canvas_on(hosts, min(WIDTH, 1.5 + 2.2 * count))
    for row, panels in enumerate(canvas.panels(count, [1] * count)):
        for column, axes in enumerate(panels):
            if column > row:
                axes.remove()
                continue
            x, y = names[column], names[min(row + 1, len(names) - 1)]
            (canvas.keys["Posterior sample"],) = axes.plot(
                samples[x], samples[y], "o", ms=2.5, mew=0, alpha=0.5, color=BLUE
            )
            for each in result.solutions:
                marks = axes.plot(
                    each.constants[x], each.constants[y], "D", ms=4.5, color=VERMILION, mec="white", mew=0.5
                )
                canvas.keys["Best fit" + "s" * (len(result.solutions) > 1)] = marks[0]
            axes.set(xscale="log" if logged[x] else "linear", yscale="log" if logged[y] else "linear")
            for axis, name, outer in ((axes.xaxis, x, row == count - 1), (axes.yaxis, y, column == 0)):
                axis.set_major_locator(LogLocator(numticks=3) if logged[name] else MaxNLocator(2 if count > 3 else 4))
                axis.set_minor_locator(NullLocator())
                axis.set_label_text(
                    shorten(with_unit(result, name), 24) * outer, fontsize=SMALL - (count > 3), color=INK, **LITERAL
                )
                axis.set_tick_params(label1On=outer, labelsize=SMALL - (count > 3))
                axis.get_offset_text().set_visible(outer)
    notes = []
    if len(names) < len(result.constants):
        notes.append(f"The {len(names)} most closely tied of {len(result.constants)} constants.")
    if result.calibration and not result.varying and not any(run.varying for run in result.runs.values()):
        notes.append("The sample leaves out how much the runs disagree, so the intervals are wider.")
    if notes:
        canvas.supxlabel(" ".join(notes), fontsize=SMALL)
    return canvas.finish()
