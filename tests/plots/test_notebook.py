"""What a notebook shows of a fit: its views, its tables, its bar, and figures in the user's own axes."""

import re
import subprocess
import sys
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import tvpfit
from tvpfit import plot
from tvpfit.export.spreadsheets import as_csv, curve_parts
from tvpfit.plots import figures_of, image
from tvpfit.spec.result import Answer, Suspect
from tvpfit.spec.warnings import warning

TIMES = np.linspace(0, 4, 20)
DECAY = {
    "model": {"equations": {"x": "-k*x"}, "units": {"k": "1/h"}},
    "constants": {"k": {"low": 0.1, "high": 2}},
    "noise": {"observation": {"x": 0.01}},
    "seed": 0,
}
ANSWERS = {
    "energy": Answer(mean=41.234, sd=0.52, lower=40.21, upper=42.26),
    "crossing": Answer(mean=7.0, sd=1.0, lower=5.0, upper=9.0, never=0.25),
    "boils": Answer(mean=None, sd=None, lower=None, upper=None, never=1),
    "positive": Answer(mean=0.82, sd=0.02, lower=0.78, upper=0.86, is_probability=True),
}


@pytest.fixture(scope="module")
def study():
    """Two runs on the calendar, which share a constant."""
    dates = pd.Timestamp("2024-05-01", tz="UTC") + pd.to_timedelta(TIMES, unit="h")
    runs = {f"from {x}": {"observations": {"t": dates, "x": x * np.exp(-0.5 * TIMES)}} for x in (1, 3)}
    return tvpfit.fit(DECAY | {"runs": runs, "time_unit": "hour", "summaries": {"area": "total(x)"}})


@pytest.fixture
def troubled(fit):
    diagnostics = fit.result.diagnostics.model_copy(update={"suspects": [Suspect(name="m", log_bayes_factor=71.2)]})
    warnings = [warning("large_residuals", "It fits badly.")]
    return fit.result.model_copy(update={"summaries": ANSWERS, "diagnostics": diagnostics, "warnings": warnings})


def words(html):
    return " ".join(" ".join(ElementTree.fromstring(html).itertext()).split())


def views(subject):
    return [" ".join(repr(subject).split()), " ".join(str(subject).split()), words(subject._repr_html_())]


def test_the_views_are_short_and_hold_the_estimates(fit):
    k = fit.result.constants["k"]
    for view in (*views(fit), *views(fit.result)):
        assert view.startswith("No warnings.")
        assert len(view) < 2_000
        assert f"k {k.mean:.3f} {k.sd:.3f} {k.lower:.3f} to {k.upper:.3f}" in view
        assert "Probability that it varies: over 99 %" in view


def test_the_warnings_come_first_and_the_answers_follow(troubled):
    for view in views(troubled):
        assert re.match(r"Warning \(.*?\): It fits badly\.", view)
        assert "'m' (log Bayes factor 71)" in view
        assert "energy 41.23 0.52 40.21 to 42.26" in view
        assert "5.0 to 9.0; never in 25 % of draws boils never positive 82 %" in view


def test_the_views_of_a_large_job_stay_short_and_lose_no_kind_of_warning(study):
    runs = {f"well {number}": study.result.runs["from 1"] for number in range(384)}
    warnings = [*(warning("outliers", f"In {name}.") for name in runs), warning("clipped", "It is clipped.")]
    for view in views(study.result.model_copy(update={"runs": runs, "warnings": warnings, "solutions": []})):
        assert len(view) < 2_500
        assert "Warning (the readings run into a limit): It is clipped." in view
        assert "373 more in .warnings" in view
        assert "372 more in .summary()" in view


def test_users_text_stays_text(fit):
    text = "<script>alert(1)</script>\x1b[2J\ud800"
    result = fit.result.model_copy(update={"label": text, "units": {"k": text}, "summaries": {text: ANSWERS["energy"]}})
    assert "<script>" not in result._repr_html_()
    for view in views(result):
        assert view.count("<script>alert(1)</script>") == 3
        assert view.isprintable()


def test_the_frame_is_the_table_of_the_csv(fit, study):
    for each, dates in ((fit, []), (study, ["date_utc"])):
        expected = pd.read_csv(BytesIO(as_csv(curve_parts(each.result))))
        frame = each.to_frame()
        assert list(frame.columns) == list(expected.columns)
        pd.testing.assert_frame_equal(frame.drop(columns=dates), expected.drop(columns=dates))
    assert study.to_frame()["date_utc"].iloc[-1] == pd.Timestamp("2024-05-01 04:00", tz="UTC")


