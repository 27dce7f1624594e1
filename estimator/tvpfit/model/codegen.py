"""Trees to compiled callbacks.

The source is written from the tree alone: names become row numbers and numbers their `repr`, so none of a user's
text is in it. Its hash names the machine code in the cache.

Numba takes some ten milliseconds over a statement. So results that differ only in their names and numbers, as those of
a row of states do, are written once, in a loop.
"""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

from tvpfit.code_cache import MODEL, compiling
from tvpfit.compiled import LANES, address_of
from tvpfit.model.derivative import jacobian_of
from tvpfit.model.lookup import Lookup
from tvpfit.model.sparsity import sparsity_of
from tvpfit.model.tree import COMPARISONS, NUMPY, Call, Name, Node, Number

_TEMPLATES = {sign: f"{{0}} {sign} {{1}}" for sign in ("+", "-", "*", "/", "**", *COMPARISONS)} | {
    "negative": "-{0}",
    "where": "{1} if {0} else {2}",
    "exprel": "1.0 if {0} == 0.0 else np.expm1({0}) / {0}",
}
# Fewer like results are written out, which lets them share what they have in common.
_LEAST_ALIKE = 8


class Addresses(NamedTuple):
    """Callbacks of (time, lanes, states, parameters, out). The Jacobian has the entries of its `Sparsity`."""

    slope: int
    jacobian: int
    outputs: int
    events: int


class _Module:
    """What the callbacks have in common: where each name is, and arrays of numbers."""

    def __init__(self, states: Sequence[str], parameters: Sequence[str]) -> None:
        self.places = {name: ("x", row * LANES) for row, name in enumerate(states)}
        self.places |= {name: ("p", row * LANES) for row, name in enumerate(parameters)}
        self.arrays: dict[str, str] = {}

    def array(self, numbers: Sequence[Any]) -> str:
        return self.arrays.setdefault(f"np.array({numbers})", f"array{len(self.arrays)}")


class _Body:
    """The statements for one lane, with each common subexpression computed once."""

    def __init__(self, module: _Module) -> None:
        self.module = module
        self.variables: dict[str, str] = {}
        self.seen: dict[int, str] = {}

    def number(self, value: float) -> str:
        return repr(value)

    def item(self, array: str, offset: int) -> str:
        return f"{array}[{offset} + i]"

    def loop(self, results: Mapping[int, Node]) -> list[str]:
        """Over the lanes. It stores each result in its row of `out`."""
        stores = [f"{self.item('out', row * LANES)} = {self.variable(node)}" for row, node in results.items()]
        lines = [f"{variable} = {expression}" for expression, variable in self.variables.items()] + stores
        return ["for i in range(n):", *_indented(lines or ["pass"])]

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
            return self.number(float(node.value))
        if isinstance(node, Name) and node.name == "t":
            return "t"
        if isinstance(node, Name):
            return self.item(*self.module.places[node.name])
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
        knots = self.module.array(table.knots.tolist())
        starts = self.module.array(table.starts.tolist())
        piece = self.assign(f"np.searchsorted({knots}, {x}, side='right')")
        distance = self.assign(f"{x} - {starts}[{piece}]")
        value = "0.0"
        for coefficients in table.coefficients[::-1]:
            value = self.assign(f"{value} * {distance} + {self.module.array(coefficients.tolist())}[{piece}]")
        return value


class _Template(_Body):
    """With a variable in place of each number and each offset, so that like results have the same statements."""

    def __init__(self, module: _Module) -> None:
        super().__init__(module)
        self.numbers: dict[float, str] = {}
        self.offsets: dict[tuple[str, int], str] = {}

    def number(self, value: float) -> str:
        return self.numbers.setdefault(value, f"number{len(self.numbers)}")

    def item(self, array: str, offset: int) -> str:
        variable = self.offsets.setdefault((array, offset), f"offset{len(self.offsets)}")
        return f"{array}[{variable} + i]"


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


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


def _rolled(lines: Sequence[str], templates: Sequence[_Template], module: _Module) -> list[str]:
    """A loop that runs these lines with the numbers and offsets of each template in turn."""
    settings = []
    for kind, rows in (
        ("number", [list(each.numbers) for each in templates]),
        ("offset", [[offset for _, offset in each.offsets] for each in templates]),
    ):
        array = module.array(rows)
        settings += [f"{kind}{column} = {array}[k, {column}]" for column in range(len(rows[0]))]
    return [f"for k in range({len(templates)}):", *_indented([*settings, *lines])]


def _function(name: str, results: Mapping[int, Node], module: _Module) -> str:
    alike: dict[tuple[str, ...], dict[int, _Template]] = {}
    for row, node in results.items():
        template = _Template(module)
        alike.setdefault(tuple(template.loop({row: node})), {})[row] = template
    lines = []
    single = dict(results)
    for statements, templates in alike.items():
        if len(templates) >= _LEAST_ALIKE:
            lines += _rolled(statements, list(templates.values()), module)
            single = {row: node for row, node in single.items() if row not in templates}
    lines += _Body(module).loop(single)
    return "\n".join([f"def {name}(t, n, x, p, out):", *_indented(lines)])


def source(
    slopes: Mapping[str, Node], outputs: Sequence[Node], parameters: Sequence[str], events: Sequence[Node] = ()
) -> str:
    entries = sparsity_of(slopes).entries
    jacobian = {int(entries[place]): entry for place, entry in jacobian_of(slopes).items()}
    results = (
        dict(enumerate(slopes.values())),
        jacobian,
        dict(enumerate([*map(Name, slopes), *outputs])),
        dict(enumerate(events)),
    )
    module = _Module(list(slopes), parameters)
    functions = [_function(name, rows, module) for name, rows in zip(Addresses._fields, results, strict=True)]
    arrays = [f"{name} = {numbers}" for numbers, name in module.arrays.items()]
    return "\n\n".join(["import numpy as np", *arrays, *functions])


def compile_source(text: str) -> Addresses:
    name = MODEL + hashlib.sha256(text.encode()).hexdigest()[:24]
    with compiling(name):
        if name not in sys.modules:
            module = ModuleType(name)
            exec(compile(text, name, "exec"), vars(module))
            # Where Numba looks for it.
            sys.modules[name] = module
        return Addresses(*(address_of(getattr(sys.modules[name], function)) for function in Addresses._fields))
