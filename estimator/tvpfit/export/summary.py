"""A result in one row, so that many can stand in one table."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

from tvpfit.export.answers import in_one_cell
from tvpfit.spec.result import Answer, Estimate, Result
from tvpfit.spec.warnings import title_of

Row = dict[str, Any]
_MOST_AT_A_GLANCE = 5
# No name of a model has a colon, so a summary cannot take the heading of another column.
_SUMMARY = "summary:"


def _parts(name: str, estimate: Estimate) -> Row:
    return {f"{name}_{part}": value for part, value in estimate}


def reasons_of(result: Result) -> str:
    return " ".join(dict.fromkeys(each.reason or each.code for each in result.warnings))


def warnings_in_words(reasons: str | None) -> str:
    """Of a cell of the column `warnings`, which is for programs."""
    return " ".join(f"{title_of(reason)}." for reason in (reasons or "").split())


def _row(result: Result) -> Row:
    row: Row = {"warnings": reasons_of(result)}
    for name, answer in result.summaries.items():
        row |= {f"{_SUMMARY}{name}_{part}": value for part, value in answer}
        # A table holds numbers and text only.
        row[f"{_SUMMARY}{name}_is_probability"] = float(answer.is_probability)
    for name, curve in result.varying.items():
        peak = curve.mean.index(max(curve.mean))
        row |= {f"{name}.min": min(curve.mean), f"{name}.average": fmean(curve.mean)}
        row |= {f"{name}.max": curve.mean[peak], f"{name}.sd_at_max": curve.sd[peak]}
        row[f"{name}.time_of_max"] = result.grid[peak]
        if curve.probability_varies is not None:
            row[f"{name}.probability_varies"] = curve.probability_varies
        row |= _parts(f"{name}.period", curve.period) if curve.period else {}
    for name, estimate in result.constants.items():
        row |= _parts(name, estimate)
    if result.population:
        for name, estimate in result.population.spread.items():
            row |= _parts(f"{name}.spread", estimate)
    for name, estimate in result.initial.items():
        row |= _parts(f"{name}.initial", estimate)
    return row | {f"{name}.misfit": fit.misfit for name, fit in result.diagnostics.residuals.items()}


def summary_rows(result: Result) -> list[Row]:
    """Its own row, and one for each further run."""
    own = _row(result) | {"log_evidence": result.diagnostics.log_evidence}
    return [own, *({"run": name} | _row(result.of_run(name)) for name in result.runs)]


def _estimates(table: Mapping[str, list[Any]], name: str) -> list[str]:
    columns = {part: table[f"{name}_{part}"] for part in Answer.model_fields if f"{name}_{part}" in table}
    cells = []
    for row in zip(*columns.values(), strict=True):
        if all(cell is None for cell in row):
            cells.append("")
        else:
            cells.append(in_one_cell(Answer.model_validate(dict(zip(columns, row, strict=True)))))
    return cells


def at_a_glance(table: Mapping[str, list[Any]]) -> list[tuple[str, list[str]]]:
    """Headings and cells in words: all summaries, and as far as there is room the constants, each with its interval."""
    names = [heading.removesuffix("_mean") for heading in table if heading.endswith("_mean")]
    summaries = [(name.removeprefix(_SUMMARY), _estimates(table, name)) for name in names if name.startswith(_SUMMARY)]
    others = [
        (name.replace(".", ": "), _estimates(table, name))
        for name in names
        if not name.startswith(_SUMMARY) and not name.endswith(".initial")
    ]
    if not summaries:
        # These are of the mean curve, and have no interval.
        others += [
            (heading.replace("_", " ").replace(".", ": "), ["" if cell is None else f"{cell:.4g}" for cell in cells])
            for heading, cells in table.items()
            if heading.endswith((".max", ".time_of_max"))
        ]
    return summaries + others[: max(_MOST_AT_A_GLANCE - len(summaries), 0)]


def as_table(rows: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Heading → cells, with None where a row has no such heading."""
    rows = list(rows)
    return {heading: [row.get(heading) for row in rows] for heading in {name: None for row in rows for name in row}}
