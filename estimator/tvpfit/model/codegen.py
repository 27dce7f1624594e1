"""Trees to compiled callbacks.

The source is written from the tree alone: names become row numbers and numbers their `repr`, so none of a user's
text is in it. Its hash names the machine code in the cache.
"""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

from tvpfit.code_cache import MODEL, compiling
from tvpfit.compiled import LANES, address_of
from tvpfit.model.derivative import ZERO, derivative
from tvpfit.model.lookup import Lookup
from tvpfit.model.tree import COMPARISONS, NUMPY, Call, Name, Node, Number, names_in

_TEMPLATES = {sign: f"{{0}} {sign} {{1}}" for sign in ("+", "-", "*", "/", "**", *COMPARISONS)} | {
    "negative": "-{0}",
    "where": "{1} if {0} else {2}",
    "exprel": "1.0 if {0} == 0.0 else np.expm1({0}) / {0}",
}


class Addresses(NamedTuple):
    """Callbacks of (time, lanes, states, parameters, out). The Jacobian writes only its non-zero entries."""

    slope: int
    jacobian: int
    outputs: int
    events: int


class _Body:
    """The statements of one callback, with each common subexpression computed once."""

    def __init__(self, loads: Mapping[str, str], tables: dict[Lookup, str]) -> None:
        self.loads = loads
        self.tables = tables
        self.variables: dict[str, str] = {}
        self.seen: dict[int, str] = {}

    def assign(self, expression: str) -> str:
        return self.variables.setdefault(expression, f"v{len(self.variables)}")

    def variable(self, node: Node) -> str:
        """Without recursion: a derivative is several times as deep as the text that the parser allows."""
        waiting = [node]
        while waiting:
            operands = _operands(part := waiting[-1])
            if unseen := next((operand for operand in operands if id(operand) not in self.seen), None):
                waiting.append(unseen)
            elif id(waiting.pop()) not in self.seen:
                self.seen[id(part)] = self.assign(self.expression(part, [self.seen[id(each)] for each in operands]))
        return self.seen[id(node)]

    def expression(self, node: Node, arguments: list[str]) -> str:
        if isinstance(node, Number):
            return repr(float(node.value))
        if isinstance(node, Name):
            return self.loads[node.name]
        if node.table:
            return self.look_up(node.table, arguments[0])
        if (power := _small_power(node)) is not None:
            product = " * ".join(arguments * abs(power)) or "1.0"
            return product if power >= 0 else f"1.0 / ({product})"
        if node.function in _TEMPLATES:
            return _TEMPLATES[node.function].format(*arguments)
        return f"np.{NUMPY[node.function].__name__}({', '.join(arguments)})"

    def look_up(self, table: Lookup, x: str) -> str:
        """By Horner's rule."""
        name = self.tables.setdefault(table, f"table{len(self.tables)}")
        piece = self.assign(f"np.searchsorted({name}_knots, {x}, side='right')")
        offset = self.assign(f"{x} - {name}_starts[{piece}]")
        value = "0.0"
        for power in reversed(range(len(table.coefficients))):
            value = self.assign(f"{value} * {offset} + {name}_coefficients[{power}, {piece}]")
        return value


def _arrays(table: Lookup, name: str) -> str:
    parts = ("knots", "starts", "coefficients")
    return "".join(f"{name}_{part} = np.array({getattr(table, part).tolist()})\n" for part in parts)


def _operands(node: Node) -> tuple[Node, ...]:
    if not isinstance(node, Call):
        return ()
    return node.arguments if _small_power(node) is None else node.arguments[:1]


def _small_power(node: Call) -> int | None:
    """Products vectorise, and `pow` does not."""
    power = node.arguments[-1]
    if node.function == "**" and isinstance(power, Number) and power.value.is_integer() and abs(power.value) <= 8:
        return int(power.value)
    return None


def _function(name: str, results: Mapping[int, Node], loads: Mapping[str, str], tables: dict[Lookup, str]) -> str:
    body = _Body(loads, tables)
    stores = [f"out[{row * LANES} + i] = {body.variable(node)}" for row, node in results.items()]
    lines = [f"{variable} = {expression}" for expression, variable in body.variables.items()] + stores
    return f"def {name}(t, n, x, p, out):\n    for i in range(n):\n" + "".join(
        f"        {line}\n" for line in lines or ["pass"]
    )


def source(
    slopes: Mapping[str, Node], outputs: Sequence[Node], parameters: Sequence[str], events: Sequence[Node] = ()
) -> str:
    index = {state: row for row, state in enumerate(slopes)}
    loads = {"t": "t"} | {state: f"x[{row * LANES} + i]" for state, row in index.items()}
    loads |= {name: f"p[{row * LANES} + i]" for row, name in enumerate(parameters)}
    jacobian = {
        index[state] * len(index) + index[other]: entry
        for state, slope in slopes.items()
        for other in names_in(slope)
        if other in index and (entry := derivative(slope, other)) is not ZERO
    }
    results = (
        dict(enumerate(slopes.values())),
        jacobian,
        dict(enumerate([*map(Name, slopes), *outputs])),
        dict(enumerate(events)),
    )
    tables: dict[Lookup, str] = {}
    functions = [_function(name, rows, loads, tables) for name, rows in zip(Addresses._fields, results, strict=True)]
    arrays = [_arrays(table, name) for table, name in tables.items()]
    return "\n\n".join(["import numpy as np\n", *arrays, *functions])


def compile_source(text: str) -> Addresses:
    name = MODEL + hashlib.sha256(text.encode()).hexdigest()[:24]
    with compiling(name):
        if name not in sys.modules:
            module = ModuleType(name)
            exec(compile(text, name, "exec"), vars(module))
            # Where Numba looks for it.
            sys.modules[name] = module
        return Addresses(*(address_of(getattr(sys.modules[name], function)) for function in Addresses._fields))
