"""A model as it is typed into the form: one equation on each line."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.model.orders import order_of
from tvpfit.model.parser import EquationError, names_used
from tvpfit.spec.limits import Limits
from tvpfit.spec.parts import Model

_LEFT = re.compile(r"d(\w+) ?/ ?dt|(\w+'+)|(\w+)")
_PRIMES = str.maketrans({"’": "'", "′": "'", "″": "''"})


def model_from_text(text: str, expressions: Sequence[str] = ()) -> dict[str, Any]:
    """`x' = …`, `x'' = …` or `dx/dt = …` gives states. `y = …` is an output, or a definition if it is used: in another
    line, or in the `expressions` of the rest of the form."""
    equations: dict[str, str] = {}
    named: dict[str, str] = {}
    used = set(names_in_all(expressions))
    taken: set[str] = set()
    for number, line in enumerate(text.translate(_PRIMES).splitlines(), start=1):
        left, equals, right = (part.strip() for part in line.partition("#")[0].partition("="))
        if not (left or equals):
            continue
        if not (equals and (match := _LEFT.fullmatch(left.replace(" '", "'")))):
            raise refusal(("model",), f"line {number}: write x' = … or x'' = … for a state, or y = … for an output.")
        # A model's key for x'' is written as it is here, but that for x' is the state's name.
        name = match[1] or match[3] or (match[2] if match[2].endswith("''") else match[2][:-1])
        if name.rstrip("'") in taken:
            raise refusal(("model",), f"line {number}: '{shorten(name)}' has an equation already; keep one.")
        taken.add(name.rstrip("'"))
        try:
            used.update(names_used(right))
        except EquationError as error:
            raise refusal(("model",), f"line {number}, in '{shorten(right)}': {error}") from None
        if match[3]:
            named[name] = right
        else:
            equations[name] = right
    if not equations:
        raise refusal(("model",), "give at least one state, as in x' = -k*x.")
    model = {"equations": equations, "outputs": {name: text for name, text in named.items() if name not in used}}
    definitions = {name: text for name, text in named.items() if name in used}
    return model | ({"definitions": definitions} if definitions else {})


def hold_to(limits: Limits, model: Model) -> None:
    """What a job would refuse, before the model is written out and typeset."""
    states = sum(max(key.count("'"), 1) for key in model.equations)
    limits.hold("states", states, ("model",), "the model has that many states, so use a smaller one")
    limits.hold("states", len(model.outputs), ("model",), "the model has that many outputs, so use fewer")
    limits.hold("names", len(model.definitions), ("model",), "the model has that many definitions, so use fewer")
    for name, text in (model.equations | model.definitions | model.outputs).items():
        limits.hold("equation_length", len(text), ("model",), f"shorten the equation of '{shorten(name)}'")


def text_of(model: Model) -> str:
    equations = (
        (key.rstrip("'") + "'" * order_of(key, model.equations), text) for key, text in model.equations.items()
    )
    sides = [*model.definitions.items(), *equations, *model.outputs.items()]
    return "\n".join(f"{left} = {' '.join(text.split())}" for left, text in sides)


def names_in_all(expressions: Iterable[str]) -> list[str]:
    """A faulty expression is passed over. Its fault is told, with its place, when the job is sent."""
    names: list[str] = []
    for text in expressions:
        with suppress(EquationError):
            names += names_used(text)
    return list(dict.fromkeys(names))


def parameters_of(model: Model, expressions: Sequence[str] = ()) -> list[str]:
    """The names that an expanded model and other `expressions` use and do not define, inputs among them."""
    used = names_in_all([*model.equations.values(), *model.outputs.values(), *model.definitions.values(), *expressions])
    return [name for name in used if name not in ("t", *model.equations, *model.outputs, *model.definitions)]
