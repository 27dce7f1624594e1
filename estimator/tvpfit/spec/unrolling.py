"""A request's rows, such as `T[i = 1..20]`, written out element by element. Nothing past this sees a range or a sum.

Each element remembers the key that it came from, so that a fault found later names the line that the user wrote.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from tvpfit.errors import Fault, Path, RequestError, refusal, shorten
from tvpfit.model.indices import Unroller, counting_names, has_indices, parse_indexed, parse_key, rows_of, text_of
from tvpfit.model.orders import first_order
from tvpfit.model.parser import EquationError, names_used
from tvpfit.spec.experiment import Event, Scenario, Steady
from tvpfit.spec.noise import Measurement, Noise
from tvpfit.spec.parts import Model
from tvpfit.spec.runs import Run, runs_of

if TYPE_CHECKING:
    from tvpfit.spec.request import Request

# About a second's work, and as many as the longest equations that a service takes by default.
MOST_NODES = 300_000
Rows = Mapping[str, list[str]]
Experiment = TypeVar("Experiment", bound="Request | Run | Scenario")


class Origins(dict[Path, str]):
    """The place of an element → the key that it was written under."""

    def as_written(self, fault: Fault) -> Fault:
        for length in range(len(fault.path), 0, -1):
            if key := self.get(fault.path[:length]):
                *parent, name = fault.path[:length]
                return Fault((*parent, key, *fault.path[length:]), f"for {name}, {fault.message}")
        return fault

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        try:
            yield
        except RequestError as error:
            raise RequestError(*map(self.as_written, error.faults)) from None


class UnrolledModel(NamedTuple):
    model: Model
    origins: Origins
    counting: dict[str, Path]


class _Element(NamedTuple):
    name: str
    key: str  # that it was written under
    counts: dict[str, int]  # the value of each of the key's ranges


@contextmanager
def _at(path: Path) -> Iterator[None]:
    try:
        yield
    except EquationError as error:
        raise refusal(path, str(error)) from None


class _Writer:
    """Writes out the parts of one model, or of one request."""

    def __init__(self, model: Model) -> None:
        self.tables = model.lookups
        self.unroller = Unroller(MOST_NODES)
        self.origins = Origins()
        # The letter of each range, with a place that has it.
        self.counting: dict[str, Path] = {}

    def value(self, path: Path, value: Any, counts: Mapping[str, int]) -> Any:
        """Whatever has no index stays just as it is."""
        if isinstance(value, Measurement):
            texts = {key: self.value((*path, key), getattr(value, key), counts) for key in ("sd", "relative")}
            return value.model_copy(update=texts)
        if not isinstance(value, str):
            return value
        with _at(path):
            node = parse_indexed(value, self.tables)
            if not (counts or has_indices(node)):
                return value
            self.counting |= dict.fromkeys(counting_names(node), path)
            return text_of(self.unroller.unrolled(node, counts))

    def elements(self, path: Path, key: str, rows: Rows) -> list[tuple[str, dict[str, int]]]:
        """A bare stem stands for all its elements among `rows`."""
        if "[" not in key:
            return [(name, {}) for name in rows.get(key, [key])]
        with _at((*path, key)):
            self.counting |= dict.fromkeys(counting_names(parse_key(key)), (*path, key))
            return self.unroller.elements(key)

    def prevailing(self, path: Path, keys: Iterable[str], rows: Rows, *, overlap: bool) -> Iterable[_Element]:
        """Where keys may `overlap`, an element prevails over a range, and a range over a bare stem."""
        found: dict[str, _Element] = {}
        for key in keys:
            for name, counts in self.elements(path, key, rows):
                rival = found.get(name)
                if rival and (not overlap or _precedence(rival.key) == _precedence(key)):
                    raise refusal((*path, key), f"{name} is given by '{shorten(rival.key)}' too; keep one.")
                if rival is None or _precedence(key) > _precedence(rival.key):
                    found[name] = _Element(name, key, counts)
        self.origins |= {(*path, name): key for name, key, _ in found.values() if name != key}
        return found.values()

    def mapping(self, path: Path, given: Mapping[str, Any], rows: Rows, *, overlap: bool = True) -> dict[str, Any]:
        if not given:
            return {}
        elements = self.prevailing(path, given, rows, overlap=overlap)
        return {name: self.value((*path, key), given[key], counts) for name, key, counts in elements}

    def names(self, path: Path, keys: Iterable[str], rows: Rows) -> list[str]:
        written = []
        for key in keys:
            names = [name for name, _ in self.elements(path, key, rows)]
            self.origins |= {(*path, name): key for name in names if name != key}
            written += names
        return written

    def refuse_hidden(self, names: Iterable[str]) -> None:
        """Within its range, an index would silently hide such a name."""
        for name in names:
            if name in self.counting:
                problem = f"the index '{shorten(name)}' is a name in the model too; give the range another letter."
                raise refusal(self.counting[name], problem)

    def event(self, path: Path, event: Event, states: Rows) -> Event:
        changes = {key: self.mapping((*path, key), getattr(event, key), states) for key in ("add", "set")}
        for state in changes["add"].keys() & changes["set"].keys():
            raise refusal((*path, "set"), f"{state} is in 'add' too; keep one.")
        return event.model_copy(update=changes | {"after": self.value((*path, "after"), event.after, {})})

    def experiment(self, path: Path, part: Experiment, states: Rows) -> Experiment:
        """The keys that a request, a run and a prediction have in common."""
        changes: dict[str, Any] = {"initial": self.mapping((*path, "initial"), part.initial, states)}
        if part.events:
            events = enumerate(part.events)
            changes["events"] = [self.event((*path, "events", number), event, states) for number, event in events]
        if isinstance(steady := getattr(part, "steady", None), Steady):
            earlier = {
                "initial": self.mapping((*path, "steady", "initial"), steady.initial, states),
                "constants": self.mapping((*path, "steady", "constants"), steady.constants, {}),
            }
            changes["steady"] = steady.model_copy(update=earlier)
        return part.model_copy(update=changes)  # type: ignore[return-value]

    def noise(self, noise: Noise, states: Rows, columns: Rows) -> Noise:
        levels = {
            "observation": self.mapping(("noise", "observation"), noise.observation, columns),
            "process": self.mapping(("noise", "process"), noise.process, states),
        }
        return noise.model_copy(update=levels)


def _precedence(key: str) -> int:
    if "[" not in key:
        return 0
    return 1 if counting_names(parse_key(key)) else 2


def elements_named(path: Path, keys: Iterable[str], model: Model) -> list[str]:
    """What some keys stand for, among the states and outputs of an expanded model."""
    return _Writer(model).names(path, keys, rows_of([*model.equations, *model.outputs]))


def unrolled_model(model: Model) -> UnrolledModel:
    return _unrolled_model(model.model_dump_json())


@lru_cache(maxsize=256)
def _unrolled_model(text: str) -> UnrolledModel:
    model = Model.model_validate_json(text)
    writer = _Writer(model)
    parts: dict[str, Any] = {}
    used: dict[str, None] = {}
    for key in ("equations", "definitions", "outputs"):
        parts[key] = writer.mapping(("model", key), getattr(model, key), {}, overlap=False)
        for name, expression in parts[key].items():
            with writer.origins.naming_faults(), _at(("model", key, name)):
                used |= dict.fromkeys(names_used(expression, tables=writer.tables))

    with writer.origins.naming_faults():
        states = first_order(parts["equations"])
    derived = parts["definitions"] | parts["outputs"]
    names = dict.fromkeys([*states, *model.inputs, *used, *derived])
    underived = [name for name in names if name not in derived]
    parts["counters"] = writer.names(("model", "counters"), model.counters, rows_of(states))
    parts["positive"] = writer.names(("model", "positive"), model.positive, rows_of(underived))
    parts["units"] = {}
    for name, key, _ in writer.prevailing(("model", "units"), model.units, rows_of(names), overlap=True):
        parts["units"][name] = model.units[key]
    return UnrolledModel(model.model_copy(update=parts), writer.origins, writer.counting)


def unrolled_request(request: Request, written: Model) -> tuple[Request, Origins]:
    """`written` is its model. That stays as it is, for `Request.system` to expand."""
    model, origins, counting = unrolled_model(written)
    writer = _Writer(model)
    writer.origins |= origins
    writer.counting |= counting
    states = first_order(model.equations)
    rows = rows_of(states)
    columns = dict.fromkeys(name for run in runs_of(request).values() for name in run.observations)
    changes = {
        "runs": {name: writer.experiment(("runs", name), run, rows) for name, run in request.runs.items()},
        "predictions": [
            writer.experiment(("predictions", number), scenario, rows)
            for number, scenario in enumerate(request.predictions)
        ],
        "noise": writer.noise(request.noise, rows, rows_of(columns)),
    }
    unrolled = writer.experiment((), request, rows).model_copy(update=changes)
    writer.refuse_hidden([*states, *model.definitions, *model.inputs, *request.constants, *request.varying])
    return unrolled, writer.origins
