"""How the readings were taken, and the noise in the system itself."""

from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, model_validator

from tvpfit.errors import refusal
from tvpfit.model.indices import names_written
from tvpfit.spec.base import LARGEST, NUMERIC, Expression, Part, Positive, Sparse, branch, keys_of, number_or_word
from tvpfit.spec.parts import Auto, Ends

Level = Annotated[Annotated[Positive, branch("number")] | Auto, Discriminator(number_or_word)]
# "auto" is an expression too, as far as its text goes.
LevelOrText = Annotated[
    Annotated[Positive, branch("number")] | Annotated[Expression, branch("word")],
    Discriminator(lambda value: "<word>" if number_or_word(value) == "<word>" else "<number>"),
]


class Relative(Part):
    """Noise in proportion to the value."""

    shape_hint = 'give an sd, "auto", or {"relative": …}.'
    relative: Level
    """The sd of the logarithm (0.1 is about 10 %), or `"auto"`."""


class Measurement(Sparse):
    """How one column was measured. The keys combine."""

    shape_hint = 'give an sd, "auto", or an object such as {"relative": 0.1} or {"counts": "auto"}.'
    sd: LevelOrText | None = None
    """A number, `"auto"`, or an expression in constants, states and other columns. Default `"auto"`, unless `relative`
    or `counts` is given."""
    relative: LevelOrText | None = None
    """A number, `"auto"`, or an expression in constants. Alone it is the sd of the logarithm. Beside `sd` or `counts`
    it is a share of the value, and the variances add."""
    counts: Literal["poisson", "auto"] | None = None
    """The readings are counts. `"auto"` also finds any overdispersion, and reports it as `relative`."""
    cumulative: bool | None = None
    """The column is a running total of what the model counts."""
    since: Literal["row", "reading"] | None = None
    """What a count covers: the time since the last row, or since this column's last reading. Default: `row`, unless
    the data are decisively for `reading`."""
    limits: Ends | None = None
    """A reading at or past one says only that the value lay beyond."""
    wrap: Positive | None = None
    """The reading is taken modulo this, as an angle is."""
    outliers: bool | None = None
    """Whether wild readings are set aside. Default: yes, but not in the single pass."""
    drift: bool | None = None
    """Whether correlated error is allowed for where the residuals show it. Default: yes."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.counts and self.sd is not None:
            raise refusal(("sd",), "counts have their own sd; leave it out, or give 'relative' for overdispersion.")
        if self.counts == "auto" and self.relative is not None:
            raise refusal(("relative",), 'with "auto" it is found; give "counts": "poisson" beside it.')
        for key in ("counts", "relative", "limits", "cumulative") if self.wrap else ():
            if getattr(self, key):
                raise refusal((key,), "a reading that wraps has an sd only; leave this out.")
        if self.cumulative and self.since == "row":
            raise refusal(("since",), "a running total has grown since its last reading; leave this out.")
        if self.cumulative and self.limits:
            raise refusal(("limits",), "a running total has no limit to its steps; give the steps themselves.")
        return self

    @property
    def is_log_normal(self) -> bool:
        return self.relative is not None and self.sd is None and not self.counts

    def names(self) -> dict[str, str]:
        """Each name in its expressions, with the key that has it."""
        texts = {key: text for key in ("sd", "relative") if isinstance(text := getattr(self, key), str)}
        return {name: key for key, text in texts.items() if text != "auto" for name in names_written(text)}


def _observation_form(value: Any) -> str:
    keys = keys_of(value)
    if isinstance(value, Relative) or (keys is not None and set(keys) == {"relative"}):
        level = value.relative if isinstance(value, Relative) else value["relative"]
        return "<relative>" if level == "auto" or number_or_word(level) == "<number>" else "<object>"
    return "<object>" if value != "auto" and number_or_word(value) != "<number>" else number_or_word(value)


def _overlapping(schema: dict[str, Any]) -> None:
    """`{"relative": r}` is a `Measurement` too, which "oneOf" would forbid."""
    schema["anyOf"] = schema.pop("oneOf")


ObservationNoise = Annotated[
    Annotated[Positive, branch("number")]
    | Annotated[Relative, branch("relative")]
    | Annotated[Measurement, branch("object")]
    | Auto,
    Discriminator(_observation_form),
    Field(json_schema_extra=_overlapping),
]
ProcessNoise = Annotated[
    Annotated[float, Field(allow_inf_nan=False, ge=0, le=LARGEST), NUMERIC, branch("number")]
    | Annotated[Relative, branch("object")]
    | Auto,
    Discriminator(lambda value: "<word>" if value == "auto" else number_or_word(value).replace("word", "object")),
]


@lru_cache(maxsize=256)
def _spelt_out(key: str, level: float | str) -> Measurement:
    return Measurement.model_validate({key: level})


class Noise(Part):
    """The noise in the measurements and in the system itself."""

    observation: dict[str, ObservationNoise] = Field(default_factory=dict)
    """Column → an sd, `"auto"`, `{"relative": r}` (log-normal), or an object that says more. Default `"auto"`.
    An input that is named here was measured with this noise, and its true curve is estimated."""
    process: dict[str, ProcessNoise] = Field(default_factory=dict)
    """State → an sd per square root of time, `{"relative": r}`, `"auto"` or `{"relative": "auto"}`. Default none."""

    def of(self, column: str) -> Measurement:
        """In the one form that the others are short for."""
        given = self.observation.get(column, "auto")
        if isinstance(given, Relative):
            return _spelt_out("relative", given.relative)
        if not isinstance(given, Measurement):
            return _spelt_out("sd", given)
        if given.counts == "auto":
            return given.model_copy(update={"counts": "poisson", "relative": "auto"})
        return given.model_copy(update={"sd": "auto"}) if given.sd is given.relative is given.counts else given

    def is_open(self, column: str) -> bool:
        """Whether the request says nothing of the size of this column's noise, nor of how the column was read."""
        given = self.observation.get(column, "auto")
        if isinstance(given, Measurement):
            return not (given.sd or given.relative or given.counts or given.limits or given.wrap)
        return given == "auto"

    def names(self) -> list[str]:
        """Those in the expressions of all columns."""
        given = (each for each in self.observation.values() if isinstance(each, Measurement))
        return list(dict.fromkeys(name for each in given for name in each.names()))
