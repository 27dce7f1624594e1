"""The request: what is known, what was measured, and what is wanted."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, ValidationInfo, model_validator

from tvpfit.errors import refusal, suggest
from tvpfit.model.catalogue import catalogue_model
from tvpfit.spec import checks, sizes
from tvpfit.spec.base import NUMERIC, Identifier, Part, branch, validated
from tvpfit.spec.limits import Limits
from tvpfit.spec.observations import Observations, TimeUnit, as_columns
from tvpfit.spec.parts import Filter, Grid, Model, Noise, Scenario, Value, Varying
from tvpfit.spec.reading import Reading

ModelOrName = Annotated[
    Annotated[str, branch("name")] | Annotated[Model, branch("object")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<object>"),
]


def model_named(model: str | Model) -> Model:
    return catalogue_model(model) if isinstance(model, str) else model


class Request(Part):
    """One estimation job."""

    model: ModelOrName
    """A catalogue name such as `"mass_spring"`, or the equations."""
    constants: dict[Identifier, Value] = Field(default_factory=dict)
    """Name → a number (known) or a prior (estimated)."""
    varying: dict[Identifier, Varying] = Field(default_factory=dict)
    """Name → basis spec, for each parameter that changes with time. `{}` leaves every choice to the data."""
    observations: Observations
    """Columns of equal length: `t`, observed names and inputs. `null` is a missing cell. Times are numbers or ISO
    dates, and may be uneven, unsorted or repeated."""
    time_unit: TimeUnit | None = None
    """The unit of time in the equations. Needed when `t` holds dates; time then counts from the earliest."""
    columns: dict[str, str | int | None] = Field(default_factory=dict)
    """Our name → the heading in the file or data frame; for a file also a column's number, or `null` to leave
    it out. Not needed where they agree."""
    reading: Reading | None = None
    """How to read an uploaded file that is ambiguous."""
    initial: dict[str, Value] = Field(default_factory=dict)
    """State → a number or a prior, at the earliest time. Default: wide, from the data."""
    noise: Noise = Field(default_factory=Noise)
    """Observation and process noise."""
    filter: Filter = Field(default_factory=Filter)
    """Settings of the filter."""
    grid: Grid | None = None
    """Where curves are reported; it may reach past the data. Default: even, over the record."""
    predictions: list[Scenario] = Field(default_factory=list, fail_fast=True)
    """Runs of the model with the estimated curves."""
    seed: Annotated[int, Field(ge=0, lt=2**63), NUMERIC] | None = None
    """The same request and seed give the same numbers. Without one, a seed is drawn and reported."""
    label: Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")] | None = None
    """Any text by which to find the job again."""

    @property
    def system(self) -> Model:
        """The model, looked up if it is a catalogue name."""
        return model_named(self.model)

    def document(self) -> dict[str, Any]:
        """The request as JSON data, fit to be posted again."""
        return self.model_dump(mode="json", exclude_defaults=True)

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping):
            return data
        if isinstance(info.context, Limits):
            sizes.check_raw(data, info.context)
        return _with_our_names(data) if data.get("columns") else data

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        limits = info.context if isinstance(info.context, Limits) else None
        if limits:
            sizes.check_parts(self, limits)
        checks.check(self, limits)
        if limits:
            sizes.check_memory(self, limits)
        return self


def _with_our_names(data: Mapping[str, Any]) -> Mapping[str, Any]:
    table, columns = as_columns(data.get("observations")), data["columns"]
    if not isinstance(table, dict) or not isinstance(columns, Mapping):
        return data
    headings = {name: str(heading) for name, heading in columns.items()}
    for name, heading in headings.items():
        if heading not in table:
            raise refusal(("columns", name), f"no column has this heading. {suggest(heading, map(str, table))}")
    kept = {name: column for name, column in table.items() if name not in headings.values()}
    return {**data, "columns": {}, "observations": kept | {name: table[heading] for name, heading in headings.items()}}


def parse_request(data: Any, limits: Limits | None = None) -> Request:
    """A checked request, or a RequestError that names each field at fault."""
    return validated(Request, data, limits)
