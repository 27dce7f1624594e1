"""A PEtab problem as a request: each condition is a run, and each estimated parameter a constant with a prior."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

from tvpfit.errors import refusal, shorten
from tvpfit.spec.request import parse_request
from tvpfit.standards.mathml import number, unsupported
from tvpfit.standards.petab_columns import Conditions, columns_of
from tvpfit.standards.petab_tables import Row, read_tables
from tvpfit.standards.sbml import our_name, read_sbml
from tvpfit.standards.system import System, amount, closure, names_in, without_empty

_LOGS = {"log": 1.0, "log10": math.log(10)}
# A normal prior has no bounds here, so the table's have to lie this many sds out, where they do not matter.
_CLEAR = 3.0


def _normal(row: Row, mean: float, sd: float, logged: bool, positive: list[str]) -> dict[str, Any]:
    low = row.number("lowerBound")
    high = row.number("upperBound")
    low, high = (math.log(low) if low > 0 else -math.inf, math.log(high)) if logged else (low, high)
    if not low <= mean - _CLEAR * sd < mean + _CLEAR * sd <= high:
        raise unsupported(f"{row.place} has a normal prior that its bounds cut", "Widen the bounds, or drop the prior.")
    if logged:
        positive.append(our_name(row.text("parameterId")))
        mean = math.exp(mean + sd**2 / 2)
        sd = mean * math.sqrt(math.expm1(sd**2))
    return {"mean": mean, "sd": sd}


def _prior(row: Row, positive: list[str]) -> float | dict[str, Any]:
    low = row.number("lowerBound")
    high = row.number("upperBound")
    unit = _LOGS.get(row.text("parameterScale"))
    kind = row.get("objectivePriorType") or "parameterScaleUniform"
    if given := row.get("objectivePriorParameters"):
        pair = Row(dict(zip("ab", given.split(";"), strict=False)), f"{row.place}, in objectivePriorParameters")
        a, b = (pair.number(key) * (unit or 1 if kind.startswith("parameterScale") else 1) for key in "ab")
        if kind in ("normal", "logNormal", "parameterScaleNormal"):
            return _normal(row, a, b, kind == "logNormal" or bool(unit and kind != "normal"), positive)
        a, b = (math.exp(a), math.exp(b)) if unit and kind == "parameterScaleUniform" else (a, b)
        low = max(low, a)
        high = min(high, b)
    if kind not in ("uniform", "parameterScaleUniform"):
        raise unsupported(
            f"{row.place} has the prior '{shorten(kind)}'", "Give a uniform or normal one, with its parameters."
        )
    return low if low == high else {"low": low, "high": high} | ({"scale": "log"} if unit and kind != "uniform" else {})


class _Problem:
    def __init__(
        self, system: System, parameters: list[Row], conditions: list[Row], estimate: bool, rests: bool
    ) -> None:
        """`rests` says whether any run comes to rest first."""
        self.system = system
        self.positive = list[str]()
        self.priors = dict[str, Any]()
        self.conditions = {row.text("conditionId"): self._changes(row) for row in conditions}
        in_times = {name: system.first.get(name) for name in system.in_event_times}
        for row in parameters:
            if (name := our_name(row.text("parameterId"))) in system.equations or name in system.rules:
                raise row.fault(f"'{shorten(name)}' changes with time in the model; give only constants here.")
            if estimate and row.number("estimate"):
                self.priors[name] = _prior(row, self.positive)
            system.set_number(name, 1.0 if name in self.priors else row.number("nominalValue"))
        changed = [name for own in self.conditions.values() for name in own]
        for name, value in in_times.items():
            if name in self.priors or name in changed or system.first.get(name) != value:
                raise unsupported(f"the tables change '{shorten(name)}', the time of an event", "Fix it in the model.")
        self.snapshots = self._snapshots(set(changed), rests)
        for name in self.snapshots:
            system.equations[name] = "0"
        self.selector = "condition"
        while self.selector in system.first or self.selector in system.rules:
            self.selector += "_"
        for name in dict.fromkeys(changed):
            self._select(name)
        self.constants = system.numbers

    def _changes(self, row: Row) -> dict[str, str]:
        changes = {}
        for column in row.cells:
            if column not in ("conditionId", "conditionName") and (cell := row.get(column)):
                if our_name(column) not in self.system.first:
                    raise row.fault(f"'{shorten(column)}' is no parameter, species or compartment that can be set.")
                names_in(cell)
                changes[our_name(column)] = (
                    number(value).text if isinstance(value := amount(cell), float) else our_name(cell)
                )
        return changes

    def _sources(self, name: str) -> set[str]:
        """All that its first value may depend on under any condition, and itself."""

        def texts_of(name: str) -> list[str | None]:
            cells = [own.get(name) for own in self.conditions.values()]
            return [self.system.rules.get(name), self.system.first.get(name), *cells]

        return closure([name], texts_of)

    def _snapshots(self, changed: set[str], rests: bool) -> list[str]:
        """What keeps the value that it had when its run began. Each becomes a state that does not move.

        That is a constant which starts from a state that conditions set. It is also a fixed species that conditions
        bear on, where a run comes to rest first: unlike a parameter, it carries its value over to the next condition.
        """
        system = self.system
        carried = []
        if rests:
            carried = [name for name in system.fixed_species if self._sources(name) & changed]
        set_states = changed & {*system.equations, *carried}
        others = [name for name in system.first if name not in system.equations and name not in carried]
        return carried + [name for name in others if self._sources(name) & set_states]

    def _check_reset(self, states: dict[str, str]) -> None:
        """After a rest, PEtab does not say whether a parameter's initial assignment is made again, and tools differ."""
        for name in self.snapshots:
            if name in states or name in self.system.fixed_species:
                continue
            for state in sorted(self._sources(name) & states.keys()):
                what = f"'{shorten(name)}' starts from '{shorten(state)}', which is set anew after pre-equilibration"
                raise unsupported(what, f"Give '{shorten(name)}' a column in the table of conditions.")

    def _select(self, name: str) -> None:
        """A run's constant is a number. Where conditions give other parameters, the run's number picks among them."""
        system = self.system
        texts = [own.get(name) or self.system.first[name] for own in self.conditions.values()]
        if name in system.equations:
            return
        if None in texts:
            raise refusal(("file",), f"'{shorten(name)}' has no value in some condition; give it one.")
        if all(isinstance(amount(str(text)), float) for text in texts):
            system.first[name] = texts[0]
            for own, text in zip(self.conditions.values(), texts, strict=True):
                own[name] = str(text)
            return
        cases = [f"where({self.selector} == {n}, {text}, 0)" for n, text in enumerate(texts, 1) if text != "0"]
        system.first[name] = texts[0] if len(set(texts)) == 1 else " + ".join(cases)
        system.set_number(self.selector, 1)
        for count, own in enumerate(self.conditions.values(), 1):
            own.pop(name, None)
            own[self.selector] = str(count)

    def _under(self, condition: str) -> tuple[dict[str, str], dict[str, str]]:
        """Its constants and its states."""
        if (changes := self.conditions.get(condition)) is None:
            raise refusal(("file",), f"the condition '{shorten(condition)}' is not defined; add it.")
        states = {name: text for name, text in changes.items() if name in self.system.equations}
        return {name: text for name, text in changes.items() if name not in states}, states

    def run(self, conditions: Conditions) -> dict[str, Any]:
        system = self.system
        constants, states = self._under(conditions[1])

        def starts(names: dict[str, str], given: dict[str, str]) -> dict[str, float | str]:
            values = system.starts(self.constants, given)
            return {name: amount(values[name]) for name in names}

        run: dict[str, Any] = {"constants": {name: float(text) for name, text in constants.items()}}
        if not conditions[0]:
            return run | {"initial": starts(system.equations, states)}
        if system.events or system.opening:
            raise unsupported("the model has events and comes to rest first", "Use piecewise terms in their place.")
        self._check_reset(states)
        before, seeds = self._under(conditions[0])
        earlier = {name: float(text) for name, text in before.items() if text != constants[name]}
        steady = {"constants": earlier, "initial": starts(system.equations, seeds | before)}
        return run | {"steady": steady, "initial": starts(states, states)}


