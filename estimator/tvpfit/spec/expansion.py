"""Equations as a textbook writes them, turned into first-order ones with no rows and no definitions."""

from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from tvpfit.errors import Path, refusal
from tvpfit.model.orders import first_order
from tvpfit.model.parser import EquationError, names_used, with_names_replaced
from tvpfit.model.tree import Node
from tvpfit.spec.parts import Model
from tvpfit.spec.unrolling import unrolled_model

# Definitions that use each other twice over double in length at every step.
_LONGEST = 100_000


def _replaced(text: str, definitions: dict[str, str], model: Model, path: Path) -> str:
    try:
        if len(written := with_names_replaced(text, definitions)) > _LONGEST:
            raise EquationError(f"with its definitions written out it has over {_LONGEST:,} characters; simplify it.")
        model.tree(written)
    except EquationError as error:
        raise refusal(path, str(error)) from None
    return written


def _definitions(model: Model) -> dict[str, str]:
    """Each in terms of states and parameters alone."""
    given = model.definitions
    written: dict[str, str] = {}
    uses = {name: given.keys() & set(names_used(text, tables=model.lookups)) for name, text in given.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1]
        problem = f"it is defined by itself ({' → '.join(reversed(cycle[:8]))}); make one of these a state."
        raise refusal(("model", "definitions", cycle[0]), problem) from None
    for name in order:
        written[name] = _replaced(given[name], written, model, ("model", "definitions", name))
    return written


@lru_cache(maxsize=256)
def _expanded(text: str) -> Model:
    model, origins, _ = unrolled_model(Model.model_validate_json(text))
    with origins.naming_faults():
        definitions = _definitions(model)
        parts = {"definitions": definitions}
        for key in ("equations", "outputs"):
            texts = getattr(model, key).items()
            parts[key] = {name: _replaced(text, definitions, model, ("model", key, name)) for name, text in texts}
    return model.model_copy(update=parts | {"equations": first_order(parts["equations"])})


def expanded(model: Model) -> Model:
    """Its `definitions` are written out too, for events and starts to use."""
    return _expanded(model.model_dump_json())


def written_out(text: str, model: Model) -> str:
    """An expression under an expanded model."""
    return with_names_replaced(text, model.definitions)


def tree_of(text: str, model: Model) -> Node:
    return model.tree(written_out(text, model))
