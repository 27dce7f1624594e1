"""A request measured against the limits, before the memory is spent."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from tvpfit.errors import Path
from tvpfit.model.indices import Unroller
from tvpfit.model.parser import EquationError
from tvpfit.spec.experiment import Scenario
from tvpfit.spec.limits import Limits
from tvpfit.spec.lists import count_of
from tvpfit.spec.parts import Model, grid_size
from tvpfit.spec.unrolling import MOST_NODES

if TYPE_CHECKING:
    from tvpfit.spec.request import Request
    from tvpfit.spec.runs import Run

# What the automatic choice of a basis starts from.
_USUAL_COEFFICIENTS = 45
_BYTES_PER_LISTED_NUMBER = 60
# A search over walks holds some twenty matrices of states × states for each row.
_BYTES_PER_COVARIANCE = 160
_MOST_WALK_BYTES = 3 * 2**30


def default_members(unknowns: int) -> int:
    """Ten members an unknown keep spurious correlations small; past 2,000 the filter's cost outgrows its use."""
    return max(200, min(10 * unknowns, 2_000), 2 * unknowns)


def highest_order(rows: int, states: int) -> int:
    """Of the walks that a search tries. Past a few hundred thousand rows, the smoothest would not fit in memory."""
    return max(math.isqrt(_MOST_WALK_BYTES // (rows * _BYTES_PER_COVARIANCE)) - states, 2)


def check_raw(data: Mapping[str, Any], limits: Limits) -> None:
    """What can be counted before validation copies it."""
    parts = dict(data)
    for key in ("model", "noise"):
        if isinstance(data.get(key), Mapping):
            parts |= {f"{key}.{inner}": value for inner, value in data[key].items()}
    if isinstance(runs := parts.pop("runs", None), Mapping):
        limits.hold("runs", len(runs), ("runs",), "split them among several jobs")
    for key, part in parts.items():
        if isinstance(part, Mapping) or (isinstance(part, list) and str(key).startswith("model.")):
            limits.hold("names", len(part), (str(key),), "use fewer names")
    for key in ("equations", "outputs", "definitions"):
        if isinstance(texts := parts.get(f"model.{key}"), Mapping):
            check_ranges(texts, "names" if key == "definitions" else "states", ("model", key), limits)
    if isinstance(constants := data.get("constants"), Mapping):
        count = sum(map(count_of, constants.values()))
        limits.hold("names", count, ("constants",), "each entry of a list counts, so use shorter ones")
    if isinstance(table := data.get("observations"), Mapping):
        for name, column in table.items():
            if isinstance(column, list):
                limits.hold("rows", len(column), ("observations", str(name)), "thin or split the record")
    if isinstance(grid := data.get("grid"), list):
        limits.hold("grid_points", len(grid), ("grid",), "use a coarser grid")
    if isinstance(summaries := data.get("summaries"), Mapping):
        limits.hold("predictions", len(summaries), ("summaries",), "ask for the rest in another job")
    if isinstance(predictions := data.get("predictions"), list):
        limits.hold("predictions", len(predictions), ("predictions",), "ask for the rest in another job")


def check_ranges(keys: Iterable[object], limit: str, path: Path, limits: Limits) -> None:
    """From their ends alone. A faulty key is passed over, and is refused with the rest of the request."""
    unroller = Unroller(MOST_NODES)
    count = 0
    for key in keys:
        if isinstance(key, str) and "[" in key:
            with suppress(EquationError):
                count += unroller.size(key)
            limits.hold(limit, count, (*path, key), "use a shorter range")


def check_lengths(written: Model, limits: Limits) -> None:
    for key in ("equations", "definitions", "outputs"):
        for name, text in getattr(written, key).items():
            limits.hold("equation_length", len(text), ("model", key, name), "shorten the text")
    points = sum(len(table.x) for table in written.tables.values())
    limits.hold("equation_length", points, ("model", "tables"), "they have that many points in all, so thin them")


def check_parts(request: Request, limits: Limits) -> None:
    model = request.system
    _check_events(request, limits)
    limits.hold("states", len(model.equations), ("model", "equations"), "reduce the model")
    limits.hold("states", len(model.outputs), ("model", "outputs"), "use fewer outputs")
    length = sum(map(len, (*model.equations.values(), *model.outputs.values()))) / limits.states
    limits.hold("equation_length", length, ("model", "definitions"), "written out they are too long; simplify them")
    limits.hold("members", request.filter.members or 0, ("filter", "members"), "use fewer members")
    for name, spec in request.varying.items():
        limits.hold("terms", spec.stated_terms or 0, ("varying", name, "terms"), "use fewer terms")
    if request.grid is not None:
        limits.hold("grid_points", grid_size(request.grid), ("grid",), "use a coarser grid")
    rows = len(request.observations.get("t", []))
    for name, run in request.runs.items():
        rows += len(run.observations.get("t", []))
        limits.hold(
            "rows", rows, ("runs", name, "observations"), "rows count over all runs, so thin them or send fewer"
        )
        for key in ("constants", "initial", "observations"):
            limits.hold("names", len(getattr(run, key)), ("runs", name, key), "use fewer names")
        if run.grid is not None:
            limits.hold("grid_points", grid_size(run.grid), ("runs", name, "grid"), "use a coarser grid")
    for index, scenario in enumerate(request.predictions):
        limits.hold("grid_points", grid_size(scenario.grid), ("predictions", index, "grid"), "use a coarser grid")


def _check_events(request: Request, limits: Limits) -> None:
    """Each distinct expression, and each amount that scatters, is compiled as an equation is."""
    parts: list[Request | Run | Scenario] = [request, *request.runs.values(), *request.predictions]
    changes = 0
    scattered = 0
    expressions: set[str] = set()
    for event in (event for part in parts for event in part.events or []):
        amounts = (event.add | event.set).values()
        changes += grid_size(event.at) * len(amounts)
        expressions.update(each for each in (*amounts, event.after) if isinstance(each, str))
        if event.scatter:
            scattered += len(amounts)
    limits.hold("rows", changes, ("events",), "each change of a state counts as a row, so give fewer")
    limits.hold("states", len(expressions) + scattered, ("events",), "use fewer distinct expressions")


def check_memory(request: Request, limits: Limits) -> None:
    """Adds up the largest arrays of all runs, and blames the part that asks for most."""
    needs = Counter[Path]()
    for run in request.each_run().values():
        needs.update(_needs(run, request.predictions if not needs else []))
    remedy = "the job would need that many MB, so use fewer rows, runs, members, terms or grid points"
    limits.hold("memory_mb", needs.total() / 2**20, needs.most_common(1)[0][0], remedy)


def _needs(request: Request, predictions: list[Scenario]) -> dict[Path, int]:
    """In bytes."""
    model = request.system
    states = len(model.equations)
    curves = len(request.varying)
    constants = sum(not isinstance(value, float) for value in request.constants.values())
    coefficients = sum(
        _USUAL_COEFFICIENTS if spec.stated_terms is None else 2 * spec.stated_terms + 4
        for spec in request.varying.values()
    )
    unknowns = states + constants + coefficients
    width = states + unknowns
    rows = len(request.observations["t"])
    columns = len(request.observations) - 1
    points = grid_size(request.grid) if request.grid is not None else 1_000
    predicted = sum(grid_size(scenario.grid) for scenario in predictions)
    reported = states + len(model.outputs) + curves
    members = request.filter.members or default_members(width)
    single_pass = not request.filter.refine and all(spec.stated_terms is not None for spec in request.varying.values())
    probes = states + constants + 3 * curves
    linearised = 0 if single_pass else states * probes + columns * (probes + states + unknowns)
    orders = [
        spec.walk.order if spec.walk and spec.walk.order else 2 for spec in request.varying.values() if spec.may_walk
    ]
    orders += [2] * len(request.noisy_inputs) + [1 for event in request.events if event.scatter]
    walking = _BYTES_PER_COVARIANCE * (states + sum(orders)) ** 2 * bool(orders)
    return {
        ("observations",): rows * (max(8 * linearised, walking) + _BYTES_PER_LISTED_NUMBER * (columns + 1)),
        ("filter", "members"): members * width * _BYTES_PER_LISTED_NUMBER,
        ("varying",): width**2 * (_BYTES_PER_LISTED_NUMBER + 8 * columns),
        ("grid",): points * reported * (4 * _BYTES_PER_LISTED_NUMBER + 16 * width),
        ("predictions",): predicted * reported * 4 * _BYTES_PER_LISTED_NUMBER,
    }
