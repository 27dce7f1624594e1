"""A result in one row, so that many can stand in one table."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

from tvpfit.spec.result import Estimate, Result

Row = dict[str, Any]
_MOST_AT_A_GLANCE = 5


def _parts(name: str, estimate: Estimate) -> Row:
    return {f"{name}_{part}": value for part, value in estimate}


def _row(result: Result) -> Row:
    row: Row = {"warnings": " ".join(dict.fromkeys(each.reason or each.code for each in result.warnings))}
    for name, curve in result.varying.items():
        peak = curve.mean.index(max(curve.mean))
        row |= {f"{name}.min": min(curve.mean), f"{name}.average": fmean(curve.mean)}
        row |= {f"{name}.max": curve.mean[peak], f"{name}.sd_at_max": curve.sd[peak]}
        row[f"{name}.time_of_max"] = result.grid[peak]
        row |= _parts(f"{name}.period", curve.period) if curve.period else {}
    for name, estimate in result.constants.items():
        row |= _parts(name, estimate)
    for name, estimate in result.initial.items():
        row |= _parts(f"{name}.initial", estimate)
    return row | {f"{name}.misfit": fit.misfit for name, fit in result.diagnostics.residuals.items()}


def summary_rows(result: Result) -> list[Row]:
    """Its own row, and one for each further run."""
    own = _row(result) | {"log_evidence": result.diagnostics.log_evidence}
    return [own, *({"run": name} | _row(result.of_run(name)) for name in result.runs)]


def main_headings(table: Iterable[str]) -> list[str]:
    """Those of the estimates that a glance has room for."""
    main = [name for name in table if name.endswith(("_mean", ".max", ".time_of_max")) and ".initial" not in name]
    return main[:_MOST_AT_A_GLANCE]


def as_table(rows: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Heading → cells, with None where a row has no such heading."""
    rows = list(rows)
    return {heading: [row.get(heading) for row in rows] for heading in {name: None for row in rows for name in row}}
