"""Constants that are given as lists. A request holds their elements one by one, and writes them back as lists."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler, SerializerFunctionWrapHandler
from pydantic_core import CoreSchema, core_schema

from tvpfit.errors import refusal
from tvpfit.model.indices import element, indices_of, rows_of


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def count_of(value: Any) -> int:
    """How many constants a value stands for."""
    if not _is_list(value):
        return 1
    return sum(len(entry) if _is_list(entry) else 1 for entry in value)


def _elements(name: str, entries: Any) -> Iterator[tuple[str, Any]]:
    lengths = {len(entry) if _is_list(entry) else None for entry in entries}
    if len(lengths) != 1 or 0 in lengths:
        raise refusal((name,), "give a list of values, or a list of lists that are all of one length; none is empty.")
    for row, entry in enumerate(entries, start=1):
        if _is_list(entry):
            yield from ((element(name, (row, column)), value) for column, value in enumerate(entry, start=1))
        else:
            yield element(name, (row,)), entry


def flattened(constants: Any) -> Any:
    """An element that is given by itself prevails over its list."""
    if not isinstance(constants, Mapping):
        return constants
    flat: dict[Any, Any] = {}
    for name, value in constants.items():
        if isinstance(name, str) and "[" not in name and _is_list(value):
            flat |= {key: constants.get(key, entry) for key, entry in _elements(name, value)}
        else:
            flat[name] = value
    return flat


def _shape(elements: list[str]) -> tuple[int, ...]:
    """Of the list that has just these elements, or () if none has."""
    indices = [indices_of(name) for name in elements]
    shape = indices[-1]
    if len(shape) > 2 or math.prod(shape) != len(indices):
        return ()
    is_whole = indices == list(product(*(range(1, length + 1) for length in shape)))
    return shape if is_whole else ()


def _nested(constants: Any, serialise: SerializerFunctionWrapHandler) -> Any:
    flat = serialise(constants)
    nested = {}
    for stem, elements in rows_of(flat).items():
        values = [flat[name] for name in elements]
        match _shape(elements):
            case (_,):
                nested[stem] = values
            case (_, width):
                nested[stem] = [values[first : first + width] for first in range(0, len(values), width)]
            case _:
                nested |= dict(zip(elements, values, strict=True))
    return nested


class MayBeLists:
    """Marks a mapping of constants, in `Annotated`."""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        flat = handler(source)
        nesting = core_schema.wrap_serializer_function_ser_schema(_nested, schema=flat)
        return core_schema.no_info_before_validator_function(flattened, flat, serialization=nesting)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        mapping = handler(schema)
        one = mapping["additionalProperties"]
        row = {"type": "array", "items": one}
        return mapping | {"additionalProperties": {"anyOf": [one, row, {"type": "array", "items": row}]}}
