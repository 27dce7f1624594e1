"""A model between a file and a request: texts by name, which conditions can still change."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.model.parser import EquationError, names_used, with_names_replaced
from tvpfit.standards.mathml import number

_DEEPEST = 100
_LONGEST = 100_000


def names_in(text: str) -> tuple[str, ...]:
    try:
        return names_used(text)
    except EquationError as error:
        raise refusal(("file",), f"in '{shorten(text)}': {error}") from None


def amount(text: str) -> float | str:
    """A number where the text is one."""
    try:
        return text if text[:1].isalpha() else float(text)
    except ValueError:
        return text


def _replaced(text: str, replacements: Mapping[str, str]) -> str:
    if len(text) + sum(len(new) * text.count(name) for name, new in replacements.items()) > _LONGEST:
        raise refusal(("file",), f"'{shorten(text)}' is too long when it is written out; simplify the model.")
    return replacements.get(text) or with_names_replaced(text, replacements)


def closure(names: Iterable[str], texts_of: Callable[[str], Iterable[str | None]]) -> set[str]:
    """These names, those in their texts, and so on."""
    waiting = list(names)
    seen: set[str] = set()
    while waiting:
        name = waiting.pop()
        if name not in seen:
            seen.add(name)
            waiting += [inner for text in texts_of(name) if text for inner in names_in(text)]
    return seen


@dataclass
class System:
    equations: dict[str, str] = field(default_factory=dict)
    rules: dict[str, str] = field(default_factory=dict)  # what holds at all times
    # Of states and of constants, at time 0. None is a value that the file does not give.
    first: dict[str, str | None] = field(default_factory=dict)
    events: list[dict[str, Any]] = field(default_factory=list)
    opening: list[dict[str, str]] = field(default_factory=list)  # what events set at time 0, before any row
    in_event_times: set[str] = field(default_factory=set)
    fixed_species: list[str] = field(default_factory=list)  # those with no equation and no rule

    def reached(self, names: Iterable[str]) -> set[str]:
        """All that these names depend on through rules."""
        return closure(names, lambda name: [self.rules.get(name)])

    def reached_at_start(self, names: Iterable[str]) -> set[str]:
        """The same through first values too."""
        return closure(names, lambda name: [self.rules.get(name), self.first.get(name)])

    def changes_with_time(self, text: str) -> bool:
        return any(name == "t" or name in self.equations for name in self.reached(names_in(text)))

    def at_start(self, text: str, kept: Collection[str], given: Mapping[str, str] = {}) -> str:
        """An expression's value at time 0, in the constants that are `kept`. `given` are first values that prevail."""
        return self._written_out(text, "0", kept, given, depth=0)

    def at_time(self, text: str, time: float) -> str:
        """An expression's value at that time, in states and constants."""
        return self._written_out(text, number(time).text, self.first, {}, depth=0)

    def _written_out(self, text: str, time: str, kept: Collection[str], given: Mapping[str, str], depth: int) -> str:
        if depth > _DEEPEST:
            raise refusal(("file",), f"'{shorten(text)}' is defined by itself; correct the model.")
        replacements = {"t": time}
        for name in names_in(text):
            if name != "t" and (name in given or name not in kept):
                if (own := given.get(name) or self.rules.get(name) or self.first.get(name)) is None:
                    raise refusal(("file",), f"'{shorten(name)}' has no value at the start; give it one.")
                replacements[name] = self._written_out(own, time, kept, given, depth + 1)
        return _replaced(text, replacements)

    def starts(self, kept: Collection[str], given: Mapping[str, str] = {}) -> dict[str, str]:
        """Each state as a row at time 0 sees it."""
        values = {state: self.at_start(state, kept, given) for state in self.equations}
        for changes in self.opening:
            in_constants = {state: _replaced(self.at_time(text, 0), values) for state, text in changes.items()}
            values |= {state: self.at_start(text, kept, given) for state, text in in_constants.items()}
        return values

    @property
    def numbers(self) -> dict[str, float]:
        """The constants that are given as such."""
        texts = {name: text for name, text in self.first.items() if text and name not in self.equations}
        return {name: value for name, text in texts.items() if isinstance(value := amount(text), float)}

    def set_number(self, name: str, value: float) -> None:
        self.first[name] = number(value).text

    def needed(self, texts: Iterable[str], constants: Collection[str]) -> tuple[dict[str, str], set[str]]:
        """The definitions that the equations, events and these texts need, and all the names that are used."""
        amounts = (str(value) for event in self.events for value in event["set"].values())
        waiting = [*self.equations.values(), *amounts, *texts]
        used = set[str]()
        definitions = {}
        defined = {"t", *self.equations, *constants}
        while waiting:
            for name in names_in(waiting.pop()):
                if name not in used and name not in defined:
                    definitions[name] = self.rules.get(name) or self.at_start(name, constants)
                    waiting.append(definitions[name])
                used.add(name)
        return {name: definitions[name] for name in (*self.first, *self.rules) if name in definitions}, used

    def request(self) -> dict[str, Any]:
        """Rules that no equation needs are kept as outputs, since they are what the modeller looked at."""
        constants = self.numbers
        initial = self.starts(constants)
        needed, _ = self.needed([], constants)
        spare = {name: text for name, text in self.rules.items() if name not in needed}
        inner, _ = self.needed(spare.values(), constants)
        outputs = {name: text for name, text in spare.items() if name not in inner}
        definitions, used = self.needed([*initial.values(), *outputs.values()], constants)
        return without_empty(
            {
                "model": without_empty({"definitions": definitions, "equations": self.equations, "outputs": outputs}),
                "constants": {name: value for name, value in constants.items() if name in used},
                "start": 0,
                "initial": {state: amount(text) for state, text in initial.items()},
                "events": self.events,
            }
        )


def without_empty(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value not in ({}, [], None)}
