"""A job's figures, drawn in a helper process: matplotlib holds the interpreter's lock, and is not safe in threads.

A figure of the whole record is kept with its job, and so is drawn once.
"""

from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from tvpfit import plots
from tvpfit.errors import RequestError, refusal, shorten, suggest
from tvpfit.export.report import html_report
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import model_time
from tvpfit.spec.result import Ensemble, History, Residuals, Result
from tvpfit.spec.runs import MAIN
from tvpfit.tables import File
from tvpfit.tables.observations import column_by_run
from tvpfit.version import __version__
from tvpfit_api.sources import Source
from tvpfit_store.documents import Documents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NoFigure(Exception):
    """The result has nothing to show in it. The message says what it has."""


@dataclass(frozen=True)
class Wanted:
    name: plots.FigureName
    kind: plots.Format
    run: str | None = None
    span: tuple[float, float] | None = None
    # A heading in the job's file, and the curve over which that column is drawn.
    overlay: str | None = None
    curve: str | None = None
    narrow: bool = False

    @property
    def stored_as(self) -> str | None:
        """There is no end of stretches and overlays, so those are not kept."""
        if self.span or self.overlay:
            return None
        name = f"figure {__version__} {self.name}.{self.kind} {self.run!r}"
        return f"{name} narrow" if self.narrow else name


def warm_up() -> None:
    """The first figure of a process loads matplotlib and its fonts."""
    from tvpfit.plots.canvas import Canvas

    canvas = Canvas(1)
    canvas.panels(1)
    plots.image(canvas, "svg")


def file_of_run(source: Source, run: str | None) -> File:
    stems = [PurePath(name).stem for name in source.filenames]
    if run in stems:
        return source.file(stems.index(run))
    # The request's own rows, and runs that a column tells apart, are in a file that is named after no run.
    others = [number for number, stem in enumerate(stems) if stem not in source.tables]
    return source.file(others[0] if others else 0)


def _times(source: Source, run: str | None, column: list[Any]) -> Any:
    """Dates count from the run's earliest, which need not be among these."""
    part = source.request["runs"][run] if run else source.request
    start = part.get("start", source.request.get("start"))
    earliest = [start] if isinstance(start, str) else source.tables[run or MAIN]["t"]
    return model_time([*column, *earliest], source.request.get("time_unit"))[0][: len(column)]


def _logged(source: Source, wanted: Wanted, limits: Limits) -> tuple[Any, Any]:
    """The times and values of a further column of the job's file."""
    try:
        tables = column_by_run(source.spec(), file_of_run(source, wanted.run), wanted.overlay, limits)
    except RequestError as error:
        raise refusal(("overlay",), error.faults[0].message) from None
    table = tables[MAIN] if MAIN in tables else tables[wanted.run or MAIN]
    rows = zip(table["t"], table["values"], strict=True)
    present = [(time, value) for time, value in rows if type(value) is float]
    if not present:
        raise refusal(("overlay",), "this column holds no numbers; choose another.")
    times, values = zip(*present, strict=True)
    return _times(source, wanted.run, list(times)), values


def _with_every_row(history: History, result: Result, source: Source, run: str | None) -> History:
    """A long record's history keeps only some of the data, and a stretch of it should show all."""
    table = source.tables[run or MAIN]
    times = _times(source, run, table["t"])
    full = {}
    for name in history.residuals:
        if result.noise.of(name).cumulative:
            return history
        values = np.array(table[name], dtype=float)
        present = ~np.isnan(values)
        full[name] = Residuals.model_construct(
            t=times[present].tolist(), observed=values[present].tolist(), standardised=[]
        )
    return history.model_copy(update={"residuals": full, "thinned": False})


def _image(drawn: "Figure", kind: plots.Format, for_phone: bool) -> bytes:
    from tvpfit.plots.narrow import narrow

    return plots.image(narrow(drawn) if for_phone else drawn, kind)


def _run_of(result: Result, run: str | None) -> Result:
    if run is not None and run not in result.runs:
        raise NoFigure(f"This result has no run '{shorten(run)}'. {suggest(run, result.runs)}")
    return result if run is None else result.of_run(run)


def figure(documents: Documents, job_id: str, wanted: Wanted, limits: Limits) -> bytes:
    if wanted.stored_as and (kept := documents.find(job_id, wanted.stored_as)):
        return kept.whole()
    name = wanted.name
    run = wanted.run
    result = _run_of(documents.get(job_id, "result").load(Result), run)
    drawable = plots.figures_of(result)
    if name not in drawable:
        raise NoFigure(f"This result has nothing to show in '{name}'; it has {', '.join(drawable)}.")
    history = documents.get(job_id, "history").load(History)
    ensemble = documents.get(job_id, "ensemble").load(Ensemble) if name in ("history", "pairs") else None
    if run is not None:
        history = history.runs[run]
        ensemble = ensemble and ensemble.runs[run]
    source = Source(documents, job_id)
    overlay = None
    if wanted.span and name == "states" and history.thinned:
        history = _with_every_row(history, result, source, run)
    if wanted.overlay is not None and name == "curves":
        curve = wanted.curve or next(iter(result.varying))
        if curve not in result.varying:
            raise refusal(("curve",), f"this result has no such curve. {suggest(curve, result.varying)}")
        overlay = (curve, wanted.overlay, *_logged(source, wanted, limits))
    drawn = plots.plot(result, name, history=history, ensemble=ensemble, span=wanted.span, overlay=overlay)
    image = _image(drawn, wanted.kind, wanted.narrow and name in plots.NARROWED)
    if wanted.stored_as:
        documents.keep(job_id, wanted.stored_as, image)
    return image


def write_report(
    documents: Documents, job_id: str, curves: Wanted, notes: list[str], limits: Limits, file: BinaryIO
) -> None:
    """`curves` is that figure as it is wanted. Its run is that of the whole report."""

    def svg_of(name: plots.FigureName) -> bytes:
        return figure(documents, job_id, curves if name == "curves" else Wanted(name, "svg", curves.run), limits)

    result = documents.get(job_id, "result").load(Result)
    _run_of(result, curves.run)
    file.write(html_report(result, Source(documents, job_id).request, svg_of, notes, curves.run))


def _first_run(documents: Documents, job_id: str) -> Result:
    """A job's own rows; or where it has none, its first run."""
    result = documents.get(job_id, "result").load(Result)
    if result.grid:
        return result
    return result.of_run(next(iter(result.runs)))


def plate(documents: Documents, labels: dict[str, str]) -> bytes:
    """`labels` is by job."""
    from tvpfit.plots import many

    shown = list(labels.items())[: many.MOST_CELLS]
    cells = [many.Cell.of(label, _first_run(documents, job_id)) for job_id, label in shown]
    return plots.image(many.plate(cells, len(labels)), "svg")


def overlaid(documents: Documents, labels: dict[str, str], narrow: bool) -> bytes:
    from tvpfit.plots import many

    shown = [(label, _first_run(documents, job_id)) for job_id, label in labels.items()]
    return _image(many.overlaid(shown), "svg", narrow)
