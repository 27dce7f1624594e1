"""What every part of a request shares: strict keys and numbers, and errors that point at one field."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, Tag, ValidationError
from pydantic import model_validator as validator

from tvpfit.errors import Fault, RequestError, refusal, shorten, suggest
from tvpfit.model.parser import is_name

MOST_FAULTS = 10
# With dict first, the usual case needs no look at the abstract class.
OBJECTS = (dict, Mapping)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false.")
    return value


def _name(text: str) -> str:
    if not is_name(text):
        raise ValueError("a name starts with a letter and holds only letters, digits and '_'.")
    if text in ("t", "pi"):
        raise ValueError(f"'{text}' is built in; choose another name.")
    return text


# Squares of these have to be finite too.
LARGEST = 1e150
NUMERIC = BeforeValidator(_not_boolean)
Real = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST), NUMERIC]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, le=LARGEST), NUMERIC]
Identifier = Annotated[str, Field(max_length=64), AfterValidator(_name)]


class Part(BaseModel):
    """An object in a request. Unknown keys are refused, with the nearest known one suggested."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    @validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, OBJECTS):
            known = cls.__pydantic_fields__
            for key in data:
                if key not in known:
                    raise refusal((str(key),), f"unknown key. {suggest(str(key), known)}")
        return data


def branch(name: str) -> Tag:
    """Label one branch of a union. The brackets let `faults_of` drop the label from a field's path."""
    return Tag(f"<{name}>")


def keys_of(value: Any) -> Any:
    """The keys of an object, given as a mapping or as a model; None for anything else."""
    if type(value) in (float, int, str):
        return None
    return value if isinstance(value, OBJECTS) else type(value).model_fields if isinstance(value, BaseModel) else None


def faults_of(error: ValidationError) -> list[Fault]:
    faults: list[Fault] = []
    for detail in error.errors(include_url=False, include_input=False)[:MOST_FAULTS]:
        path = tuple(part for part in detail["loc"] if not str(part).startswith(("<", "[key]")))
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, RequestError):
            faults += [Fault(path + fault.path, fault.message) for fault in cause.faults]
        elif detail["type"] == "missing":
            faults.append(Fault(path, "this key is required; add it."))
        elif detail["type"] in ("model_type", "dict_type"):
            faults.append(Fault(path, "give an object of keys and values."))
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
