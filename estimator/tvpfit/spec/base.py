"""What every part of a request shares: strict keys and numbers, and errors that point at one field."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    Tag,
    ValidationError,
    model_serializer,
)
from pydantic import model_validator as validator

from tvpfit.errors import Fault, RequestError, refusal, shorten, suggest
from tvpfit.model.indices import parse_indexed, parse_key, stem_of
from tvpfit.model.parser import is_name_or_element

MOST_FAULTS = 10
# With dict first, the usual case needs no look at the abstract class.
OBJECTS = (dict, Mapping)


def number_or_word(value: Any) -> str:
    if keys_of(value) is not None or isinstance(value, list):
        return "<object>"
    try:
        float(value)
    except (TypeError, ValueError):
        return "<word>"
    except OverflowError:
        pass
    return "<number>"


def _key(text: str) -> str:
    _name(stem_of(text))
    parse_key(text)
    return text


def _state(text: str) -> str:
    _name(stem_of(text).rstrip("'"))
    parse_key(text)
    return text


def _arithmetic(text: str) -> str:
    parse_indexed(text)
    return text


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false.")
    # These would pass for their count of nanoseconds.
    if isinstance(value, np.timedelta64 | np.datetime64):
        raise ValueError("give a number, in the unit of time of the equations.")
    return value


def _name(text: str) -> str:
    if not is_name_or_element(text):
        raise ValueError("a name starts with a letter and holds only letters, digits and '_'.")
    if stem_of(text) in ("t", "pi"):
        raise ValueError(f"'{stem_of(text)}' is built in; choose another name.")
    return text


# Squares of these have to be finite too.
LARGEST = 1e150
NUMERIC = BeforeValidator(_plain_number)
Real = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST), NUMERIC]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, le=LARGEST), NUMERIC]
Identifier = Annotated[str, Field(max_length=64), AfterValidator(_name)]
# A name, or a row of them such as T[i = 1..20].
Key = Annotated[str, Field(max_length=64), AfterValidator(_key)]
# It may end in primes, as x' does.
StateName = Annotated[str, Field(max_length=64), AfterValidator(_state)]
# With a constraint, pydantic also refuses what is not Unicode, which could not be written as JSON.
Text = Annotated[str, Field(min_length=0)]
Expression = Annotated[str, Field(max_length=10_000), AfterValidator(_arithmetic)]


class Part(BaseModel):
    """An object in a request. Unknown keys are refused, with the nearest known one suggested."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)
    # What to say to a value that is no object at all.
    shape_hint: ClassVar[str] = ""
    # What to say to a key that belongs elsewhere.
    misplaced: ClassVar[Mapping[str, str]] = {}

    @validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, OBJECTS):
            known = cls.__pydantic_fields__
            for key in data:
                if key not in known:
                    raise refusal((str(key),), cls.misplaced.get(key) or f"unknown key. {suggest(str(key), known)}")
        elif not isinstance(data, cls):
            keys = ", ".join(f"'{key}'" for key in list(cls.__pydantic_fields__)[:6])
            raise ValueError(cls.shape_hint or f"give an object of keys and values, with such keys as {keys}.")
        return data


class Sparse(Part):
    """Written out with only the keys that were given."""

    @model_serializer(mode="wrap")
    def _without_nulls(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        return {key: value for key, value in serialise(self).items() if value is not None}


def branch(name: str) -> Tag:
    """Label one branch of a union. The brackets let `faults_of` drop the label from a field's path."""
    return Tag(f"<{name}>")


def keys_of(value: Any) -> Any:
    """The keys of an object, given as a mapping or as a model; None for anything else."""
    if type(value) in (float, int, str):
        return None
    return value if isinstance(value, OBJECTS) else type(value).model_fields if isinstance(value, BaseModel) else None


# By the kind of error, in place of the validator's own message.
_OUR_WORDS = {
    "missing": "this key is required; add it.",
    "dict_type": "give an object of names and values.",
    "model_type": "give an object of keys and values.",
    "list_type": "give a list, in square brackets.",
    "string_type": "give text, in quotes.",
    "literal_error": "give {expected}.",
    "finite_number": "give a finite number.",
    "greater_than": "give a number greater than {gt:g}.",
    "greater_than_equal": "give a number of at least {ge:g}.",
    "less_than": "give a number below {lt:g}.",
    "less_than_equal": "give a number of at most {le:g}.",
    "too_short": "give at least {min_length}.",
    "too_long": "give at most {max_length:,}.",
    "string_too_short": "give some text.",
    "string_too_long": "give at most {max_length:,} characters.",
    "string_pattern_mismatch": "this holds a character that cannot be used here; remove it.",
    **dict.fromkeys(("float_type", "float_parsing"), "give a number."),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "give a whole number."),
    **dict.fromkeys(("bool_type", "bool_parsing"), "give true or false."),
}


def faults_of(error: ValidationError) -> list[Fault]:
    faults: list[Fault] = []
    for detail in error.errors(include_url=False, include_input=False)[:MOST_FAULTS]:
        path = tuple(part for part in detail["loc"] if not str(part).startswith(("<", "[key]")))
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, RequestError):
            faults += [Fault(path + fault.path, fault.message) for fault in cause.faults]
        elif words := _OUR_WORDS.get(detail["type"]):
            faults.append(Fault(path, words.format(**detail.get("ctx", {}))))
        else:
            faults.append(Fault(path, shorten(str(cause or detail["msg"]), 500)))
    return faults[:MOST_FAULTS]


PartType = TypeVar("PartType", bound=BaseModel)


def validated(kind: type[PartType], data: Any, context: object = None) -> PartType:
    """`data` as a `kind`, or a RequestError."""
    try:
        return kind.model_validate(data, context=context)
    except ValidationError as error:
        raise RequestError(*faults_of(error)) from None
