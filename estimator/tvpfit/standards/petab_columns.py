"""PEtab's observables and measurements as outputs, their noise, and the rows of each run."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from tvpfit.errors import shorten
from tvpfit.model.parser import with_names_replaced
from tvpfit.standards.mathml import unsupported
from tvpfit.standards.petab_tables import Row
from tvpfit.standards.sbml import our_name
from tvpfit.standards.system import amount, names_in

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter(\d+)_\w+")
_TO_NATURAL_LOG = {"log": "{}", "log10": "log(10)*({})"}
# A condition to come to rest under, or "", and the one that follows.
Conditions = tuple[str, str]


class Columns(NamedTuple):
    outputs: dict[str, str]
    noise: dict[str, dict[str, Any]]
    rows: dict[Conditions, dict[str, list[Any]]]


def _filled(formula: str, row: Row, more: dict[str, str]) -> str:
    """With the measurement's overrides in place of the placeholders."""
    replacements = {name: "t" if name == "time" else our_name(name) for name in names_in(formula)}
    for name in names_in(formula):
        if match := _PLACEHOLDER.fullmatch(name):
            given = row.get(f"{match[1]}Parameters").split(";")
            if not (cell := "".join(given[int(match[2]) - 1 : int(match[2])]).strip()):
                raise row.fault(f"'{match[1]}Parameters' lacks a value for {shorten(name)}; give one.")
            names_in(cell)
            replacements[name] = our_name(cell)
    return with_names_replaced(formula, replacements | more)


def _described(observable: Row, row: Row) -> tuple[str, str, str]:
    """A measurement's formula, the key of its noise, and the level."""
    scale = observable.get("observableTransformation") or "lin"
    name = observable.text("observableId")
    if (law := observable.get("noiseDistribution") or "normal") != "normal" or scale not in ("lin", *_TO_NATURAL_LOG):
        what = f"the observable '{shorten(name)}' has {shorten(law)} noise on the scale {shorten(scale)}"
        raise unsupported(what, "Give normal noise on the scale lin, log or log10.")
    formula = _filled(observable.text("observableFormula"), row, {})
    level = _filled(observable.text("noiseFormula"), row, {name: formula})
    return (formula, "sd", level) if scale == "lin" else (formula, "relative", _TO_NATURAL_LOG[scale].format(level))


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _table(cells: dict[str, list[tuple[float, float]]]) -> dict[str, list[Any]]:
    """Replicates get rows of their own."""
    by_row: dict[tuple[float, int], dict[str, float]] = {}
    for name, column in cells.items():
        repeats = Counter[float]()
        for time, value in column:
            by_row.setdefault((time, repeats[time]), {})[name] = value
            repeats[time] += 1
    if max(by_row)[0] == 0:
        # A run needs some length.
        by_row[1.0, 0] = {}
    rows = sorted(by_row)
    return {"t": [time for time, _ in rows]} | {name: [by_row[row].get(name) for row in rows] for name in cells}


def columns_of(observables: list[Row], measurements: list[Row], names: Collection[str]) -> Columns:
    """Each distinct pair of formula and noise is a column. Sds that are numbers go into a column beside it."""
    by_id = {row.text("observableId"): row for row in observables}
    taken = {"t", *names}
    kinds: dict[tuple[str, str, str, str | None], list[tuple[Row, str]]] = {}
    for row in measurements:
        if (name := row.text("observableId")) not in by_id:
            raise row.fault(f"the observable '{shorten(name)}' is not defined; add it.")
        if row.get("time").casefold() == "inf":
            raise unsupported(f"{row.place} is a measurement at steady state", "Give it a late time instead.")
        formula, key, level = _described(by_id[name], row)
        by_row = key == "sd" and isinstance(amount(level), float)
        kinds.setdefault((name, formula, key, None if by_row else level), []).append((row, level))
    variants = Counter(name for name, *_ in kinds)
    numbers = Counter[str]()
    outputs = {}
    noise = {}
    cells = dict[Conditions, dict[str, list[tuple[float, float]]]]()
    for (name, formula, key, _), rows in kinds.items():
        numbers[name] += 1
        column = _unused(our_name(name) + f"_{numbers[name]}" * (variants[name] > 1), taken)
        sds = _unused(f"{column}_sd", taken) if len({level for _, level in rows}) > 1 else None
        # The format states its likelihood, so nothing is added to it.
        outputs[column] = formula
        noise[column] = {key: sds or amount(rows[0][1]), "outliers": False, "drift": False}
        for row, level in rows:
            own = cells.setdefault((row.get("preequilibrationConditionId"), row.text("simulationConditionId")), {})
            own.setdefault(column, []).append((row.number("time"), row.number("measurement")))
            if sds:
                own.setdefault(sds, []).append((row.number("time"), float(level)))
    return Columns(outputs, noise, {conditions: _table(own) for conditions, own in cells.items()})
