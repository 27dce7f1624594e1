"""Each column's likelihood, from how it is said to be measured and from the levels of a hypothesis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.parser import parse
from tvpfit.model.system import System
from tvpfit.model.tree import evaluate
from tvpfit.noise.column import Column
from tvpfit.noise.counts import Counts
from tvpfit.noise.normal import Normal
from tvpfit.noise.student import Student
from tvpfit.problem.hypothesis import Hypothesis


def _level(given: float | str | None, estimated: Any, values: Mapping[str, Any], system: System) -> Floats:
    if given is None:
        return np.zeros(())
    if isinstance(given, str) and given != "auto":
        return np.abs(np.asarray(evaluate(parse(given, tables=system.tables), values), dtype=np.float64))
    return np.asarray(estimated)


def column_of(
    hypothesis: Hypothesis,
    index: int,
    constants: Mapping[str, Any],
    states: Mapping[str, Floats],
    levels: Mapping[str, Floats] = {},
) -> Column:
    """`states` holds the states that an sd depends on, and a column's own model value, at each row's time.

    `levels` stand in for the hypothesis's "sd" and "relative". All three may have members on a first axis.
    """
    record = hypothesis.record
    how = record.measurements[index]
    name = list(record.columns)[index]
    series = record.columns[name]
    # A state's exact start is among the constants, under the state's own name. Its value at each row has to prevail.
    values = dict(constants)
    if states:
        rows = np.searchsorted(record.times, series.times)
        values |= {key: each[..., rows] for key, each in states.items()}
    values |= record.beside[name]
    sd = levels.get("sd", hypothesis.noise.sd[index])
    if how.is_log_normal:
        return Column(
            Normal(_level(how.relative, sd, values, hypothesis.system), np.zeros(1)),
            record.readings(index),
            record.sides[index],
        )
    relative = _level(how.relative, levels.get("relative", hypothesis.noise.relative[index]), values, hypothesis.system)
    if how.counts:
        return Column(Counts(relative), series.values, record.sides[index])

    kind = hypothesis.noise.kinds[index]
    sds = _level(how.sd, sd, values, hypothesis.system)
    if kind.power:
        sds = sds * kind.relative_sds(values[name])
    if name in record.roundings:
        rounding = record.roundings[name]
        if kind.power:
            sds = np.maximum(sds, rounding.white_sd)
        sds = np.hypot(sds, rounding.lasting_sds)
    family = Student(sds) if kind.has_heavy_tails else Normal(sds, relative)
    return Column(family, series.values, record.sides[index])


def rough_sds(hypothesis: Hypothesis) -> Floats:
    """By cell, from the readings and not from a fit: for filters, which need them before they have seen the row."""
    record = hypothesis.record
    if not hypothesis.special:
        return hypothesis.noise.sd[record.cells.columns]
    by_slot = np.repeat(hypothesis.noise.sd, record.counts)
    constants = hypothesis.unknowns.constants_at(hypothesis.unknowns.centre)
    for index in hypothesis.special:
        column = column_of(hypothesis, index, constants, hypothesis.noise.states or _guessed_states(hypothesis, index))
        by_slot[record.blocks[index]] = np.sqrt(column.family.variance(record.readings(index))).clip(1e-150)
    return np.asarray(by_slot[record.cells.slots])


def _guessed_states(hypothesis: Hypothesis, index: int) -> dict[str, Floats]:
    """Those that a column's sd names: the column itself as it was read, and other states at their typical sizes."""
    record = hypothesis.record
    name = list(record.columns)[index]
    sizes = dict(zip(hypothesis.system.states, hypothesis.run.sizes, strict=True))
    guessed = {state: np.full(len(record.times), size) for state, size in sizes.items()}
    guessed[name] = np.interp(record.times, *record.columns[name])
    return {key: guessed[key] for key in hypothesis.names_in_noise if key in guessed}
