"""The parts of a request: priors, grids, the model, basis specs, noise and filter settings."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from tvpfit.arrays import Floats
from tvpfit.errors import refusal
from tvpfit.model.lookup import Lookup
from tvpfit.model.parser import parse
from tvpfit.model.tree import Node
from tvpfit.spec.base import (
    NUMERIC,
    Identifier,
    Key,
    Part,
    Positive,
    Real,
    Sparse,
    StateName,
    Text,
    branch,
    keys_of,
    number_or_word,
)
from tvpfit.spec.table import Table, TableName

_ONLY_FOR_CONSTANTS = {
    "spread": "only the request's own 'constants' can have a spread. For an initial state or a dose that differs "
    "from run to run, add a constant with a spread, and give its name as the value here."
}


class Normal(Part):
    """A normal prior; log-normal with this mean and sd where the quantity is positive."""

    shape_hint = 'give a number, or a prior: {"mean": …, "sd": …} or {"low": …, "high": …}.'
    misplaced = _ONLY_FOR_CONSTANTS
    mean: Real
    """The expected value."""
    sd: Positive
    """The standard deviation."""


class Between(Part):
    """An interval, or a uniform prior over it."""

    shape_hint = 'give {"low": …, "high": …}.'
    misplaced = _ONLY_FOR_CONSTANTS
    low: Real
    """The lower end."""
    high: Real
    """The upper end."""
    scale: Literal["linear", "log"] | None = None
    """With `"log"`, the prior of a constant or an initial state is uniform in the logarithm."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError("'low' must be below 'high'. For a known value, give the number alone.")
        if self.scale == "log" and self.low <= 0:
            raise refusal(("low",), "on the log scale 'low' is above 0; give the least that is plausible.")
        return self


class Ends(Sparse):
    """A lower end, an upper end, or both."""

    shape_hint = 'give {"low": …}, {"high": …} or both.'
    low: Real | None = None
    """The lower end."""
    high: Real | None = None
    """The upper end."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError(self.shape_hint)
        if self.interval[0] >= self.interval[1]:
            raise ValueError("'low' must be below 'high'.")
        return self

    @property
    def interval(self) -> tuple[float, float]:
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high


def prior_form(value: Any) -> str:
    if (keys := keys_of(value)) is not None:
        return "<normal>" if "mean" in keys or "sd" in keys else "<between>"
    return "<number>" if number_or_word(value) == "<number>" else "<normal>"


Prior = Annotated[
    Annotated[Normal, branch("normal")] | Annotated[Between, branch("between")],
    Discriminator(
        prior_form, custom_error_type="prior", custom_error_message='a prior is {"mean", "sd"} or {"low", "high"}.'
    ),
]
Value = Annotated[
    Annotated[Real, branch("number")] | Annotated[Normal, branch("normal")] | Annotated[Between, branch("between")],
    Discriminator(prior_form),
]


class Span(Part):
    """Evenly spaced times, both ends included."""

    shape_hint = 'give a list of times, or {"start": …, "stop": …, "step": …}.'
    start: Real
    """The first time."""
    stop: Real
    """The last time."""
    step: Positive
    """The spacing. The last step is shorter where it does not divide the span."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop < self.start:
            raise ValueError("'stop' must not be before 'start'.")
        if (self.stop - self.start) / self.step > 1e9:
            raise ValueError("this step gives over a billion grid points, past any limit; use a larger one.")
        return self


Grid = Annotated[
    Annotated[Span, branch("span")] | Annotated[list[Real], Field(min_length=1, fail_fast=True), branch("list")],
    Discriminator(
        lambda value: (
            "<list>"
            if hasattr(value, "__len__") and keys_of(value) is None and not isinstance(value, str)
            else "<span>"
        )
    ),
]


def grid_size(grid: Span | list[float]) -> int:
    if isinstance(grid, list):
        return len(grid)
    # The allowance keeps rounding in the step from adding a point beside the last.
    return max(math.ceil((grid.stop - grid.start) / grid.step - 1e-6), int(grid.stop > grid.start)) + 1


def grid_times(grid: Span | list[float]) -> Floats:
    if isinstance(grid, list):
        return np.array(grid, dtype=np.float64)
    times = grid.start + grid.step * np.arange(grid_size(grid), dtype=np.float64)
    times[-1] = grid.stop
    return times


