"""Checks across the parts of a request: every name defined once and used, and data that fit the model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from tvpfit.arrays import Floats
from tvpfit.errors import Path, RequestError, nearest, refusal, shorten, suggest
from tvpfit.model.catalogue import catalogue_model
from tvpfit.model.indices import indices_of, rows_of, stem_of
from tvpfit.model.orders import first_order
from tvpfit.model.parser import DEEPEST, EquationError, names_used
from tvpfit.model.tree import names_in
from tvpfit.spec.experiment import Initial, Scenario
from tvpfit.spec.experiment_checks import (
    among,
    check_cycle,
    check_delays,
    check_event_times,
    in_constants,
    in_events,
    names_of,
    other_expressions,
    outside_row,
)
from tvpfit.spec.limits import Limits
from tvpfit.spec.noise_checks import check_noise
from tvpfit.spec.observations import holds_dates, model_time
from tvpfit.spec.parts import Between, Model, Normal, Span
from tvpfit.spec.population import check_population
from tvpfit.spec.runs import check_runs, in_run, run_named
from tvpfit.spec.summaries import check_summaries, summary_trees
from tvpfit.spec.unrolling import unrolled_model

if TYPE_CHECKING:
    from tvpfit.spec.request import Request


def check(request: Request, limits: Limits | None) -> None:
    check_population(request)
    if request.is_study:
        check_runs(request)
    runs = request.each_run()
    firsts = {}
    written = unrolled_model(catalogue_model(request.model) if isinstance(request.model, str) else request.model).model
    elsewhere = {name for tree in summary_trees(request).values() for name in names_in(tree)}
    try:
        for name in runs:
            elsewhere.update(n for use in other_expressions(runs[name]) for n in names_of(use, runs[name].system))
        for name in runs:
            firsts[name] = _check_run(runs[name], written, elsewhere, limits)
    except RequestError as error:
        raise in_run(error, request, name) from None
    check_summaries(list(runs.values()))
    for curve, spec in request.varying.items():
        starts = {first for name, first in firsts.items() if curve in runs[name].varying}
        if spec.shared and len(starts) > 1:
            problem = f"its runs start at different times, {min(starts):g} and {max(starts):g}."
            raise refusal(("varying", curve, "shared"), f"{problem} Give them one 'start'.")
    for index, scenario in enumerate(request.predictions):
        name = run_named(request, scenario.run, ("predictions", index, "run"))
        _check_scenario(("predictions", index), scenario, runs[name], firsts[name])


def _check_run(request: Request, written: Model, elsewhere: Collection[str], limits: Limits | None) -> float:
    """Returns the time at which it starts."""
    model = request.system
    if not request.observations:
        raise refusal(("observations",), "this key is required; add it, with a column 't' and one that was measured.")
    written = written.model_copy(update={"inputs": model.inputs})
    check_names(written, request.constants, request.varying, elsewhere, limits.equation_nesting if limits else DEEPEST)
    check_delays(model, request.constants)
    _check_values(("constants",), request.constants, request.constants, "constant", model)
    _check_values(("initial",), request.initial, model.equations, "state", model)
    _check_varying(request, model)
    first = _check_table(request, model)
    check_noise(request)
    check_event_times(request.events, first)
    check_cycle(request, first)
    for index, event in enumerate(request.events):
        if event.scatter and not request.filter.refine:
            problem = "the single pass takes events as exact; leave 'filter.refine' out."
            raise refusal(("events", index, "scatter"), problem)
    if request.grid is not None:
        _check_start(("grid",), request.grid, first, "start the grid there or later")
    return first


def check_names(
    model: Model,
    constants: Mapping[str, object],
    varying: Collection[str],
    elsewhere: Collection[str] = (),
    nesting: int = DEEPEST,
) -> None:
    """Of the model as it was written, but unrolled. `elsewhere` are the names that other parts of the request use."""
    homes: dict[str, Path] = {}
    states = first_order(model.equations)
    for path, names in (
        (("model", "equations"), states),
        (("model", "definitions"), model.definitions),
        (("model", "outputs"), model.outputs),
        (("model", "inputs"), model.inputs),
        (("constants",), constants),
        (("varying",), varying),
    ):
        for name in names:
            if name in homes:
                raise refusal((*path, name), f"'{name}' is in {'.'.join(map(str, homes[name]))} too; keep only one.")
            homes[name] = path
    _check_rows(homes)
    usable = [name for name in homes if name not in model.outputs and name not in model.definitions]
    uses: dict[str, Path] = {}
    for key in ("equations", "definitions", "outputs"):
        for name, text in getattr(model, key).items():
            try:
                uses = dict.fromkeys(names_used(text, nesting, model.lookups), ("model", key, name)) | uses
            except EquationError as error:
                raise refusal(("model", key, name), str(error)) from None
    # A list may have entries to spare, such as the diagonal of a matrix of flows.
    stems = {stem_of(name) for name in (*uses, *elsewhere)}
    spare = {name for name, value in constants.items() if isinstance(value, float) and stem_of(name) in stems}
    unused = [name for name in (*constants, *varying) if not (name in uses or name in elsewhere or name in spare)]
    for name, place in uses.items():
        if name in model.outputs:
            raise refusal(place, f"'{name}' is an output, which no expression can use; put it in 'definitions'.")
        if name != "t" and name not in homes:
            raise _undefined(name, place, homes, unused)
    for name in unused:
        raise refusal((*homes[name], name), f"no equation or output uses '{name}'; remove it or correct its spelling.")
    among(("model", "counters"), model.counters, states, "a state")
    among(("model", "positive"), model.positive, usable, "a state or a parameter")
    among(("model", "units"), model.units, ["t", *homes, *rows_of(homes)], "a name in the model")


def _check_rows(homes: Mapping[str, Path]) -> None:
    """A bare stem stands for a whole row, so it cannot be a name of its own."""
    first_of: dict[str, str] = {}
    for name, path in homes.items():
        first = first_of.setdefault(stem_of(name), name)
        if len(indices_of(name)) != len(indices_of(first)):
            raise refusal((*path, name), f"there is '{first}' too, with another number of indices; rename one.")


def _undefined(name: str, place: Path, homes: Mapping[str, Path], unused: list[str]) -> RequestError:
    """A name that nothing uses may itself be the misspelt one, so it is never offered as the right spelling."""
    if row := rows_of(homes).get(stem_of(name)):
        return refusal(place, outside_row(name, row))
    problem = f"'{shorten(name)}' is not defined; give it in 'constants' or 'varying'."
    if indices_of(name):
        problem = f"'{shorten(name)}' is not defined; give '{shorten(stem_of(name))}' in 'constants', as a list."
        if not unused:
            return refusal(place, problem)
    if unused:
        stray = nearest(name, unused) or unused[0]
        hint = f"No equation uses '{stray}' in '{homes[stray][0]}': if that stands for '{shorten(name)}', rename it."
        return refusal(place, f"{problem} {hint}")
    meant = nearest(name, homes)
    return refusal(place, f"{problem} Did you mean '{meant}'?" if meant else problem)


def _check_values(path: Path, values: Mapping[str, Initial], known: Collection[str], kind: str, model: Model) -> None:
    among(path, values, known, f"a {kind}")
    for name, value in values.items():
        if name in model.counters and value != 0:
            raise refusal((*path, name), "a counter starts at 0; leave it out.")
        if name not in model.positive or isinstance(value, str):
            continue
        lowest = value.mean if isinstance(value, Normal) else value.low if isinstance(value, Between) else value
        if lowest < 0 or (lowest == 0 and isinstance(value, Normal)):
            raise refusal((*path, name), f"'{name}' is declared positive; give a value or prior above 0.")


def _check_varying(request: Request, model: Model) -> None:
    for name, spec in request.varying.items():
        if name in model.positive and spec.range and (spec.range.low < 0 or spec.range.high <= 0):
            raise refusal(("varying", name, "range"), f"'{name}' is declared positive; give a range above 0.")
        if name in model.positive and spec.bounds and spec.bounds.interval[1] <= 0:
            raise refusal(("varying", name, "bounds"), f"'{name}' is declared positive; give bounds above 0.")
        if name in model.positive and spec.mean is not None and spec.mean <= 0:
            raise refusal(("varying", name, "mean"), f"'{name}' is declared positive; give a mean above 0.")
        if request.filter.form == "derivative" and (spec.basis not in (None, "fourier") or spec.trend):
            other = "a trend" if spec.trend else spec.basis
            raise refusal(("filter", "form"), f"the derivative form is for Fourier series; use 'direct' for {other}.")


def _check_table(request: Request, model: Model) -> float:
    """Returns the earliest time."""
    table = request.observations
    observable = [*model.equations, *model.outputs]
    if "t" not in table:
        raise refusal(("observations", "t"), "the column of times is missing; add it, or name it in 'columns'.")
    among(
        ("observations",),
        table,
        ["t", *observable, *model.inputs, *request.auxiliary_columns],
        "a state, an output or an input",
    )
    rows = len(table["t"])
    for name, column in table.items():
        if len(column) != rows:
            raise refusal(("observations", name), f"has {len(column)} cells but 't' has {rows}; fill gaps with null.")
        if name != "t" and holds_dates(column):
            raise refusal(("observations", name, 0), "give numbers unquoted, and null for a missing cell.")
    filled = {name for name, column in table.items() if any(cell is not None for cell in column)}
    for name in model.inputs:
        if name not in filled:
            raise refusal(("observations", name), f"'{name}' is an input of the model; add a column of its values.")
    times, _ = model_time(table["t"], request.time_unit)
    if rows and request.start is not None:
        table = request.rows
        times = _with_start(request)
    if not rows or (first := float(times.min())) == times.max():
        raise refusal(("observations", "t"), "give rows at two or more different times, or an earlier 'start'.")
    later = (
        cell for name in observable if name in filled for cell, t in zip(table[name], times, strict=True) if t > first
    )
    # A stated start is worth measuring by itself, as a run's rest is, unless there are curves to find.
    at_start = request.start is not None and not request.varying and filled.intersection(observable)
    if not at_start and all(cell is None for cell in later):
        raise refusal(("observations",), f"nothing is observed after the start; add values. {suggest('', observable)}")
    return first


def _with_start(request: Request) -> Floats:
    if isinstance(request.start, str) != holds_dates(request.observations["t"]):
        raise refusal(("start",), "give it as the rows give their times: a number, or a date.")
    try:
        times, _ = model_time(request.rows["t"], request.time_unit)
    except RequestError as error:
        raise refusal(("start",), error.faults[0].message) from None
    if times[0] > times.min():
        raise refusal(("start",), "there are rows before it; start no later than the earliest, or leave those out.")
    return times


def _check_start(path: Path, grid: Span | list[float], first: float, remedy: str) -> None:
    start = grid.start if isinstance(grid, Span) else min(grid)
    if start < first:
        raise refusal(
            path, f"{start:.12g} is before the earliest row or 'start', at {first!r}, where the model starts; {remedy}."
        )


def _check_scenario(path: Path, scenario: Scenario, request: Request, first: float) -> None:
    model = request.system
    _check_values((*path, "initial"), scenario.initial, model.equations, "state", model)
    _check_values((*path, "constants"), scenario.constants, request.constants, "constant", model)
    events = in_events((*path, "events"), scenario.events or [], request)
    for index, event in enumerate(scenario.events or []):
        if event.scatter == "auto":
            problem = "a prediction has no data to find it from; give the number in 'diagnostics.scatter'."
            raise refusal((*path, "events", index, "scatter"), problem)
    for use in (*events, *in_constants((*path, "initial"), dict(scenario.initial), request)):
        names_of(use, model)
    if set(model.equations) - set(model.counters) - set(scenario.initial):
        _check_start((*path, "grid"), scenario.grid, first, "start later, or give every state in 'initial'")
