"""A model as it is typed into the form: one equation on each line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.model.indices import counting_names, names_written, parse_indexed, parse_key, stem_of
from tvpfit.model.orders import order_of
from tvpfit.model.parser import EquationError
from tvpfit.spec.base import validated
from tvpfit.spec.limits import Limits
from tvpfit.spec.parts import Model
from tvpfit.spec.sizes import check_ranges
from tvpfit.spec.table import Table

_KEY = r"\w+(?:\[[^\[\]]*\])?"
_LINE = re.compile(rf"(?:d(?P<rate>{_KEY}) ?/ ?dt|(?P<name>{_KEY}) ?(?P<primes>'*))\s*=(?P<right>.*)")
_TABLE = re.compile(r"(?P<smooth>smooth )?table ?\((?P<points>.*:.*)\)")
_PRIMES = str.maketrans({"’": "'", "′": "'", "″": "''"})


class _Line(NamedTuple):
    number: int
    key: str
    is_state: bool
    right: str

    def refusal(self, problem: str) -> RequestError:
        return refusal(("model",), f"line {self.number}, in '{shorten(self.right)}': {problem}")


def _lines(text: str) -> Iterator[_Line]:
    taken: set[str] = set()
    for number, whole in enumerate(text.translate(_PRIMES).splitlines(), start=1):
        line = whole.partition("#")[0].strip()
        if not line:
            continue
        match = _LINE.fullmatch(line)
        if not match:
            forms = "x' = … or x'' = … for a state, T[i = 1..20]' = … for a row of them, or y = … for an output"
            raise refusal(("model",), f"line {number}: write {forms}.")
        name = match["rate"] or match["name"]
        if name in taken:
            raise refusal(("model",), f"line {number}: '{shorten(name)}' has an equation already; keep one.")
        taken.add(name)
        # A model's key for x'' is written as it is here, but that for x' is the state's name.
        primes = match["primes"] or ""
        key = name + primes if len(primes) > 1 else name
        yield _Line(number, key, bool(match["rate"] or primes), match["right"].strip())


def _table(line: _Line) -> Table | None:
    """`table(0: 3.4, 0.5: 3.7, 1: 4.2)`, or the same after `smooth`."""
    match = _TABLE.fullmatch(line.right)
    if not match or line.is_state:
        return None
    try:
        x, y = zip(*(map(float, point.split(":")) for point in match["points"].split(",")), strict=True)
    except ValueError:
        raise line.refusal("write each point as two numbers, as in table(0: 3.4, 0.5: 3.7, 1: 4.2).") from None
    try:
        return validated(Table, {"x": x, "y": y, "smooth": bool(match["smooth"])})
    except RequestError as error:
        raise line.refusal(error.faults[0].message) from None


def model_from_text(text: str, expressions: Sequence[str] = ()) -> dict[str, Any]:
    """`x' = …`, `x'' = …` or `dx/dt = …` gives states. `y = …` is an output, or a definition if it is used: in another
    line, or in the `expressions` of the rest of the form."""
    every_line = list(_lines(text))
    tables = {line.key: table for line in every_line if (table := _table(line))}
    lookups = tuple(table.lookup(name) for name, table in tables.items())
    lines = [line for line in every_line if line.key not in tables]
    for line in lines:
        try:
            parse_indexed(line.right, lookups)
        except EquationError as error:
            raise line.refusal(str(error)) from None
    used = {stem_of(name) for name in names_in_all([*expressions, *(line.right for line in lines)])}
    named = {line.key: line.right for line in lines if not line.is_state}
    model: dict[str, Any] = {
        "equations": {line.key: line.right for line in lines if line.is_state},
        "outputs": {key: right for key, right in named.items() if stem_of(key) not in used},
    }
    if not model["equations"]:
        raise refusal(("model",), "give at least one state, as in x' = -k*x.")
    if definitions := {key: right for key, right in named.items() if stem_of(key) in used}:
        model["definitions"] = definitions
    if tables:
        model["tables"] = {name: table.model_dump() for name, table in tables.items()}
    return model


def hold_to(limits: Limits, model: Model) -> None:
    """What a job would refuse, before the model is written out and typeset."""
    check_ranges(model.equations, "states", ("model", "equations"), limits)
    check_ranges(model.outputs, "states", ("model", "outputs"), limits)
    check_ranges(model.definitions, "names", ("model", "definitions"), limits)
    states = sum(max(key.count("'"), 1) for key in model.equations)
    limits.hold("states", states, ("model",), "the model has that many states, so use a smaller one")
    limits.hold("states", len(model.outputs), ("model",), "the model has that many outputs, so use fewer")
    limits.hold("names", len(model.definitions), ("model",), "the model has that many definitions, so use fewer")
    for name, text in (model.equations | model.definitions | model.outputs).items():
        limits.hold("equation_length", len(text), ("model",), f"shorten the equation of '{shorten(name)}'")


def _text_of_table(table: Table) -> str:
    points = ", ".join(f"{x!r}: {y!r}" for x, y in zip(table.x, table.y, strict=True))
    return f"smooth table({points})" if table.smooth else f"table({points})"


def text_of(model: Model) -> str:
    equations = (
        (key.rstrip("'") + "'" * order_of(key, model.equations), text) for key, text in model.equations.items()
    )
    sides = [*model.definitions.items(), *equations, *model.outputs.items()]
    sides += [(name, _text_of_table(table)) for name, table in model.tables.items()]
    return "\n".join(f"{left} = {' '.join(text.split())}" for left, text in sides)


def names_in_all(expressions: Iterable[str]) -> list[str]:
    """A faulty expression is passed over. Its fault is told, with its place, when the job is sent."""
    names: list[str] = []
    for text in expressions:
        with suppress(EquationError):
            names += names_written(text)
    return list(dict.fromkeys(names))


def parameters_of(model: Model, expressions: Sequence[str] = ()) -> list[str]:
    """The names that an expanded model and other `expressions` use and do not define, inputs among them."""
    used = names_in_all([*model.equations.values(), *model.outputs.values(), *model.definitions.values(), *expressions])
    own = {"t", *model.equations, *model.outputs, *model.definitions}
    own |= {stem_of(name) for name in own}
    return [name for name in used if name not in own]


def lists_of(model: Model, parameters: Sequence[str], expressions: Sequence[str]) -> list[str]:
    """The stems of the parameters that are entries of a list. One beside a row of states, as `T[0]` may be, is not."""
    rows = {stem_of(name) for name in (*model.equations, *model.definitions)}
    indexed = [stem_of(name) for name in parameters if "[" in name]
    indexed += [stem for text in expressions for stem in re.findall(r"\b(\w+) ?\[", text) if stem in parameters]
    return [stem for stem in dict.fromkeys(indexed) if stem not in rows]


def ranges_of(model: Model) -> dict[str, dict[str, Any]]:
    """By the stem of each row of states: a key that stands for the row in `initial`, and the letters of its ranges."""
    return {
        stem_of(key).rstrip("'"): {"key": key.rstrip("'"), "letters": letters}
        for key in model.equations
        if (letters := counting_names(parse_key(key)))
    }
