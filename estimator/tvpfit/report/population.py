"""What a result says of runs that differ from one another."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.noise.residuals import judge
from tvpfit.posterior.summary import Summary
from tvpfit.problem.population import is_typical, typical_of
from tvpfit.problem.problem import Run
from tvpfit.report.bands import as_estimate
from tvpfit.report.curves import describe_curve
from tvpfit.solve.ensemble import LOGGED
from tvpfit.spec.result import Population
from tvpfit.spec.warnings import ResultWarning, warning

Item = TypeVar("Item")


def of_all_runs(by_constant: Mapping[str, Item], shared: Iterable[str]) -> dict[str, Item]:
    """The shared constants of a run. Under the name of one that has a spread stands its typical value."""
    return {name: by_constant.get(typical_of(name), by_constant[name]) for name in shared}


def of_one_run(by_constant: Mapping[str, Item]) -> dict[str, Item]:
    """The constants that the run's equations see."""
    return {name: each for name, each in by_constant.items() if not is_typical(name)}


def population_of(summaries: Sequence[Summary], spreads: Mapping[str, Floats]) -> Population | None:
    """The common curves are given over the longest run."""
    if not spreads:
        return None
    population = Population(spread={name: as_estimate(band) for name, band in sorted(spreads.items())})
    logged = {name for each in summaries for name in _on_log_scale(each.hypothesis.run)}
    population.log_scale = sorted(logged.intersection(spreads))
    longest = max(summaries, key=lambda each: each.times.local[-1])
    for index in longest.common_curves:
        population.grid = longest.times.asked.tolist()
        population.varying[longest.hypothesis.curves[index].name] = describe_curve(longest, index, common=True)
    return population


def _on_log_scale(run: Run) -> list[str]:
    return [*run.system.positive, *(name for name in run.population if run.constants[name].kind == LOGGED)]


def common_misfit(summaries: Sequence[Summary]) -> list[ResultWarning]:
    """A pattern that all runs have in common, though each has too few rows to show it.

    The residuals of all runs are put in order of time. Neighbours are then of different runs, and should be unrelated.
    """
    by_column: dict[str, list[Floats]] = {}
    for summary in summaries:
        columns = summary.hypothesis.record.columns
        for (name, series), residuals in zip(columns.items(), summary.residuals, strict=True):
            by_column.setdefault(name, []).append(np.array([series.times, residuals]))
    pooled = [np.hstack(parts) for parts in by_column.values()]
    verdicts = judge([residuals[np.argsort(times, kind="stable")] for times, residuals in pooled])
    return [
        warning(
            "correlated_residuals",
            f"The model misses '{name}' in the same way at the same times in many runs, so the typical values and the "
            "spreads may be biased. Check the equations: a compartment or a delay may be missing.",
        )
        for name, verdict in zip(by_column, verdicts, strict=True)
        if verdict.correlated
    ]
