"""A model as it is typed into the form: one equation on each line."""

import re
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.model.parser import EquationError, names_used, parse
from tvpfit.spec.parts import Model

_LEFT = re.compile(r"d(\w+) ?/ ?dt|(\w+) ?['’′]|(\w+)")


def model_from_text(text: str) -> dict[str, Any]:
    """`x' = …` or `dx/dt = …` gives a state, and `y = …` an output."""
    model: dict[str, dict[str, str]] = {"equations": {}, "outputs": {}}
    for number, line in enumerate(text.splitlines(), start=1):
        left, equals, right = (part.strip() for part in line.partition("#")[0].partition("="))
        if not (left or equals):
            continue
        if not (equals and (match := _LEFT.fullmatch(left))):
            problem = "write x' = … for a state, or y = … for an output. A second derivative takes two states."
            raise refusal(("model",), f"line {number}: {problem}")
        name = match[1] or match[2] or match[3]
        if any(name in names for names in model.values()):
            raise refusal(("model",), f"line {number}: '{shorten(name)}' has an equation already; keep one.")
        try:
            parse(right)
        except EquationError as error:
            raise refusal(("model",), f"line {number}, in '{shorten(right)}': {error}") from None
        model["outputs" if match[3] else "equations"][name] = right
    if not model["equations"]:
        raise refusal(("model",), "give at least one state, as in x' = -k*x.")
    return model


def text_of(model: Model) -> str:
    sides = [*((f"{name}'", text) for name, text in model.equations.items()), *model.outputs.items()]
    return "\n".join(f"{left} = {' '.join(text.split())}" for left, text in sides)


def parameters_of(model: Model) -> list[str]:
    """The names that the equations use and do not define, inputs among them."""
    used = (name for text in (*model.equations.values(), *model.outputs.values()) for name in names_used(text))
    return [name for name in dict.fromkeys(used) if name not in ("t", *model.equations, *model.outputs)]
