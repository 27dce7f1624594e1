"""The manual's example of a population runs as it is written, and finds what it says."""

import re

import pytest

from tests.support.tutorial import ROOT, follow
from tvpfit import Result

PAGE = (ROOT / "docs" / "populations.md").read_text(encoding="utf-8")


def test_the_study_gives_the_quoted_table_and_holds_the_truth(tmp_path):
    printed = follow(tmp_path, PAGE)
    (table,) = re.findall(r"^```console\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    for quoted in table.splitlines()[1:]:
        (line,) = [each for each in printed.splitlines() if each.startswith(quoted.split("  ")[0])]
        numbers, quoted_numbers = ([float(each) for each in re.findall(r"\d+\.\d+", text)] for text in (line, quoted))
        assert numbers == pytest.approx(quoted_numbers, rel=0.1)

    result = Result.model_validate_json((tmp_path / "study/result.json").read_text(encoding="utf-8"))
    for name, (typical, spread) in {"CL": (3, 0.25), "V": (30, 0.15), "ka": (1.2, 0.4)}.items():
        assert result.constants[name].lower < typical < result.constants[name].upper
        assert result.population.spread[name].lower < spread < result.population.spread[name].upper
    assert result.warnings == []
    assert (tmp_path / "study/population.png").exists()
