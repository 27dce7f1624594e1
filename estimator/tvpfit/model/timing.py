"""Where the equations change abruptly with time, so that no step of the integrator passes over a pulse.

Such a place is the root of a difference: of the two sides of a comparison, of the arguments of `max`, or the `t - c`
inside `abs(t - c)`, `exp(-(t - c)^2)` and their like.
"""

from collections.abc import Collection, Iterable, Iterator

from tvpfit.model.derivative import derivative
from tvpfit.model.tree import COMPARISONS, Call, Node, Number, call, names_in, substitute, walk

JUMPING = {"sign", "floor", "ceil", "mod", *COMPARISONS}
_TWO_SIDED = {"-", "min", "max", *COMPARISONS}


def of_time_alone(node: Node, fixed: Collection[str]) -> bool:
    names = names_in(node)
    return "t" in names and all(name == "t" or name in fixed for name in names)


def timed_parts(slopes: Iterable[Node], fixed: Collection[str]) -> list[Call]:
    """The parts that depend on `t` and otherwise only on `fixed` names, inner ones first."""
    parts = (part for slope in slopes if "t" in names_in(slope) for part in reversed(list(walk(slope))))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Call) and of_time_alone(part, fixed)))


def difference_of(part: Call) -> Node | None:
    """An expression that changes sign where `part` jumps, bends or is centred."""
    if part.function in _TWO_SIDED:
        return call("-", *part.arguments)
    return part if part.function == "+" else part.arguments[0] if part.function in ("abs", "sign") else None


def root_of(part: Call) -> Node | None:
    """The time of that change as an expression, if the difference is linear in time."""
    difference = difference_of(part)
    if difference is None or any(
        isinstance(p, Call) and p.function in JUMPING and "t" in names_in(p) for p in walk(difference)
    ):
        return None
    rate = derivative(difference, "t")
    return (
        None if "t" in names_in(rate) else call("/", substitute(difference, {"t": Number(0.0)}), call("negative", rate))
    )


def events(slopes: Iterable[Node], constants: Collection[str]) -> Iterator[Node]:
    """The times that depend on constants, and so may differ from member to member."""
    roots = (root_of(part) for part in timed_parts(slopes, constants))
    yield from dict.fromkeys(root for root in roots if root and names_in(root))
