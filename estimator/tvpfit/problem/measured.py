"""Each column's likelihood, from how it is said to be measured and the levels that a fit has reached."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.noise.column import Column
from tvpfit.noise.counts import Counts
from tvpfit.noise.normal import Normal
from tvpfit.problem.problem import Problem


def _level(given: float | str | None, tuned: Any, values: Mapping[str, Any]) -> Floats:
    if isinstance(given, str) and given != "auto":
        return np.abs(np.asarray(evaluate(parse(given), values), dtype=np.float64))
    return np.asarray(0.0 if given is None else tuned)


def column_of(
    problem: Problem,
    index: int,
    constants: Mapping[str, Any],
    states: Mapping[str, Floats],
    levels: Mapping[str, Floats] = {},
) -> Column:
    """`states` holds the states that an sd depends on, and a column's own model value, at each row's time.

    `levels` stand in for the problem's "sd" and "relative". All three may have members on a first axis.
    """
    record, noise, how = problem.record, problem.noise, problem.record.measurements[index]
    name, series = list(record.columns.items())[index]
    rows = np.searchsorted(record.times, series.times) if states else None
    values = {**constants, **{key: each[..., rows] for key, each in states.items()}, **record.beside[name]}
    sd = levels.get("sd", noise.observation[index])
    if how.is_log_normal:
        return Column(
            Normal(_level(how.relative, sd, values), np.zeros(1)), record.readings(index), record.sides[index]
        )
    relative = _level(how.relative, levels.get("relative", noise.relative[index]), values)
    family = Counts(relative) if how.counts else Normal(_level(how.sd, sd, values), relative)
    return Column(family, series.values, record.sides[index])


def rough_sds(problem: Problem) -> Floats:
    """By cell, from the readings and not from a fit: for filters, which need them before they have seen the row."""
    record = problem.record
    sds = problem.noise.observation[record.cells.columns]
    if not record.special:
        return sds
    by_slot, constants = np.empty(len(sds)), problem.typical_constants
    by_slot[record.cells.slots] = sds
    for index in record.special:
        how, (name, series) = record.measurements[index], list(record.columns.items())[index]
        guessed = {
            key: np.full(len(record.times), size)
            for key, size in zip(problem.system.states, problem.sizes, strict=True)
        }
        guessed[name] = np.interp(record.times, *series)
        column = column_of(
            problem,
            index,
            constants,
            problem.noise.states or {key: guessed[key] for key in how.names() if key in guessed},
        )
        by_slot[record.blocks[index]] = np.sqrt(column.family.variance(record.readings(index))).clip(1e-150)
    return np.asarray(by_slot[record.cells.slots])
