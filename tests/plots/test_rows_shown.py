"""A row of states is one thing in figures, tables and typeset equations."""

from xml.etree import ElementTree

import numpy as np
import pytest

import tvpfit
from tvpfit.export.spreadsheets import as_csv, curve_parts
from tvpfit.export.typeset import typeset
from tvpfit.model.catalogue import catalogue

CHAIN = {
    "model": {
        "equations": {"x[i = 2..30]": "x[i-1] - x[i]", "x[1]": "-k*x[1]", "w": "1"},
        "units": {"x": "mg"},
    },
    "initial": {"x": 0, "x[1]": 1, "w": 0},
}


@pytest.fixture(scope="module")
def chain():
    noise = {"observation": {"x[2]": 0.01}}
    rows = tvpfit.simulate(CHAIN | {"constants": {"k": 0.5}, "noise": noise}, times=np.arange(20), seed=0)
    asked = {"constants": {"k": {"mean": 0.4, "sd": 0.2}}, "predictions": [{"grid": [19, 25, 30]}]}
    return tvpfit.fit(CHAIN | asked | {"observations": rows, "seed": 0})


def labels(figure):
    return [axes.get_ylabel() for axes in figure.axes]


def test_a_row_has_one_panel_and_a_measured_state_its_own_too(chain):
    figure = tvpfit.plot(chain, "states")
    assert labels(figure) == ["x[2]\n(mg)", "x\n(mg)", "w"]
    lines = figure.axes[1].lines
    np.testing.assert_array_equal(lines[0].get_ydata(), chain.result.states["x[1]"].mean)
    np.testing.assert_array_equal(lines[-1].get_ydata(), chain.result.states["x[30]"].mean)
    assert figure.axes[1].get_legend().get_title().get_text() == "20 of 30 are drawn"
    assert labels(tvpfit.plot(chain, "predictions")) == ["x\n(mg)", "w"]
    assert labels(tvpfit.plot(chain, "states", only="x")) == ["x[2]\n(mg)", "x\n(mg)"]
    assert labels(tvpfit.plot(chain, "states", only="x[7]")) == ["x[7]\n(mg)"]


def test_the_means_of_a_row_are_one_block_of_columns(chain):
    headings = as_csv(curve_parts(chain.result)).decode().splitlines()[0].split(",")
    assert headings[:32] == ["t", *(f"x[{i}]_mean" for i in range(1, 31)), "x[1]_sd"]


def test_a_row_is_typeset_as_one_equation():
    lines = ["".join(ElementTree.fromstring(line).itertext()) for line in typeset(catalogue()["age_groups"].model)]
    assert lines[1:4] == ["dSadt=−newa,a=1,…,8", "dIadt=newa−γ⋅Ia,a=1,…,8", "dCdt=∑a=18newa"]
