"""Requests that follow from a finished job: with later rows, or with other predictions or summaries."""

from typing import Any

from pydantic import Field

from tvpfit.errors import refusal, suggest
from tvpfit.spec.base import Part
from tvpfit.spec.experiment import Scenario
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import Observations, holds_dates, model_time
from tvpfit.spec.parts import Grid
from tvpfit.spec.request import Request, Summaries, parse_request
from tvpfit.spec.result import Result
from tvpfit.spec.runs import MAIN, run_named


class LaterRows(Part):
    """Rows that go on from a finished job."""

    observations: Observations
    """Columns as in a request, all later than the job's last row. An observed column may be left out."""
    run: str | None = None
    """Which of the job's `runs` they belong to. Default: its own rows."""
    grid: Grid | None = None
    """Where curves are reported. Default: as the earlier job asked."""
    label: str | None = None
    """Default: the earlier job's label."""


class Scenarios(Part):
    """Predictions from a finished job."""

    predictions: list[Scenario] = Field(min_length=1, fail_fast=True)
    """The runs to make."""
    label: str | None = None
    """Default: the earlier job's label."""


class Questions(Part):
    """Summaries of a finished job."""

    summaries: Summaries = Field(min_length=1)
    """Name → an expression, as in a request. They take the place of the job's own."""
    label: str | None = None
    """Default: the earlier job's label."""


def asked_anew(request: Request, asked: Scenarios | Questions, limits: Limits | None = None) -> Request:
    return parse_request(request.document() | asked.model_dump(mode="json", exclude_none=True), limits)


def with_later_rows(request: Request, result: Result, later: LaterRows, limits: Limits | None = None) -> Request:
    """The request for the whole record. A single pass keeps the settings chosen for its first rows."""
    run = run_named(request, later.run, ("run",))
    own = request.each_run()[run]
    old = own.observations
    new = later.observations
    added = len(new.get("t", []))
    if not added:
        raise refusal(("observations", "t"), "give at least one new row, with its time.")
    for name, column in new.items():
        if name not in old:
            raise refusal(("observations", name), f"the earlier job has no such column. {suggest(name, old)}")
        if len(column) != added:
            raise refusal(("observations", name), f"has {len(column)} cells but 't' has {added}; fill gaps with null.")
    for name in own.system.inputs:
        if name not in new:
            raise refusal(("observations", name), f"'{name}' is an input of the model; add a column of its values.")
    if holds_dates(old["t"]) != holds_dates(new["t"]):
        raise refusal(("observations", "t"), "give times as the earlier job did: all dates, or all numbers.")
    model_time(new["t"], request.time_unit)
    table: dict[str, list[Any]] = {name: [*column, *new.get(name, [None] * added)] for name, column in old.items()}
    times, _ = model_time(table["t"], request.time_unit)
    if times[-added:].min() <= times[:-added].max():
        last = old["t"][int(times[:-added].argmax())]
        raise refusal(("observations", "t"), f"new rows come after the last, at {last}; for others, submit a new job.")
    document = request.model_dump(mode="json", exclude_defaults=True, exclude={"observations"} if run == MAIN else None)
    if not request.filter.refine:
        document |= result.provenance.choices
    target = document if run == MAIN else document["runs"][run]
    target |= later.model_dump(mode="json", exclude_none=True, include={"grid"}) | {"observations": table}
    document |= later.model_dump(mode="json", exclude_none=True, include={"label"})
    return parse_request(document | {"seed": result.provenance.seed}, limits)
