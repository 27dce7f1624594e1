"""A model with its names put in order, ready to compile."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from tvpfit.arrays import Flags, Floats
from tvpfit.model.codegen import Addresses, compile_source, source
from tvpfit.model.derivative import jacobian_of
from tvpfit.model.indices import stem_of
from tvpfit.model.lookup import Lookup
from tvpfit.model.sparsity import Sparsity, sparsity_of
from tvpfit.model.timing import JUMPING, events, of_time_alone, root_of
from tvpfit.model.tree import Call, Name, Node, Number, call, evaluate, names_in, substitute, walk
from tvpfit.spec.parts import Model


@dataclass(frozen=True)
class System:
    """The parameters of the compiled code are the constants, the inputs, the curves and the delayed inputs.

    A positive curve is passed as its logarithm.
    """

    slopes: dict[str, Node]
    outputs: dict[str, Node]
    constants: tuple[str, ...]
    inputs: dict[str, str]
    curves: tuple[str, ...]
    positive: frozenset[str]
    counters: frozenset[str]
    # By the name that stands in for each in the equations: an input, and the lag by which it is delayed.
    delays: dict[str, tuple[str, Node]] = field(default_factory=dict)
    amounts: tuple[Node, ...] = ()  # of events
    lags: tuple[Node, ...] = ()  # of events
    # The curves that the equations see only within bounds.
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    tables: tuple[Lookup, ...] = ()

    @cached_property
    def states(self) -> list[str]:
        return list(self.slopes)

    @cached_property
    def observables(self) -> list[str]:
        return [*self.slopes, *self.outputs]

    @cached_property
    def parameters(self) -> list[str]:
        return [*self.constants, *self.inputs, *self.curves, *self.delays]

    @cached_property
    def logged(self) -> Flags:
        """The states that are estimated in their logarithm. A counter is not, as it returns to 0."""
        return np.array([state in self.positive - self.counters for state in self.slopes])

    @cached_property
    def counted(self) -> Flags:
        return np.array([state in self.counters for state in self.slopes])

    @cached_property
    def effort(self) -> int:
        """Of evaluating the equations: one for each state, and four for each function such as exp, as measured."""
        parts = (part for slope in self.slopes.values() for part in walk(slope))
        functions = {part for part in parts if isinstance(part, Call) and part.function.isalpha()}
        return len(self.slopes) + 4 * len(functions)

    @cached_property
    def jumps(self) -> list[Call]:
        """The parts of the equations at which they are discontinuous."""
        parts = (part for slope in self.slopes.values() for part in walk(slope))
        jumping = (part for part in parts if isinstance(part, Call) and part.function in JUMPING)
        return [part for part in jumping if not set(names_in(part)) <= set(self.constants)]

    @cached_property
    def switches_on_state(self) -> bool:
        """Whether a discontinuity comes at a time that is not known beforehand."""
        foreseen = (
            of_time_alone(part, ()) or (of_time_alone(part, self.constants) and root_of(part)) for part in self.jumps
        )
        return not all(foreseen)

    @cached_property
    def events(self) -> list[Node]:
        return list(events(self.slopes.values(), self.constants))

    @cached_property
    def extras(self) -> list[Node]:
        """What the integrator needs beside the slopes: times at which to stop, dead times, and the events' parts."""
        return [*self.events, *(lag for _, lag in self.delays.values()), *self.amounts, *self.lags]

    @cached_property
    def sparsity(self) -> Sparsity:
        return sparsity_of(self.slopes)

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], Node]:
        return jacobian_of(self.slopes)

    @cached_property
    def is_linear(self) -> bool:
        """Whether x' = J x + u(t) with a constant J, in the working coordinates too."""
        # A jump has the derivative 0, so it does not show in J.
        jumps_on_state = any(name in self.slopes for part in self.jumps for name in names_in(part))
        if jumps_on_state or self.logged.any():
            return False
        constants = set(self.constants)
        return all(constants.issuperset(names_in(entry)) for entry in self.jacobian.values())

    def constant_jacobian(self, constants: Mapping[str, float]) -> Floats:
        """Of a system that `is_linear`."""
        matrix = np.zeros((len(self.slopes), len(self.slopes)))
        for place, entry in self.jacobian.items():
            matrix[place] = evaluate(entry, constants)
        return matrix

    @cached_property
    def addresses(self) -> Addresses:
        natural = self._natural(self.curves)
        slopes = {state: substitute(slope, natural) for state, slope in self.slopes.items()}
        outputs = [substitute(output, natural) for output in self.outputs.values()]
        return compile_source(source(slopes, outputs, self.parameters, [substitute(n, natural) for n in self.extras]))

    def _natural(self, curves: Iterable[str]) -> dict[str, Node]:
        natural: dict[str, Node] = {name: call("exp", Name(name)) for name in curves if name in self.positive}
        for name, ends in self.bounds.items():
            for function, end in zip(("max", "min"), ends, strict=True):
                if math.isfinite(end) and name in curves:
                    natural[name] = call(function, natural.get(name, Name(name)), Number(end))
        return natural

    @cached_property
    def tracking(self) -> "System":
        """The derivative form: each curve is a state, and the series gives its slope."""
        rates = {name: f"{name}'" for name in self.curves}
        slopes = {
            name: call("*", Name(name), Name(rate)) if name in self.positive else Name(rate)
            for name, rate in rates.items()
        }
        return replace(self, slopes=self.slopes | slopes, curves=tuple(rates.values()))

    @cached_property
    def in_slope(self) -> dict[str, list[str]]:
        """The names in each state's equation."""
        return {state: names_in(slope) for state, slope in self.slopes.items()}

    @cached_property
    def neighbours(self) -> dict[str, list[str]]:
        """By state: the like states that it acts on, or that act on it.

        States are alike if they are of one row, or if their equations differ only in which states they name. Such
        an equation has to name its own state too, or `x' = v` and `v' = a` would count.
        """
        blanks = dict.fromkeys(self.slopes, Name(""))
        patterns = {state: substitute(slope, blanks) for state, slope in self.slopes.items()}
        neighbours: dict[str, list[str]] = {state: [] for state in self.slopes}
        for state, names in self.in_slope.items():
            for other in names:
                if other == state or other not in self.slopes:
                    continue
                is_chained = patterns[other] == patterns[state] and state in names
                if is_chained or stem_of(other) == stem_of(state):
                    neighbours[state].append(other)
                    neighbours[other].append(state)
        return neighbours

    @cached_property
    def in_reading(self) -> dict[str, list[str]]:
        """The names in each observable."""
        return {name: names_in(self.outputs.get(name, Name(name))) for name in self.observables}

    @cached_property
    def uses_time(self) -> bool:
        return any("t" in names for names in self.in_slope.values())

    @cached_property
    def singular(self) -> set[str]:
        """Names under a division, a root or a logarithm, for which 0 is a poor guess."""
        parts = (part for node in (*self.slopes.values(), *self.outputs.values()) for part in walk(node))
        calls = (
            part for part in parts if isinstance(part, Call) and part.function in ("/", "sqrt", "log", "log2", "log10")
        )
        return {name for part in calls for name in names_in(part.arguments[-1])}

    def is_count(self, observable: str) -> bool:
        return not self.counters.isdisjoint(self.in_reading[observable])

    def reaching(self, observed: Iterable[str]) -> set[str]:
        """Every name on which the observed columns depend through the equations, and every one in an event."""
        waiting = [name for column in observed for name in self.in_reading[column]]
        waiting += [name for part in (*self.amounts, *self.lags) for name in names_in(part)]
        found: set[str] = set()
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += names_in(self.delays[name][1]) if name in self.delays else self.in_slope.get(name, [])
        return found


def system_of(model: Model, constants: Iterable[str], curves: Iterable[str]) -> System:
    return _system(model.model_dump_json(), tuple(sorted(constants)), tuple(curves))


@lru_cache(maxsize=256)
def _system(text: str, constants: tuple[str, ...], curves: tuple[str, ...]) -> System:
    model = Model.model_validate_json(text)
    delays: dict[Call, str] = {}

    def undelayed(node: Node) -> Node:
        if isinstance(node, Call) and node.function == "delay":
            return Name(delays.setdefault(node, f"delay {len(delays)}"))
        return replace(node, arguments=tuple(map(undelayed, node.arguments))) if isinstance(node, Call) else node

    return System(
        slopes={state: undelayed(model.tree(slope)) for state, slope in model.equations.items()},
        outputs={name: undelayed(model.tree(output)) for name, output in model.outputs.items()},
        delays={name: (names_in(node)[0], node.arguments[1]) for node, name in delays.items()},
        constants=constants,
        inputs=dict(model.inputs),
        curves=curves,
        positive=frozenset(model.positive),
        counters=frozenset(model.counters),
        tables=model.lookups,
    )