def from_petab(path: str | PathLike[str], estimate: bool = True) -> dict[str, Any]:
    """A PEtab problem of version 1, given by its YAML file, as a whole request.

    With `estimate=False` every parameter has its nominal value. Raises RequestError, with the name of the part, for
    anything that cannot be honoured.
    """
    tables = read_tables(Path(path))
    system = read_sbml(tables.sbml)
    rests = any(row.get("preequilibrationConditionId") for row in tables.measurements)
    problem = _Problem(system, tables.parameters, tables.conditions, estimate, rests)
    outputs, noise, rows = columns_of(tables.observables, tables.measurements, [*system.first, *system.rules])
    runs = {" then ".join(filter(None, key)): problem.run(key) | {"observations": table} for key, table in rows.items()}
    if not runs:
        raise refusal(("file",), "the problem has no measurements; add some.")
    starts: list[Any] = [part.get("initial", {}) for run in runs.values() for part in (run, run.get("steady", {}))]
    beside = {name for table in rows.values() for name in table}
    levels = [level for how in noise.values() for key in ("sd", "relative") if (level := how.get(key)) not in beside]
    texts = (text for text in (*levels, *(v for own in starts for v in own.values())) if isinstance(text, str))
    definitions, used = system.needed([*outputs.values(), *texts], problem.constants)
    first = next(iter(runs.values()))
    initial = {
        name: value
        for name, value in first["initial"].items()
        if all(r["initial"].get(name) == value and "steady" not in r for r in runs.values())
    }
    for name, run in runs.items():
        for part in (run, run.get("steady", run)):
            part["constants"] = {key: value for key, value in part["constants"].items() if key in used}
        runs[name] = without_empty(run | {"initial": {k: v for k, v in run["initial"].items() if k not in initial}})
    model = {"definitions": definitions, "equations": system.equations, "outputs": outputs}
    request: dict[str, Any] = {
        "model": without_empty(model | {"positive": [name for name in problem.positive if name in used]}),
        "constants": {
            name: problem.priors.get(name, value) for name, value in problem.constants.items() if name in used
        },
        "start": 0,
        "initial": initial,
        "events": system.events,
        "noise": {"observation": noise},
    }
    if len(runs) == 1:
        (only,) = runs.values()
        request |= only | {"constants": request["constants"] | only.get("constants", {})}
    request = without_empty(request | {"runs": runs if len(runs) > 1 else None})
    parse_request(request)
    return request
