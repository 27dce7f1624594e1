"""Figures by which to judge a fit: residuals, the history of the unknowns, and the forms that were compared."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tvpfit.export.estimates import form_of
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
    Numbers,
    TimeAxis,
    name_axis,
)
from tvpfit.plots.hosted import Hosts, canvas_on
from tvpfit.plots.stretch import Span
from tvpfit.spec.result import Candidate, Ensemble, History, Result

# The central 95 % of a normal distribution, in sds.
_Z = 1.96
_MOST_CANDIDATES, _MOST_UNKNOWNS = 12, 8


def _histogram(values: Numbers) -> tuple[Numbers, Numbers]:
    """Densities and edges. A sample with no spread gets one narrow bar."""
    low, high = np.min(values), np.max(values)
    margin = max(1e-9 * max(abs(low), abs(high)), 0 if high > low else 1e-12)
    bins = int(np.clip(np.sqrt(len(values)), 5, 30))
    return np.histogram(values, np.linspace(low - margin, high + margin, bins + 1), density=True)


def residuals(result: Result, history: History, span: Span | None, hosts: Hosts) -> Canvas:
    columns = list(history.residuals.items())
    shown = columns[:MOST_PANELS]
    canvas = canvas_on(hosts, 0.9 + 1.7 * len(shown))
    grid = canvas.panels(len(shown), (7, 1))
    time = TimeAxis(result, history.t, span)
    for (axes, side), (name, data) in zip(grid, shown, strict=True):
        axes.axhline(0, color=GREY, lw=0.8)
        for level in (-_Z, _Z):
            axes.axhline(level, color=GREY, lw=0.8, ls=":")
        key = "Residual, in sds" + " (thinned)" * history.thinned
        canvas.keys[key] = canvas.points(axes, time(data.t), data.standardised, BLUE)
        reach = max(3.5, 1.08 * float(np.abs(data.standardised).max(initial=0)))
        axes.set_ylim(-reach, reach)
        axes.margins(x=0.01)
        name_axis(axes, name)
        if fit := result.diagnostics.residuals.get(name):
            words = f"misfit {fit.misfit:.2f}, autocorrelation {fit.autocorrelation:.2f}".replace("-", "−")
            axes.set_title(words, fontsize=SMALL, loc="right", color=INK)
        if data.t:
            side.stairs(*_histogram(data.standardised), orientation="horizontal", fill=True, color=BLUE, alpha=0.35)
        z = np.linspace(-3.5, 3.5, 60)
        (canvas.keys["Expected spread"],) = side.plot(np.exp(-z * z / 2) / np.sqrt(2 * np.pi), z, color=INK, lw=0.9)
        side.set(ylim=(-reach, reach), xticks=[], yticks=[])
        side.spines["bottom"].set_visible(False)
    time.mark([axes for axes, _ in grid])
    return canvas.finish(len(columns))


def _rank(name: str) -> tuple[int, int]:
    """Periods and constants first; then the coefficients, the lowest of every parameter first; then initial states."""
    if coefficient := re.search(r"\.c(\d+)$", name):
        return 1, int(coefficient[1])
    return (2 if name.endswith(".initial") else 0), 0


def _posterior(canvas: Canvas, axes: Axes, sample: Numbers) -> None:
    canvas.keys["Posterior sample"] = axes.stairs(*_histogram(sample), fill=True, color=BLUE, alpha=0.55)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(2, min_n_ticks=2))
    axes.tick_params(labelsize=SMALL - 1)


def _telling(result: Result, history: History) -> list[str]:
    """A spline's weights only wait for their turn, and a refined job's coefficients do not come from the filter."""
    single_pass = result.provenance.method == "filter"
    harmonics = {name for name, curve in result.varying.items() if curve.basis == "fourier" and single_pass}
    # A coefficient that was shrunk away, or a constant that was held, has no sd but for rounding.
    spreads = {name: max(sds, default=0) for name, sds in history.sd.items() if name not in result.states}
    moving = [name for name, sd in spreads.items() if sd and sd > 1e-12 * abs(history.mean[name][0])]
    telling = [name for name in moving if _rank(name)[0] != 1 or name.rpartition(".")[0] in harmonics]
    return telling or moving[:2] or list(history.sd)


def unknowns(result: Result, history: History, ensemble: Ensemble | None, hosts: Hosts) -> Canvas:
    every = _telling(result, history)
    names = sorted(sorted(every, key=_rank)[:_MOST_UNKNOWNS], key=lambda name: (_rank(name)[0], name.split(".")[0]))
    abreast = min(len(names), 2)
    rows = -(-len(names) // abreast)
    canvas = canvas_on(hosts, 1.0 + 1.2 * rows)
    grid = canvas.panels(rows, (2.4, 1) * abreast)
    pairs = [(row[left], row[left + 1]) for row in grid for left in range(0, 2 * abreast, 2)]
    samples = dict(zip(ensemble.names, np.array(ensemble.members).T, strict=True)) if ensemble else {}
    time = TimeAxis(result, history.t)
    for (axes, side), name in zip(pairs, names, strict=False):
        mean, reach = np.array(history.mean[name]), _Z * np.array(history.sd[name])
        canvas.band(axes, time(history.t), mean, mean - reach, mean + reach, VERMILION, "Filter")
        name_axis(axes, name, result.units.get("t" if name.endswith(".period") else name.removesuffix(".initial")))
        if name in samples:
            canvas.keys["Posterior mean"] = axes.axhline(samples[name].mean(), color=BLUE, lw=0.9, ls="--")
            _posterior(canvas, side, samples[name])
        else:
            side.remove()
    for spare in pairs[len(names) :]:
        for axes in spare:
            axes.remove()
    for column in range(abreast):
        time.mark([axes for axes, _ in pairs[column : len(names) : abreast]], 9 if abreast == 1 else 4)
    return canvas.finish(len(every), most=_MOST_UNKNOWNS)


def _label(candidate: Candidate) -> str:
    share = f" ({candidate.weight:.0%})" if candidate.weight else ""
    return form_of(candidate.basis, candidate.terms, candidate.period, candidate.walk) + share


def candidates(result: Result, hosts: Hosts) -> Canvas:
    every = result.diagnostics.candidates
    names = list(dict.fromkeys(candidate.varying for candidate in every))
    groups = [
        sorted((c for c in every if c.varying == name), key=lambda c: (not c.chosen, -c.log_evidence))
        for name in names[:MOST_PANELS]
    ]
    canvas = canvas_on(hosts, 0.4 + len(groups) * (1.0 + 0.24 * min(_MOST_CANDIDATES, max(map(len, groups)))))
    for (axes,), group in zip(canvas.panels(len(groups)), groups, strict=True):
        shown = sorted(group[:_MOST_CANDIDATES], key=lambda candidate: -candidate.log_evidence)
        behind = [shown[0].log_evidence - candidate.log_evidence for candidate in shown]
        canvas.keys["About as good"] = axes.axvspan(0, 3, color=PALE, lw=0)
        for row, (candidate, gap) in enumerate(zip(shown, behind, strict=True)):
            key, colour, marker = ("Heaviest", VERMILION, "D") if candidate.chosen else ("Compared", BLUE, "o")
            axes.hlines(row, 0, gap, color=GREY, lw=0.6)
            (canvas.keys[key],) = axes.plot(gap, row, marker, color=colour, ms=5, clip_on=False, zorder=3)
        # Leads run from a fraction to thousands.
        axes.set_xscale("symlog", linthresh=3, linscale=0.6)
        reach = max(10, 1.3 * behind[-1])
        ticks = [0, 3, *(10**power for power in range(1, 300) if 10**power <= reach)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set_yticks(range(len(shown)), [_label(candidate) for candidate in shown], **LITERAL)
        axes.set(xlim=(0, reach), ylim=(len(shown) - 0.5, -0.5))
        axes.tick_params(axis="y", length=0, pad=8)
        cut = f": the best {len(shown)} of {len(group)}" if len(group) > len(shown) else ""
        axes.set_title(group[0].varying + cut, fontsize=LABEL, loc="left", **LITERAL)
        axes.set_xlabel("Log evidence behind the best", fontsize=LABEL, color=INK)
    return canvas.finish(len(names))
