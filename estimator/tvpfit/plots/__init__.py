"""Figures of a fit, for the API, the command and notebooks. matplotlib is loaded only when one is drawn."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from tvpfit.errors import shorten, suggest
from tvpfit.model.indices import rows_of
from tvpfit.spec.base import LARGEST
from tvpfit.spec.result import Ensemble, History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FigureName = Literal[
    "curves", "population", "runs", "states", "residuals", "history", "candidates", "predictions", "pairs"
]
Format = Literal["svg", "png"]
OVER_TIME: tuple[FigureName, ...] = ("curves", "states", "residuals", "predictions")
# Those whose panels are one above the other, and so can be drawn for a phone.
NARROWED: tuple[FigureName, ...] = ("curves", "states", "residuals", "candidates")


class Fitted(Protocol):
    """What is drawn from a `Fit`, which cannot be imported without Numba."""

    @property
    def result(self) -> Result: ...
    @property
    def history(self) -> History: ...
    @property
    def ensemble(self) -> Ensemble: ...


class About(NamedTuple):
    title: str
    caption: str
    # What the figure shows of a result. Where that is empty, there is no such figure.
    subject: Callable[[Result], object]


FIGURES: dict[FigureName, About] = {
    "curves": About(
        "Estimated curves",
        "Each time-varying parameter, with its 95 % band.",
        lambda result: result.varying,
    ),
    "population": About(
        "How the runs differ",
        "Each run against the typical one: its own curve over the common curve, and its own value of each constant.",
        lambda result: result.population,
    ),
    "runs": About(
        "Runs",
        "Each further run's first curve; or where it has none, its data over the fit.",
        lambda result: result.runs,
    ),
    "states": About(
        "Data and fit",
        "The measurements over the fitted states. The band is that of the state, so noisy points may lie outside it.",
        lambda result: result.states,
    ),
    "residuals": About(
        "Residuals",
        "In a good fit they scatter without a pattern, and about 95 % lie between the dotted lines.",
        lambda result: result.diagnostics.residuals,
    ),
    "predictions": About(
        "Predictions",
        "The model run with the estimated curves.",
        lambda result: result.predictions,
    ),
    "candidates": About(
        "Forms compared",
        "How well the data support each form, and its share in the band. A lead of 3 in log evidence is strong. "
        "A walk that is far behind may keep a share, to allow for what the data cannot show.",
        lambda result: result.diagnostics.candidates[1:],
    ),
    "pairs": About(
        "Pairs of constants",
        "A ridge shows constants that stand in for each other, and separate clouds show several solutions.",
        lambda result: len(result.constants) > 1,
    ),
    "history": About(
        "How the estimates settled",
        "The filter's estimate of the main unknowns after each row, and beside it the final posterior sample.",
        lambda result: result.grid and (result.varying or result.constants or result.initial),
    ),
}


def figures_of(result: Result) -> list[FigureName]:
    return [name for name, about in FIGURES.items() if about.subject(result)]


def figures_for_report(result: Result) -> list[FigureName]:
    """A refined job's history tells something only where there are constants to settle."""
    idle = ["history"] * (result.provenance.method != "filter" and not result.constants)
    return [name for name in figures_of(result) if name not in idle]


def plot(
    fit: Fitted | Result,
    name: FigureName = "curves",
    *,
    history: History | None = None,
    ensemble: Ensemble | None = None,
    run: str | None = None,
    span: tuple[float, float] | None = None,
    overlay: tuple[str, str, Sequence[float], Sequence[float]] | None = None,
    only: str | Sequence[str] | None = None,
    ax: Axes | Iterable[Axes] | None = None,
) -> Figure:
    """Draw one figure of a fit. A notebook shows it, and `.savefig("curves.pdf")` writes it.

    `fit` is what `tvpfit.fit` returns, or a Result. With a Result, `residuals` and `history` need the job's `history`,
    which also adds the data to `states`; its `ensemble` gives `pairs`, and the histograms of `history`. With `run`,
    the figure is of that further run.

    `span` zooms the figures over time to a stretch. `overlay` draws a logged column over one of the `curves`: give that
    curve's name, a name for the column, its times and its values. `only` picks some `curves` or `states` by name.

    With `ax` it draws into your own figure, and returns that. Give axes for each panel, or one that they are to share.
    """
    from tvpfit.plots import checks, curves, hosted, pairs, population, stretch

    if not isinstance(fit, Result):
        history, ensemble, fit = fit.history, fit.ensemble, fit.result
    if run is not None:
        if run not in fit.runs:
            raise ValueError(f"this result has no run '{shorten(run)}'. {suggest(run, fit.runs)}")
        fit, history, ensemble = fit.of_run(run), history and history.runs[run], ensemble and ensemble.runs[run]
    if name not in (drawable := figures_of(fit)):
        raise ValueError(f"this result has no figure '{shorten(str(name))}'. {suggest(str(name), drawable)}")
    if span is not None:
        if not -LARGEST <= span[0] < span[1] <= LARGEST:
            raise ValueError("'span' is a first and a last time, in that order.")
        fit, history = stretch.result_within(fit, span), history and stretch.history_within(history, span)
    if overlay and overlay[0] not in fit.varying:
        raise ValueError(f"this result has no curve '{shorten(overlay[0])}'. {suggest(overlay[0], fit.varying)}")
    if only is not None:
        fit = _with_only(fit, name, [only] if isinstance(only, str) else only)
    hosts = None if ax is None else hosted.hosts_of(ax)
    if name == "candidates":
        canvas = checks.candidates(fit, hosts)
    elif name == "population":
        canvas = population.population(fit, hosts)
    elif name == "runs":
        canvas = curves.runs(fit, history, hosts)
    elif name == "predictions":
        canvas = curves.predictions(fit, span, hosts)
    elif name == "curves":
        canvas = curves.curves(fit, history, span, overlay and curves.Overlay(*overlay), hosts)
    elif name == "states":
        canvas = curves.states(fit, history, span, hosts)
    elif name == "pairs":
        if ensemble is None:
            raise ValueError("the figure 'pairs' needs the ensemble; pass ensemble=, or what tvpfit.fit returns.")
        canvas = pairs.pairs(fit, ensemble, hosts)
    elif history is None:
        raise ValueError(f"the figure '{name}' needs the history; pass history=, or what tvpfit.fit returns.")
    elif name == "residuals":
        canvas = checks.residuals(fit, history, span, hosts)
    else:
        canvas = checks.unknowns(fit, history, ensemble, hosts)
    return canvas if hosts is None else hosted.figure_of(hosts[0])


def _with_only(result: Result, figure: FigureName, names: Sequence[str]) -> Result:
    if figure not in ("curves", "states") or not names:
        raise ValueError("'only' takes one or more names, for the figures 'curves' and 'states'.")
    key = "varying" if figure == "curves" else "states"
    bands = getattr(result, key)
    rows = rows_of(bands)
    names = [element for name in names for element in rows.get(name, [name])]
    for name in names:
        if name not in bands:
            raise ValueError(f"the figure '{figure}' has no '{shorten(name)}'. {suggest(name, bands)}")
    return result.model_copy(update={key: {name: bands[name] for name in names}})


def image(figure: Figure, kind: Format) -> bytes:
    """The figure as a file. Text in an SVG stays text, to be searched and edited."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tvpfit"}):
        figure.savefig(file := BytesIO(), format=kind, dpi=200, metadata={"Date": None} if kind == "svg" else None)
    return file.getvalue()
