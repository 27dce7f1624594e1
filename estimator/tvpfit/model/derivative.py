"""Symbolic derivatives of a tree, for the implicit integrator's Jacobian."""

import math
from collections.abc import Mapping
from functools import cache

from tvpfit.model.parser import parse
from tvpfit.model.tree import Call, Name, Node, Number, call, names_in, substitute

ZERO = Number(0.0)
ONE = Number(1.0)

# The derivative of f(a) or f(a, b) by each argument.
_PARTIALS: dict[str, tuple[str, ...]] = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1/b", "-a/b/b"),
    "**": ("b*a^(b - 1)", "a^b*log(a)"),
    "negative": ("-1",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + tan(a)^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1 - tanh(a)^2",),
    "asinh": ("1/sqrt(a^2 + 1)",),
    "acosh": ("1/sqrt(a^2 - 1)",),
    "atanh": ("1/(1 - a^2)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "exprel": ("where(abs(a) < 1e-5, 0.5 + a/3, (exp(a) - exprel(a))/a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "log2": (f"{1 / math.log(2)}/a",),
    "log10": (f"{1 / math.log(10)}/a",),
    "sqrt": ("0.5/sqrt(a)",),
    "abs": ("sign(a)",),
    "sign": ("0",),
    "floor": ("0",),
    "ceil": ("0",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "mod": ("1", "-floor(a/b)"),
    "min": ("where(a <= b, 1, 0)", "where(a <= b, 0, 1)"),
    "max": ("where(a >= b, 1, 0)", "where(a >= b, 0, 1)"),
}


@cache
def _partial(function: str, position: int) -> Node:
    return parse(_PARTIALS[function][position])


def _is(node: Node, number: Number) -> bool:
    return isinstance(node, Number) and node == number


def jacobian_of(slopes: Mapping[str, Node]) -> dict[tuple[int, int], Node]:
    """The entries that are not ZERO, by row and column."""
    index = {state: row for row, state in enumerate(slopes)}
    return {
        (index[state], index[other]): entry
        for state, slope in slopes.items()
        for other in names_in(slope)
        if other in index and (entry := derivative(slope, other)) is not ZERO
    }


def derivative(node: Node, name: str) -> Node:
    """Exactly ZERO where the expression does not depend on `name`."""
    if isinstance(node, Number | Name):
        return ONE if node == Name(name) else ZERO
    if node.function == "where":
        condition, *branches = node.arguments
        slopes = [derivative(branch, name) for branch in branches]
        return ZERO if all(slope is ZERO for slope in slopes) else call("where", condition, *slopes)
    if node.table:
        inner = derivative(node.arguments[0], name)
        return ZERO if inner is ZERO else call("*", Call(node.function, node.arguments, node.table.derivative), inner)
    total: Node = ZERO
    for position, argument in enumerate(node.arguments):
        inner = derivative(argument, name)
        outer = _partial(node.function, position)
        if inner is ZERO or _is(outer, ZERO):
            continue
        if node.function == "**" and isinstance(power := node.arguments[1], Number):
            outer = call("*", power, call("**", argument, Number(power.value - 1)))
        else:
            outer = substitute(outer, dict(zip("ab", node.arguments, strict=False)))
        term = inner if _is(outer, ONE) else outer if inner is ONE else call("*", outer, inner)
        total = term if total is ZERO else call("+", total, term)
    return total
