"""Results as pandas frames. pandas is optional, and is loaded only here."""

from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

from tvpfit.export.estimates import curves_of
from tvpfit.export.spreadsheets import curve_parts
from tvpfit.spec.result import Answer, Band, Estimate, Result

if TYPE_CHECKING:
    from pandas import DataFrame

_NUMBERS = ["mean", "sd", "lower", "upper"]


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("a data frame needs pandas; install it with: pip install pandas") from error
    module: ModuleType = pandas
    return module


def curve_frame(result: Result) -> "DataFrame":
    """The table of `result.csv`, with its dates as dates."""
    pandas = _pandas()
    frames = [pandas.DataFrame(labels | columns) for labels, columns in curve_parts(result)]
    frame = pandas.concat(frames, ignore_index=True)
    for heading in {"date", "date_utc"} & set(frame.columns):
        frame[heading] = pandas.to_datetime(frame[heading], format="ISO8601", utc=heading == "date_utc")
    return frame


def _row(name: str, kind: str, estimate: Estimate | Answer, unit: str | None = None) -> dict[str, Any]:
    return {"name": name, "kind": kind, "unit": unit or ""} | {part: getattr(estimate, part) for part in _NUMBERS}


def _each(band: Band) -> Iterator[Estimate]:
    for mean, sd, lower, upper in zip(band.mean, band.sd, band.lower, band.upper, strict=True):
        yield Estimate(mean=mean, sd=sd, lower=lower, upper=upper)


def _rows(result: Result, shared: Result | None = None) -> Iterator[dict[str, Any]]:
    """Under the names of the history. A constant that a run has just as `shared` has it is not repeated."""
    time_unit = result.time_unit or result.units.get("t")
    for name, answer in result.summaries.items():
        yield _row(name, "probability" if answer.is_probability else "summary", answer) | {"never": answer.never}
    for name, estimate in result.constants.items():
        if shared is None or shared.constants.get(name) != estimate:
            yield _row(name, "constant", estimate, result.units.get(name))
    if population := result.population:
        for name, estimate in population.spread.items():
            unit = "log" if name in population.log_scale else result.units.get(name)
            yield _row(f"{name}.spread", "spread", estimate, unit)
    for name, estimate in result.initial.items():
        yield _row(f"{name}.initial", "initial", estimate, result.units.get(name))
    for name, curve in curves_of(result).items():
        if curve.probability_varies is not None:
            yield {"name": f"{name}.varies", "kind": "probability", "unit": "", "mean": curve.probability_varies}
        if curve.period:
            yield _row(f"{name}.period", "period", curve.period, time_unit)
        for number, estimate in enumerate(_each(curve.change_points) if curve.change_points else (), start=1):
            yield _row(f"{name}.change{number}", "change_point", estimate, time_unit)


def summary_frame(result: Result) -> "DataFrame":
    """A row for each single number. With runs, the index has the run first; that is empty for what is not a run's."""
    rows = [{"run": ""} | row for row in _rows(result)]
    for name in result.runs:
        rows += [{"run": name} | row for row in _rows(result.of_run(name), result)]
    # They are of the whole fit, and so are not repeated for each run.
    for each in result.diagnostics.suspects:
        rows.append(
            {
                "run": "",
                "name": f"{each.name}.suspect",
                "kind": "log_bayes_factor",
                "unit": "",
                "mean": each.log_bayes_factor,
            }
        )
    index = ["run", "name"] if result.runs else ["name"]
    frame = _pandas().DataFrame(rows, columns=[*index, *_NUMBERS, "never", "unit", "kind"])
    frame = frame.astype(dict.fromkeys([*_NUMBERS, "never"], float))
    return frame.fillna({"never": 0.0}).set_index(index)
