"""The figures hold the result's own numbers."""

import subprocess
import sys
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.dates import num2date

import tvpfit
from tests.support.populations import lines, wells
from tvpfit import plot
from tvpfit.plots import FIGURES, OVER_TIME, figures_of, image
from tvpfit.plots.canvas import MOST_POINTS
from tvpfit.plots.many import Cell, plate


def panel(figure, name):
    (axes,) = [axes for axes in figure.axes if axes.get_ylabel() == name]
    return axes


def texts(figure):
    return {node.text for node in ElementTree.fromstring(image(figure, "svg")).iterfind(".//{*}text")}


def with_curve(result, name, grid, values):
    band = {part: list(values + shift) for part, shift in (("mean", 0), ("lower", -1), ("upper", 1))}
    curve = result.varying["force"].model_copy(update=band)
    return result.model_copy(update={"grid": list(grid), "varying": {name: curve}})


def test_the_curve_is_drawn_with_its_band(fit):
    curve, figure = fit.result.varying["force"], plot(fit)
    axes = panel(figure, "force")
    assert axes.lines[0].get_xydata().T.tolist() == [fit.result.grid, curve.mean]
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {*curve.lower, *curve.upper}
    assert {"force", "Time", "Estimate", "95 % band", "Past the data"} <= texts(figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_data_lie_over_the_states_and_beside_their_residuals(fit):
    data = fit.history.residuals["v"]
    line, points = panel(plot(fit, "states"), "v").lines
    assert (list(line.get_ydata()), list(points.get_ydata())) == (fit.result.states["v"].mean, data.observed)
    assert list(panel(plot(fit, "residuals"), "v").lines[-1].get_ydata()) == data.standardised


def test_the_history_shows_the_period_with_its_histograms(fit):
    axes = plot(fit, "history").axes
    history, histogram = axes[next(i for i, each in enumerate(axes) if each.get_ylabel() == "force.period") :][:2]
    assert list(history.lines[0].get_ydata()) == fit.history.mean["force.period"]
    sample = np.array(fit.ensemble.members)[:, fit.ensemble.names.index("force.period")]
    assert histogram.patches[0].get_data().edges[[0, -1]] == pytest.approx([sample.min(), sample.max()])


def test_candidates_stand_by_their_evidence(fit):
    evidence = sorted((candidate.log_evidence for candidate in fit.result.diagnostics.candidates), reverse=True)
    drawn = [line.get_xdata()[0] for line in plot(fit, "candidates").axes[0].lines]
    assert len(drawn) > 1
    assert drawn == pytest.approx([evidence[0] - each for each in evidence][: len(drawn)])


def test_each_prediction_has_its_panels(fit):
    starts = [axes.lines[0].get_ydata()[0] for axes in plot(fit, "predictions").axes if axes.get_ylabel() == "p"]
    assert starts == pytest.approx([1, 2, 3])


def test_a_long_curve_is_thinned_but_keeps_its_peaks(fit):
    values = np.zeros(100_001)
    values[[12_345, 77_777]] = 9, -9
    line = plot(with_curve(fit.result, "force", np.arange(len(values)), values)).axes[0].lines[0]
    assert len(line.get_xdata()) <= MOST_POINTS + 2
    assert {(12_345, 9), (77_777, -9), (100_000, 0)} <= set(map(tuple, line.get_xydata()))


def test_a_name_is_not_mathtext(fit):
    assert r"$\frac{<θ$" in texts(plot(with_curve(fit.result, r"$\frac{<θ$", [0, 1], np.zeros(2))))


@pytest.mark.parametrize("sign", ["\x00", "\x1b", "\uffff"], ids=ascii)
def test_a_control_character_leaves_an_svg_well_formed(fit, sign):
    odd = f"a{sign}b"
    result = fit.result.model_copy(update={"units": dict.fromkeys(("t", "force", "k", "b"), odd)})
    drawn = texts(plot(result, overlay=("force", odd, [0, 1], [0, 1])))
    assert {"(a b)", "Time (a b)", "Recorded: a b"} <= drawn
    assert "k (a b)" in texts(plot(result, "pairs", ensemble=fit.ensemble))
    assert "a b" in texts(plate([Cell.of(odd, result)], 1))


def test_dates_are_on_the_calendar_while_it_lasts(fit):
    dated = fit.result.model_copy(update={"epoch": "2024-01-01T00:00:00", "time_unit": "week"})
    assert num2date(plot(dated).axes[0].lines[0].get_xdata()[4]) == datetime(2024, 1, 8, tzinfo=UTC)
    assert "Time (weeks)" in texts(plot(with_curve(dated, "force", [0, 1e9], np.zeros(2))))


def test_what_cannot_be_drawn_says_what_can(fit):
    assert figures_of(fit.result) == [name for name in FIGURES if name not in ("runs", "population")]
    with pytest.raises(ValueError, match="Did you mean 'curves'"):
        plot(fit, "curve")
    with pytest.raises(ValueError, match="pass history="):
        plot(fit.result, "residuals")


def test_drawing_needs_neither_numba_nor_pyplot():
    script = "import sys, tvpfit.plots.checks, tvpfit.plots.curves; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "matplotlib.figure" in loaded
    assert not {"numba", "matplotlib.pyplot"} & set(loaded)


def test_a_stretch_shows_only_its_own_points_and_a_logged_column_lies_over_its_curve(fit):
    line, points = (axes := panel(plot(fit, "states", span=(10.1, 20)), "v")).lines
    assert (axes.get_xlim(), line.get_xdata()[[0, -1]].tolist()) == ((10.1, 20), [10, 20])
    assert list(points.get_xdata()) == [t for t in fit.history.residuals["v"].t if 10.1 <= t <= 20]
    logged = panel(plot(fit, overlay=("force", "$meter", [30, 5, 15], [3, 1, 2]), span=(10, 40)), "force").lines[1]
    assert logged.get_xydata().tolist() == [[15, 2], [30, 3]]
    for name in OVER_TIME:
        assert "Time" in texts(plot(fit, name, span=(1e6, 2e6)))
    with pytest.raises(ValueError, match="in that order"):
        plot(fit, span=(2, 1))


def test_the_history_leaves_out_coefficients_that_tell_nothing(fit):
    labels = {axes.get_ylabel() for axes in plot(fit, "history").axes}
    assert labels == {"", "force.period", "k", "b", "p.initial", "v.initial"}


def test_wells_lie_as_on_their_plate_and_share_one_scale(fit):
    wells = {"B2": 0, "B03": 10, "D2": 5}
    cells = [Cell.of(name, with_curve(fit.result, "force", [0, 1], np.full(2, level))) for name, level in wells.items()]
    axes = plate(cells, 3).axes[0]
    corners = np.array([(0, -1), (1, -1), (0, -2)])
    starts = np.array([line[0] for line in axes.collections[-1].get_segments()]) - corners
    assert starts[:, 0].tolist() == [0, 0, 0]
    assert 0 < starts[0, 1] < starts[1, 1] < 1
    assert starts[2, 1] == pytest.approx(starts[:2, 1].mean())


def test_a_blank_well_does_not_set_the_scale_of_a_plate():
    def cell(title, top, width):
        times = np.linspace(0, 1, 20)
        mean = top * np.sin(np.pi * times)
        return Cell(title, "rate", True, np.array([times, mean, mean - width, mean + width]), np.empty((2, 0)))

    wells = [cell("A1", 0.5, 0.01), cell("A2", 1, 0.01), cell("A3", 0, 0.01)]
    blanks = [cell("B1", 4, 9), cell("B2", -30, 1)]
    alone, with_blanks = (plate(cells, len(cells)).get_supxlabel() for cells in (wells, wells + blanks))
    assert with_blanks.splitlines() == [alone, "Except for the 2 in grey: each is far off that scale, and has its own."]


@pytest.mark.parametrize("count", [4, 10])
def test_a_population_shows_each_run_against_the_typical_one(count):
    request, _ = lines(count)
    result = tvpfit.estimate(request)
    assert figures_of(result)[:2] == ["population", "runs"]
    for axes, name in zip(plot(result, "population").axes, "ab", strict=True):
        typical, own = axes.get_lines()
        assert typical.get_ydata()[0] == result.constants[name].mean
        assert list(own.get_ydata()) == sorted(run.constants[name].mean for run in result.runs.values())
    assert "ypical" in " ".join(texts(plot(result, "runs")))
    assert "b: sd between runs" in repr(result)
    assert result.summary().loc[("", "b.spread"), "mean"] == pytest.approx(0.25)


def test_a_common_curve_is_drawn_and_listed_with_the_runs_own():
    request, _ = wells(3, {"period": 4 * np.pi, "terms": 1})
    result = tvpfit.estimate(request)
    (axes,) = plot(result, "population").axes
    assert list(axes.get_lines()[0].get_ydata()) == result.population.varying["rate"].mean
    assert len(axes.collections[0].get_segments()) == 3
    frame = result.to_frame()
    assert list(frame[frame.run == ""].rate_mean) == result.population.varying["rate"].mean
