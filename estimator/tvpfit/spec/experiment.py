"""How a run began, and what was done to it on the way."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, model_validator

from tvpfit.errors import refusal
from tvpfit.spec.base import NUMERIC, Expression, Identifier, Part, Positive, Real, branch, keys_of, number_or_word
from tvpfit.spec.lists import MayBeLists
from tvpfit.spec.parts import Auto, Between, Grid, Normal, Value, prior_form

Amount = Annotated[
    Annotated[Real, branch("number")] | Annotated[Expression, branch("word")],
    Discriminator(lambda value: "<word>" if number_or_word(value) == "<word>" else "<number>"),
]
Initial = Annotated[
    Annotated[Real, branch("number")]
    | Annotated[Normal, branch("normal")]
    | Annotated[Between, branch("between")]
    | Annotated[Expression, branch("word")],
    Discriminator(
        lambda value: "<word>" if isinstance(value, str) and number_or_word(value) == "<word>" else prior_form(value)
    ),
]
Start = Annotated[
    Annotated[Real, branch("number")] | Annotated[str, Field(max_length=64), branch("word")],
    Discriminator(
        lambda value: "<word>" if isinstance(value, str) and number_or_word(value) == "<word>" else "<number>"
    ),
]


# Past this, "a share" has lost its meaning: the amount is off by a factor of e.
Scatter = Annotated[
    Annotated[float, Field(gt=0, le=1), NUMERIC, branch("number")] | Auto,
    Discriminator(number_or_word),
]


def _listed(times: Any) -> Any:
    return [times] if type(times) in (int, float) else times


class Event(Part):
    """A sudden change of states: a dose, a wash, a dilution."""

    shape_hint = 'an event is {"at": a time or a grid, "add": {state: amount}}, or "set" in place of "add".'
    at: Annotated[Grid, BeforeValidator(_listed)]
    """A time, a list of times, or a grid."""
    add: dict[str, Amount] = Field(default_factory=dict)
    """State → a number or an expression, to add to it."""
    set: dict[str, Amount] = Field(default_factory=dict)
    """State → a number or an expression, to replace it. Expressions see the states before this event."""
    after: Amount | None = None
    """A lag that is added to each time: a number, or an expression in constants, which may be estimated."""
    scatter: Scatter | None = None
    """Each time, the amount added or the value set is off by this share: a number, or `"auto"`."""
    rows_see: Literal["before", "after"] = "before"
    """Which state a row at the very time of the event sees."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.add or self.set):
            raise refusal(("add",), "give 'add' or 'set', with a state and an amount.")
        for state in self.add.keys() & self.set.keys():
            raise refusal(("set", state), "this state is in 'add' too; keep one.")
        if isinstance(self.after, float) and self.after < 0:
            raise refusal(("after",), "a lag is not below 0; for an earlier event, change 'at'.")
        return self


class Steady(Part):
    """The conditions under which the model came to rest, or settled into a cycle, before the start."""

    shape_hint = 'give true, or {"every": …, "constants": …, "initial": …} for the conditions before the start.'
    every: Positive | None = None
    """The events of this long a time from the start had been repeated until the model settled into a cycle."""
    constants: Annotated[dict[Identifier, Amount], MayBeLists] = Field(default_factory=dict)
    """Constants that had another value then: a number, or an expression in constants."""
    initial: dict[str, Amount] = Field(default_factory=dict)
    """Where the states set out from. It matters where there are several rests, or a conserved total."""


def cycle_length(steady: bool | Steady) -> float | None:
    return steady.every if isinstance(steady, Steady) else None


def is_in_first_cycle(elapsed: Any, every: float) -> Any:
    """For times since the start. One that is a whole cycle later but for rounding belongs to the next."""
    return elapsed < every * (1 - 1e-9)


SteadyOrFlag = Annotated[
    Annotated[bool, Field(strict=True), branch("flag")] | Annotated[Steady, branch("object")],
    Discriminator(lambda value: "<flag>" if isinstance(value, bool) and keys_of(value) is None else "<object>"),
]


Subject = Literal["same", "new", "typical"]


class Scenario(Part):
    """A run of the model with the estimated curves."""

    shape_hint = 'a prediction is {"grid": …}, with any "initial", "constants" and "events" that differ.'
    grid: Grid
    """The times to report."""
    initial: dict[str, Initial] = Field(default_factory=dict)
    """State → its value, prior or expression at the grid's earliest time. Other states go on from their estimate."""
    constants: Annotated[dict[str, Value], MayBeLists] = Field(default_factory=dict)
    """Constants to change for this run."""
    events: list[Event] | None = Field(None, fail_fast=True)
    """In place of the request's, from the start of this run on."""
    run: str | None = None
    """Which of the request's `runs` it goes on from. Default: the request's own rows."""
    subject: Subject = "same"
    """Where the runs are a population: whether it is for that run's own subject, for a `new` one, or for the `typical`
    one. Those two begin afresh, under the conditions of that run."""
