"""The tutorial's commands run, and what it says of their results is so."""

import re

import numpy as np
import pytest

from tests.support.tutorial import ROOT, TEXT, follow, true_power
from tvpfit import Result


@pytest.mark.slow
def test_the_tutorial_holds(tmp_path):
    printed = " ".join(follow(tmp_path).split())
    first, second, rig, third = (
        Result.model_validate_json((tmp_path / "tutorial" / name / "result.json").read_bytes())
        for name in ("first", "second", "rig", "third")
    )

    def in_band(result):
        truth, power = true_power(result.grid), result.varying["power"]
        return np.mean((power.lower <= truth) & (truth <= power.upper))

    quotations = re.findall(r"^```console\n(.*?)^```", TEXT, re.MULTILINE | re.DOTALL)
    assert len(quotations) == 3
    for quotation in quotations:
        assert " ".join(quotation.split()) in printed
    assert [each.reason for each in rig.warnings] == ["large_residuals"] * 2
    assert [[each.reason for each in result.warnings] for result in (first, second, third)] == [
        ["clipped", "uneven_noise"],
        [],
        [],
    ]
    assert in_band(first) < in_band(second) < 0.6 < 0.95 < in_band(third)
    for name, told in {"capacity": 20.0, "loss": 0.263}.items():
        assert rig.constants[name].mean == pytest.approx(told, rel=0.005)
        assert rig.constants[name].mean == pytest.approx(rig.calibration.constants[name].value, rel=0.002)
    capacity = rig.calibration.constants["capacity"]
    assert (capacity.scale, capacity.sd) == ("log", pytest.approx(0.027, abs=0.002))
    assert (third.varying["power"].basis, third.varying["power"].terms) == ("steps", 2)
    # 8 W for over five time constants bring the block close to 30 + 8/0.263 °C.
    assert max(third.predictions[0].states["T"].mean) == pytest.approx(60, abs=0.7)
    assert "The model was fitted to 151 readings of T" in (tmp_path / "tutorial/first/report.html").read_text()


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_every_link_in_the_manual_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