class Model(Part):
    """A system of ordinary differential equations."""

    shape_hint = 'give a name from the catalogue, or {"equations": {state: its derivative}}.'
    equations: dict[StateName, Text] = Field(min_length=1)
    """State → its derivative, as text: numbers, names, `t`, `pi`, `+ - * / ^`, functions and `where(a < b, c, d)`.
    The key `x''` makes the states `x` and `x'`, and `T[i = 1..20]` makes twenty. `sum(x[j], j = 1..8)` adds up."""
    definitions: dict[Key, Text] = Field(default_factory=dict)
    """Name → an expression, for use in equations, outputs and each other."""
    outputs: dict[Key, Text] = Field(default_factory=dict)
    """Name → an expression that can be observed. Every state can be observed under its own name."""
    counters: list[StateName] = Field(default_factory=list, fail_fast=True)
    """States that start at 0 and return to 0 after each row's time, such as cases per week."""
    inputs: dict[Identifier, Literal["linear", "hold"]] = Field(default_factory=dict)
    """Known drivers: column of `observations` → how it runs between rows."""
    positive: list[StateName] = Field(default_factory=list, fail_fast=True)
    """States, constants and varying parameters that stay above 0."""
    units: dict[str, Annotated[str, Field(max_length=40)]] = Field(default_factory=dict)
    """Name → text, for figures and tables. Nothing is converted."""
    tables: dict[TableName, Table] = Field(default_factory=dict)
    """Name → the points of a function of one argument, for use in any expression."""

    @cached_property
    def lookups(self) -> tuple[Lookup, ...]:
        return tuple(table.lookup(name) for name, table in self.tables.items())

    def tree(self, text: str) -> Node:
        """Of a text whose indices are unrolled."""
        return parse(text, tables=self.lookups)


Auto = Annotated[Literal["auto"], branch("word")]
Period = Annotated[
    Annotated[Positive, branch("number")] | Annotated[Between, branch("object")] | Auto,
    Discriminator(number_or_word),
]


HIGHEST_ORDER = 6


class WalkSettings(Part):
    """How rough a walk is. Whatever is left out is chosen from the data."""

    order: Annotated[int, Field(ge=1, le=HIGHEST_ORDER), NUMERIC] | None = None
    """1 is as rough as Brownian motion, and each further order has one more derivative."""
    sd: Positive | None = None
    """How far it swings about its level; in the logarithm for a positive parameter."""
    timescale: Positive | None = None
    """The time over which it forgets its value. With this or `sd`, the walk is equally rough throughout."""

    @property
    def is_whole(self) -> bool:
        return bool(self.order and self.sd and self.timescale)


