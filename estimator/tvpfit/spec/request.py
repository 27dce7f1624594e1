"""The request: what is known, what was measured, and what is wanted."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, ModelWrapValidatorHandler, PrivateAttr, ValidationInfo, model_validator

from tvpfit.errors import refusal, suggest
from tvpfit.model.catalogue import catalogue_model
from tvpfit.spec import checks, sizes
from tvpfit.spec.base import NUMERIC, Identifier, Part, branch, validated
from tvpfit.spec.beyond import with_limits
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.expansion import expanded
from tvpfit.spec.experiment import Event, Initial, Scenario, Start, SteadyOrFlag
from tvpfit.spec.limits import Limits
from tvpfit.spec.lists import MayBeLists
from tvpfit.spec.noise import Noise
from tvpfit.spec.observations import Observations, TimeUnit, as_columns
from tvpfit.spec.parts import Filter, Grid, Model, Varying
from tvpfit.spec.population import Constant
from tvpfit.spec.reading import Reading
from tvpfit.spec.runs import MAIN, Recorded, Run, RunName, alone, runs_of
from tvpfit.spec.unrolling import unrolled_request

LONGEST_LABEL = 200
Label = Annotated[str, Field(max_length=LONGEST_LABEL, pattern=r"^[^\x00]*$")]
Summaries = dict[
    Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f]*$")],
    Annotated[str, Field(max_length=2_000)],
]
ModelOrName = Annotated[
    Annotated[str, branch("name")] | Annotated[Model, branch("object")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<object>"),
]


def model_as_written(model: str | Model) -> Model:
    return catalogue_model(model) if isinstance(model, str) else model


def model_named(model: str | Model) -> Model:
    """In first-order form, with its rows and definitions written out."""
    return expanded(model_as_written(model))


class Request(Part):
    """One estimation job."""

    model: ModelOrName
    """A catalogue name such as `"mass_spring"`, or the equations."""
    constants: Annotated[dict[Identifier, Constant], MayBeLists] = Field(default_factory=dict)
    """Name → a number (known) or a prior (estimated); or a list of them, or a list of lists, counted from 1. With a
    `spread` in its prior, each run has a value of its own."""
    varying: dict[Identifier, Varying] = Field(default_factory=dict)
    """Name → basis spec, for each parameter that changes with time. `{}` leaves every choice to the data."""
    observations: Observations = Field(default_factory=dict)
    """Columns of equal length: `t`, observed names and inputs. `null` is a missing cell. Times are numbers or ISO
    dates, and may be uneven, unsorted or repeated. With `runs`, they may be left out. A cell such as `"<0.01"`
    stands for that number, and sets the column's `limits`."""
    recorded: Recorded = Field(default_factory=dict)
    """Varying parameter → `linear` or `hold`: it was logged, in the column of its name, as in a calibration run."""
    runs: dict[RunName, Run] = Field(default_factory=dict)
    """Name → a further run of the same model. A prior among the request's `constants` is shared by all runs."""
    calibration: (
        Annotated[
            Annotated[Calibration, branch("object")] | Annotated[str, branch("id")],
            Discriminator(lambda value: "<id>" if isinstance(value, str) else "<object>"),
        ]
        | None
    ) = None
    """The `calibration` of an earlier result, or in the API that job's id. It stands in for its calibration runs."""
    time_unit: TimeUnit | None = None
    """The unit of time in the equations. Needed when `t` holds dates; time then counts from the earliest."""
    columns: dict[str, str | int | list[str | int] | None] = Field(default_factory=dict)
    """Our name → the heading in the file or data frame, or a column's number, or `null` to leave it out.
    Not needed where they agree. `t` may be a list of columns that together give the time."""
    reading: Reading | None = None
    """How to read an uploaded file that is ambiguous."""
    initial: dict[str, Initial] = Field(default_factory=dict)
    """State → a number, a prior or an expression in constants, at the start. Default: wide, from the data.
    A row's bare name stands for all its states."""
    start: Start | None = None
    """When the model starts, if before the earliest row; a date where `t` holds dates."""
    steady: SteadyOrFlag = False
    """Start from the rest that the model reaches, under these conditions. `initial` is laid over it."""
    events: list[Event] = Field(default_factory=list, fail_fast=True)
    """Doses, washes and dilutions."""
    noise: Noise = Field(default_factory=Noise)
    """Observation and process noise."""
    filter: Filter = Field(default_factory=Filter)
    """Settings of the filter."""
    grid: Grid | None = None
    """Where curves are reported; it may reach past the data. Default: even, over the record."""
    predictions: list[Scenario] = Field(default_factory=list, fail_fast=True)
    """Runs of the model with the estimated curves."""
    summaries: Summaries = Field(default_factory=dict)
    """Name → a number to work out with its interval, such as `"peak(rate)"` or `"total(power, 0, 600)"`."""
    seed: Annotated[int, Field(ge=0, lt=2**63), NUMERIC] | None = None
    """The same request and seed give the same numbers. Without one, a seed is drawn and reported."""
    label: Label | None = None
    """Any text by which to find the job again."""
    _frame_notes: list[str] = PrivateAttr(default_factory=list)

    @property
    def frame_notes(self) -> list[str]:
        """How its data frames were read."""
        return self._frame_notes

    @property
    def system(self) -> Model:
        """The model, looked up if it is a catalogue name."""
        return model_named(self.model)

    @property
    def auxiliary_columns(self) -> list[str]:
        """Those that only the noise has a use for, such as each row's sd."""
        model = self.system
        ours = ("t", *model.equations, *model.outputs, *self.constants)
        return [name for name in self.noise.names() if name in self.observations and name not in ours]

    @property
    def noisy_inputs(self) -> list[str]:
        """Those that are given noise. Each is a curve, which its column observes."""
        return [name for name in self.system.inputs if name in self.noise.observation]

    @property
    def rows(self) -> dict[str, list[Any]]:
        """The observations, after an empty row at the `start`."""
        if self.start is None:
            return self.observations
        return {name: [self.start if name == "t" else None, *cells] for name, cells in self.observations.items()}

    @property
    def is_study(self) -> bool:
        """Whether it is more than one plain run."""
        return bool(self.runs or self.recorded or self.calibration is not None)

    def unrolled(self) -> "Request":
        """As the estimator takes it: with a key for each element of a row, and with no sums."""
        request, _ = unrolled_request(self, model_as_written(self.model))
        return request

    def each_run(self) -> dict[str, "Request"]:
        """Every run as a request of its own."""
        return {name: alone(self, name, run) for name, run in runs_of(self).items()} if self.is_study else {MAIN: self}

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
        return with_limits(_with_our_names(data) if data.get("columns") else data)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        limits = info.context if isinstance(info.context, Limits) else None
        if limits:
            sizes.check_lengths(model_as_written(self.model), limits)
        request, origins = unrolled_request(self, model_as_written(self.model))
        with origins.naming_faults():
            if limits:
                sizes.check_parts(request, limits)
            checks.check(request, limits)
            if limits:
                sizes.check_memory(request, limits)
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _read_frames(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        # The reader is itself built on the parts of a request.
        from tvpfit.tables.from_frames import with_frames

        if not isinstance(data, Mapping):
            return validate(data)
        data, notes = with_frames(data)
        request = validate(data)
        request._frame_notes = notes
        return request


def _with_our_names(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """`columns` holds for every run, and each heading has to be in one at least."""
    runs = data.get("runs")
    columns = data["columns"]
    parts = {MAIN: data} | (dict(runs) if isinstance(runs, Mapping) else {})
    given = {name: part.get("observations") for name, part in parts.items() if isinstance(part, Mapping)}
    found = {name: as_columns(table, data.get("time_unit")) for name, table in given.items()}
    tables = {name: table for name, table in found.items() if isinstance(table, dict)}
    if not tables or not isinstance(columns, Mapping):
        return data
    headings = {name: str(heading) for name, heading in columns.items()}
    there = [heading for table in tables.values() for heading in table]
    for name, heading in headings.items():
        if isinstance(columns[name], list):
            raise refusal(("columns", name), "a list of columns needs a file; give one heading.")
        if heading not in there:
            raise refusal(("columns", name), f"no column has this heading. {suggest(heading, map(str, there))}")
    for run, table in tables.items():
        kept = {name: column for name, column in table.items() if name not in headings.values()}
        renamed = {name: table[heading] for name, heading in headings.items() if heading in table}
        parts[run] = {**parts[run], "observations": kept | renamed}
    return {**parts.pop(MAIN), "columns": {}} | ({"runs": parts} if parts else {})


def parse_request(data: Any, limits: Limits | None = None) -> Request:
    """A checked request, or a RequestError that names each field at fault."""
    return validated(Request, data, limits)
