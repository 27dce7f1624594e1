"""An expression as a tree of allowed nodes, and its value under NumPy."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvpfit.model.lookup import Lookup


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or a function, by its key in OPERATORS, COMPARISONS or FUNCTIONS; or else TABLE, with its `table`."""

    function: str
    arguments: tuple["Node", ...]
    # Left out of the `repr`, by which stored calibrations know their equations.
    table: Lookup | None = field(default=None, repr=False)

    @property
    def operation(self) -> Callable[..., Any]:
        """Under NumPy."""
        return self.table or NUMPY[self.function]


Node = Number | Name | Call
TABLE = "table"


def _exprel(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.expm1(x) / np.where(x == 0, 1.0, x))


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_UNARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
)
# Name -> (number of arguments, NumPy's version).
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {name: (1, getattr(np, name)) for name in _UNARY} | {
    "exprel": (1, _exprel),
    "atan2": (2, np.arctan2),
    "mod": (2, np.mod),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
    # A system puts the input's past in its place.
    "delay": (2, lambda value, _: value),
}
NUMPY = OPERATORS | COMPARISONS | {name: function for name, (_, function) in FUNCTIONS.items()}


def call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments)


def walk(node: Node) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, Call):
            waiting.extend(reversed(node.arguments))


def names_in(node: Node) -> list[str]:
    """The names that an expression uses, in order of first use."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    if isinstance(node, Call):
        return replace(node, arguments=tuple(substitute(argument, replacements) for argument in node.arguments))
    return replacements.get(node.name, node) if isinstance(node, Name) else node


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(node, Call):
        return node.operation(*(evaluate(argument, values) for argument in node.arguments))
    return values[node.name] if isinstance(node, Name) else node.value
