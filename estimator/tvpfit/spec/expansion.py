"""Equations as a textbook writes them, turned into first-order ones with no definitions."""

from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from tvpfit.errors import Path, refusal
from tvpfit.model.parser import EquationError, names_used, parse, with_names_replaced
from tvpfit.spec.parts import Model

# Definitions that use each other twice over double in length at every step.
_LONGEST = 100_000


def order_of(key: str, equations: dict[str, str]) -> int:
    """Which derivative an equation gives."""
    return key.count("'") + (key.rstrip("'") in equations)


def first_order(equations: dict[str, str]) -> dict[str, str]:
    """`x''` gives the states `x` and `x'`. Where `x` has an equation of its own, `x'` is a state like any other."""
    states = {}
    for key, text in equations.items():
        name = key.rstrip("'")
        chain = [key] if name in equations else [name + "'" * order for order in range(len(key) - len(name))]
        for state, slope in zip(chain, [*chain[1:], text], strict=True):
            if state in states:
                raise refusal(("model", "equations", key), f"'{state}' has an equation already; keep one.")
            states[state] = slope
    return states


def _replaced(text: str, definitions: dict[str, str], path: Path) -> str:
    try:
        parse(text)
        if len(written := with_names_replaced(text, definitions)) > _LONGEST:
            raise EquationError(f"with its definitions written out it has over {_LONGEST:,} characters; simplify it.")
        parse(written)
    except EquationError as error:
        raise refusal(path, str(error)) from None
    return written


def _definitions(model: Model) -> dict[str, str]:
    """Each in terms of states and parameters alone."""
    given, written = model.definitions, dict[str, str]()
    for name, text in given.items():
        _replaced(text, {}, ("model", "definitions", name))
    try:
        order = list(TopologicalSorter({n: given.keys() & set(names_used(t)) for n, t in given.items()}).static_order())
    except CycleError as error:
        cycle = error.args[1]
        problem = f"it is defined by itself ({' → '.join(reversed(cycle[:8]))}); make one of these a state."
        raise refusal(("model", "definitions", cycle[0]), problem) from None
    for name in order:
        written[name] = _replaced(given[name], written, ("model", "definitions", name))
    return written


@lru_cache(maxsize=256)
def _expanded(text: str) -> Model:
    model = Model.model_validate_json(text)
    definitions = _definitions(model)
    equations, outputs = (
        {name: _replaced(text, definitions, ("model", key, name)) for name, text in getattr(model, key).items()}
        for key in ("equations", "outputs")
    )
    return model.model_copy(
        update={"equations": first_order(equations), "outputs": outputs, "definitions": definitions}
    )


def expanded(model: Model) -> Model:
    """Its `definitions` are written out too, for events and starts to use."""
    plain = not model.definitions and not any(key.endswith("'") for key in model.equations)
    return model if plain else _expanded(model.model_dump_json())


def written_out(text: str, model: Model) -> str:
    """An expression under an expanded model."""
    return with_names_replaced(text, model.definitions)
