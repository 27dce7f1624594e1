"""Checks of the expressions outside the equations: in starts, events and noise."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, NamedTuple

from tvpfit.errors import Path, nearest, refusal, shorten, suggest
from tvpfit.model.indices import indices_of, rows_of, stem_of
from tvpfit.model.parser import EquationError
from tvpfit.model.tree import Call, Name, names_in, walk
from tvpfit.spec.expansion import tree_of
from tvpfit.spec.experiment import Event, Steady, cycle_length, is_in_first_cycle
from tvpfit.spec.noise import Measurement
from tvpfit.spec.parts import Model, Span

if TYPE_CHECKING:
    from tvpfit.spec.request import Request


class Use(NamedTuple):
    """An expression, with the names that it may have and words for them."""

    path: Path
    text: str
    allowed: Collection[str]
    kinds: str


def among(path: Path, names: Collection[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise refusal((*path, name), f"'{shorten(name)}' is not {kind}. {suggest(name, known)}")


def outside_row(name: str, row: list[str]) -> str:
    """Of a name that has the stem of `row`, and is none of its elements."""
    if not indices_of(row[0]):
        return f"'{row[0]}' is a single value, so write it without an index; or give it as a list."
    extent = f"{row[0]} to {row[-1]}" if len(row) > 1 else f"only {row[0]}"
    if len(indices_of(name)) != len(indices_of(row[0])):
        return f"'{shorten(name)}' does not name one of the row, which has {extent}; write its index as these do."
    return f"'{shorten(name)}' is not defined; its row has {extent}. Change the range, or define it too."


def _hint(name: str, known: Collection[str], model: Model) -> str:
    """A name that the model does not use may itself be the misspelt one, so it is not offered as the right spelling."""
    texts = [*model.equations.values(), *model.outputs.values()]
    used = {"t", *model.equations, *(each for text in texts for each in names_in(model.tree(text)))}
    other = nearest(name, known)
    if other is None or other in used:
        return suggest(name, known)
    return f"The request also has '{shorten(other)}': if the two are the same, spell them alike."


def in_constants(path: Path, values: dict[str, object], request: Request) -> Iterator[Use]:
    for name, value in values.items():
        if isinstance(value, str):
            yield Use((*path, name), value, request.constants, "constants")


def in_events(path: Path, events: list[Event], request: Request) -> Iterator[Use]:
    model = request.system
    allowed = {"t", *model.equations, *model.inputs, *request.constants, *request.varying}
    for index, event in enumerate(events):
        yield from in_constants((*path, index), {"after": event.after}, request)
        for key, changes in (("add", event.add), ("set", event.set)):
            among((*path, index, key), changes, model.equations, "a state")
            for state, amount in changes.items():
                if isinstance(amount, str):
                    yield Use((*path, index, key, state), amount, allowed, "t, states and parameters")


def other_expressions(request: Request) -> Iterator[Use]:
    model = request.system
    yield from in_constants(("initial",), dict(request.initial), request)
    yield from in_events(("events",), request.events, request)
    if isinstance(steady := request.steady, Steady):
        for name in steady.constants:
            if name not in request.constants:
                problem = f"'{shorten(name)}' is not a constant. {_hint(name, request.constants, model)}"
                raise refusal(("steady", "constants", name), problem)
        among(("steady", "initial"), steady.initial, model.equations, "a state")
        yield from in_constants(("steady", "constants"), dict(steady.constants), request)
        yield from in_constants(("steady", "initial"), dict(steady.initial), request)
    for column, given in request.noise.observation.items():
        path = ("noise", "observation", column)
        if isinstance(given, Measurement) and isinstance(given.sd, str) and given.sd != "auto":
            allowed = {"t", *request.constants, *model.equations, *request.observations} - set(model.outputs) | {column}
            yield Use((*path, "sd"), given.sd, allowed, "t, constants, states and columns")
        if isinstance(given, Measurement) and isinstance(given.relative, str) and given.relative != "auto":
            yield Use((*path, "relative"), given.relative, request.constants, "constants")


def names_of(use: Use, model: Model) -> list[str]:
    try:
        node = tree_of(use.text, model)
    except EquationError as error:
        raise refusal(use.path, str(error)) from None
    if any(isinstance(part, Call) and part.function == "delay" for part in walk(node)):
        raise refusal(use.path, "'delay' belongs in the equations and outputs.")
    for name in names_in(node):
        if name not in use.allowed:
            if row := rows_of(use.allowed).get(stem_of(name)):
                raise refusal(use.path, outside_row(name, row))
            problem = f"give a number, or an expression in {use.kinds}; '{shorten(name)}' is none."
            raise refusal(use.path, f"{problem} {_hint(name, use.allowed, model)}")
    return names_in(node)


def check_delays(model: Model, constants: Collection[str]) -> None:
    for key, texts in (("equations", model.equations), ("outputs", model.outputs)):
        for name, text in texts.items():
            for part in walk(model.tree(text)) if "delay" in text else ():
                if isinstance(part, Call) and part.function == "delay":
                    what, lag = part.arguments
                    if not (isinstance(what, Name) and what.name in model.inputs):
                        problem = "only an input can be delayed, as in delay(u, lag). For a state, use a chain of lags."
                        raise refusal(("model", key, name), problem)
                    if not set(names_in(lag)) <= set(constants):
                        raise refusal(("model", key, name), "the lag of a delay is a number or made of constants.")


def _earliest(event: Event) -> float:
    return event.at.start if isinstance(event.at, Span) else min(event.at)


def check_cycle(request: Request, first: float) -> None:
    """That `steady.every` has something to repeat, and something to set."""
    every = cycle_length(request.steady)
    if every is None:
        return
    model = request.system
    if request.initial.keys() >= set(model.equations) - set(model.counters):
        problem = "'initial' gives every state, and would replace the cycle; remove those that are to start in it."
        raise refusal(("steady", "every"), problem)
    earliest = min(map(_earliest, request.events), default=first)
    if not is_in_first_cycle(earliest - first, every):
        problem = f"no event lies within {every:.12g} of the start, at {first:.12g}, so there is none to repeat."
        raise refusal(("steady", "every"), f"{problem} List those of the first cycle too, or correct 'start'.")


def check_event_times(events: list[Event], first: float) -> None:
    for index, event in enumerate(events):
        if (earliest := _earliest(event)) < first:
            problem = f"{earliest:.12g} is before the model starts, at {first:.12g}; give a 'start' no later than this."
            raise refusal(("events", index, "at"), problem)
        if earliest == first and event.rows_see == "after":
            problem = f"the model starts at {first:.12g}, so rows there see 'initial'; put the change into that."
            raise refusal(("events", index, "rows_see"), problem)