def test_the_summary_has_every_single_number(troubled):
    table = troubled.summary()
    others = {"k", "b", "p.initial", "v.initial", "force.varies", "force.period", "m.suspect"}
    assert set(table.index) == {*ANSWERS, *others}
    assert dict(table.loc["k", "mean":"upper"]) == troubled.constants["k"].model_dump()
    assert list(table.loc["crossing", "mean":"never"]) == [7, 1, 5, 9, 0.25]
    assert table.loc["boils", "mean":"upper"].isna().all()
    assert list(table.loc[["positive", "m.suspect"], "mean"]) == [0.82, 71.2]
    assert table.loc["force.varies", "mean"] == troubled.varying["force"].probability_varies


def test_the_summary_of_runs_has_what_they_share_once(study):
    table = study.summary()
    assert list(table.xs("k", level="name").index) == [""]
    assert table.loc[("", "k"), "unit"] == "1/h"
    areas = table.xs("area", level="name")["mean"]
    assert dict(areas) == pytest.approx({f"from {x}": 2 * x * (1 - np.exp(-2)) for x in (1, 3)}, rel=0.01)


def test_only_the_tables_need_pandas(fit):
    script = """import sys; sys.modules["pandas"] = None
import tvpfit
result = tvpfit.Result.model_validate_json(sys.stdin.read())
repr(result), result._repr_html_()
result.summary()"""
    done = subprocess.run(
        [sys.executable, "-c", script], input=fit.result.model_dump_json().encode(), capture_output=True
    )
    assert done.stderr.strip().endswith(b"install it with: pip install pandas")


def test_a_bar_fills_and_changes_no_number(capsys):
    request = DECAY | {"observations": {"t": TIMES, "x": np.exp(-0.5 * TIMES)}}
    plain = tvpfit.estimate(request, progress=False)
    assert capsys.readouterr() == ("", "")
    assert tvpfit.estimate(request, progress=True).constants == plain.constants
    printed = capsys.readouterr()
    shares = [int(share) for share in re.findall(r"(\d+) %", printed.err)]
    assert (shares[0], shares[-1], printed.err[-1], printed.out) == (0, 100, "\n", "")
    assert shares == sorted(shares)


def test_a_curve_is_drawn_into_the_users_axes_and_nowhere_else(fit):
    figure = Figure()
    ours, other = figure.subplots(2)
    ours.plot([0, 1], [0, 1], label="Mine")
    assert plot(fit, ax=ours) is figure
    assert ours.lines[1].get_xydata().T.tolist() == [fit.result.grid, fit.result.varying["force"].mean]
    assert [text.get_text() for text in ours.get_legend().get_texts()][:2] == ["Mine", "Estimate"]
    assert (figure.axes, figure.legends, other.has_data()) == ([ours, other], [], False)


def test_panels_take_a_list_of_axes_or_are_picked_by_name(fit):
    panels = Figure().subplots(3, sharex=True)
    plot(fit, "states", ax=panels[1:])
    plot(fit, "states", only="v", ax=panels[0])
    assert [axes.get_ylabel() for axes in panels] == ["v", "p", "v"]


def test_axes_may_be_logarithmic_and_have_dates_already(study):
    axes = Figure().subplots(subplot_kw={"yscale": "log"})
    for run in study.result.runs:
        plot(study, "states", run=run, ax=axes)
    assert isinstance(axes.yaxis.get_major_locator(), LogLocator)
    assert axes.get_xlabel() == "Date (UTC)"
    assert axes.get_ylim()[1] > 3


def test_every_figure_fits_into_the_place_of_one_axes(fit, study):
    for subject, name in [*((fit, name) for name in figures_of(fit.result)), (study, "runs")]:
        figure = Figure()
        ours, other = figure.subplots(1, 2)
        plot(subject, name, ax=ours)
        assert ours.has_data()
        assert all(axes.get_position().x1 < 0.5 for axes in figure.axes if axes is not other)
    assert image(figure, "png").startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ax": Figure().subplots(3)}, "2 panels, and 'ax' has 3"),
        ({"ax": Figure().add_axes((0, 0, 1, 1))}, "2 panels"),
        ({"ax": Figure()}, "'ax' is a matplotlib Axes"),
        ({"only": "pp"}, "Did you mean 'p'"),
    ],
)
def test_axes_and_names_that_do_not_fit_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        plot(fit, "states", **options)
