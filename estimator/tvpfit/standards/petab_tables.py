"""The files of a PEtab problem, version 1."""

import csv
import math
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.standards.mathml import unsupported
from tvpfit.standards.sbml import read_file


class Row(NamedTuple):
    cells: dict[str, str]
    place: str

    def get(self, column: str) -> str:
        """Empty where the cell is, or says NaN."""
        cell = (self.cells.get(column) or "").strip()
        return "" if cell.casefold() == "nan" else cell

    def fault(self, problem: str) -> RequestError:
        return refusal(("file",), f"{self.place}: {problem}")

    def text(self, column: str) -> str:
        if not (cell := self.get(column)):
            raise self.fault(f"'{column}' is missing; give it.")
        return cell

    def number(self, column: str) -> float:
        try:
            if math.isfinite(value := float(self.text(column))):
                return value
        except ValueError:
            pass
        raise self.fault(f"'{column}' is '{shorten(self.get(column))}'; give a finite number.")


class Tables(NamedTuple):
    sbml: bytes
    parameters: list[Row]
    conditions: list[Row]
    observables: list[Row]
    measurements: list[Row]


def _paths(folder: Path, keys: Any, key: str) -> list[Path]:
    names = keys.get(key) if isinstance(keys, dict) else None
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise refusal(("file",), f"this is no PEtab problem; give its '{key}'.")
    return [folder / name for name in names]


def _rows(paths: list[Path]) -> list[Row]:
    rows = []
    for path in paths:
        reader = csv.DictReader(read_file(path).decode("utf-8-sig", "replace").splitlines(), delimiter="\t")
        for cells in reader:
            cells = {key.strip(): cell for key, cell in cells.items() if key}
            rows += [Row(cells, f"{shorten(path.name)}, line {reader.line_num}")] * any(cells.values())
    return rows


def read_tables(path: Path) -> Tables:
    try:
        keys = yaml.safe_load(read_file(path))
    except yaml.YAMLError:
        keys = None
    if not isinstance(keys, dict):
        raise refusal(("file",), "this is no PEtab problem; give its YAML file.")
    if str(keys.get("format_version")).split(".")[0] != "1":
        raise unsupported(
            f"the problem has the format_version {shorten(str(keys.get('format_version')))}", "Give version 1."
        )
    problems = keys.get("problems")
    folder = path.parent
    if (
        not isinstance(problems, list)
        or len(problems) != 1
        or len(models := _paths(folder, problems[0], "sbml_files")) > 1
    ):
        raise unsupported("the file has several problems or models, or none", "Give one.")
    tables = (
        _rows(_paths(folder, problems[0], f"{kind}_files")) for kind in ("condition", "observable", "measurement")
    )
    return Tables(read_file(models[0]), _rows(_paths(folder, keys, "parameter_file")), *tables)