def _flag_or_partly(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError('give true, false or "partly".') from None


Shared = Annotated[bool | Literal["partly"], WrapValidator(_flag_or_partly)]


class Varying(Part):
    """How one time-varying parameter is written. Whatever is left out is chosen from the data."""

    shape_hint = (
        'give {} to leave the curve to the data, or keys such as "period". A fixed value belongs in "constants".'
    )
    basis: Literal["fourier", "spline", "steps", "walk"] | None = None
    """The kind of curve. Fourier where `period` or `increment` is given."""
    period: Period | None = None
    """A known period, a range to search, or `"auto"`. The frequencies are 2πi/period."""
    increment: Positive | None = None
    """For a non-periodic Fourier series: the frequencies are i × increment."""
    terms: Annotated[int, Field(ge=0, le=10**9), NUMERIC] | None = None
    """Harmonics of a Fourier series, pieces of a spline, or change points of steps."""
    change_points: Annotated[list[Value], Field(fail_fast=True)] | None = None
    """For steps: the time of each jump, as a number or a prior. Default: searched for."""
    trend: bool | None = None
    """Whether a slow part, which is a walk, is added to a periodic wave. Default: not where `period` is given, and
    otherwise as the data decide."""
    walk: WalkSettings | None = None
    """For a walk or a trend: its `order`, `sd` and `timescale`."""
    mean: Real | None = None
    """The curve's average, over a period or else the record. For a positive curve it is the geometric mean."""
    resolution: Positive | None = None
    """The curve is reported as its centred moving average over this time, with the band of that average."""
    shared: Shared | None = None
    """Whether all runs have the same curve. With `"partly"`, each has a common curve plus a smooth deviation of its
    own, as replicate wells do. Default: each has its own."""
    bounds: Ends | None = None
    """The curve and its band stay inside, and may rest on a bound."""
    range: Between | None = None
    """Roughly where the values lie. It sets the prior and is no bound."""
    prior: Prior | None = None
    """Instead of `range`: one prior for every coefficient, as in the paper."""
    shrink: bool | None = None
    """Whether terms that the data do not support are shrunk away. Default: yes, unless `prior` is given, or both
    `period` and `terms`. It applies with `filter.refine` only, and not to steps."""

    @property
    def likely_range(self) -> Between | None:
        """Both bounds stand in for a range."""
        low, high = self.bounds.interval if self.bounds else (-math.inf, math.inf)
        return self.range or (Between(low=low, high=high) if high - low < math.inf else None)

    @property
    def may_walk(self) -> bool:
        """Whether it has a walk, or is searched for from one."""
        fixed = self.increment is not None or isinstance(self.period, float) or self.basis == "spline"
        return bool(self.trend) or not (self.change_points is not None or (fixed and self.terms is not None))

    @property
    def limits_form(self) -> bool:
        """Whether it rules out a curve of any shape."""
        stated = (self.period, self.increment, self.terms, self.trend, self.walk)
        return self.basis not in (None, "walk") or any(key is not None for key in stated)

    @property
    def stated_terms(self) -> int | None:
        return self.terms if self.change_points is None else len(self.change_points)

    @model_validator(mode="before")
    @classmethod
    def _walk_implies_basis(cls, data: Any) -> Any:
        others = ("basis", "period", "increment", "terms", "trend")
        if isinstance(data, Mapping) and data.get("walk") is not None and all(data.get(key) is None for key in others):
            return {**data, "basis": "walk"}
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("period", "range", "prior"):
            if getattr(getattr(self, key), "scale", None) == "log":
                problem = (
                    "'scale' is for constants and initial states. For a curve on a log scale, declare it positive."
                )
                raise refusal((key, "scale"), problem)
        if self.period is not None and self.increment is not None:
            raise refusal(("increment",), "give 'period' or 'increment', not both.")
        if self.range is not None and self.prior is not None:
            raise refusal(("prior",), "give 'range' or 'prior', not both.")
        if self.basis not in (None, "fourier") and (self.period is not None or self.increment is not None):
            raise refusal(("basis",), "'period' and 'increment' belong to the Fourier basis; remove them or 'basis'.")
        if isinstance(self.period, Between) and self.period.low <= 0:
            raise refusal(("period", "low"), "a period is above 0; give the shortest that is plausible.")
        if self.change_points is not None and self.basis != "steps":
            raise refusal(("change_points",), 'change points belong to steps; add "basis": "steps".')
        if self.change_points is not None and self.terms not in (None, len(self.change_points)):
            raise refusal(("terms",), "for steps this is the number of change points; leave it out.")
        if self.terms == 0 and self.period is not None and not isinstance(self.period, float):
            raise refusal(("terms",), "a period cannot be estimated from no harmonics; give at least 1.")
        if self.basis == "walk" and self.terms is not None:
            raise refusal(("terms",), "a walk has no fixed number of terms; leave it out, or give 'walk.order'.")
        if self.trend and (self.basis not in (None, "fourier") or self.increment is not None):
            raise refusal(("trend",), "a trend is added to a periodic wave; give a 'period', or remove 'trend'.")
        if self.walk is not None and self.basis != "walk" and not self.trend:
            raise refusal(("walk",), 'these settings belong to a walk; add "basis": "walk" or "trend": true.')
        if self.mean is not None and self.prior is not None:
            raise refusal(("mean",), "'prior' has the curve's level in it; give 'range' in its place.")
        if self.mean is not None and self.trend:
            raise refusal(("mean",), "a trend has no fixed average; write it as a varying parameter of its own.")
        if self.mean is not None and self.basis == "steps":
            raise refusal(("mean",), "the average of steps moves with their times; leave 'basis' or this out.")
        if self.mean is not None and self.bounds and not self.bounds.interval[0] < self.mean < self.bounds.interval[1]:
            raise refusal(("mean",), "it is not inside 'bounds'; correct one of them.")
        if self.basis == "spline" and self.terms == 0:
            raise refusal(("terms",), "a spline has at least 1 piece.")
        return self


class Filter(Part):
    """Settings of the ensemble Kalman filter."""

    members: Annotated[int, Field(ge=3, le=10**9)] | None = None
    """The size of the ensemble. The default grows with the number of unknowns."""
    form: Literal["direct", "derivative"] = "direct"
    """`"derivative"` tracks each varying parameter as a state, as in the paper's appendix."""
    refine: bool = True
    """Whether the whole record is used to reach the posterior. `false` gives the paper's single pass."""
