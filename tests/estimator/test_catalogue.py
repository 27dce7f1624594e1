import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import error, spring, two_tones
from tvpfit.model.catalogue import catalogue
from tvpfit.model.indices import stem_of
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate

SPRING = {
    "model": "mass_spring",
    "constants": {"m": 10, "k": 5, "b": 3},
    "varying": {"force": "2*sin(t) - 0.5*cos(2*t/3)"},
    "initial": {"p": 2, "v": 0},
}


@pytest.mark.parametrize("name", catalogue())
def test_each_entry_recovers_its_curve_from_its_own_data_and_from_new(name):
    entry = catalogue()[name]
    constants = entry.request["constants"] | entry.constants
    spec = {"model": name, "constants": constants, "varying": entry.truth, "initial": entry.start}
    spec |= {key: entry.request[key] for key in ("start", "events") if key in entry.request}
    fresh = tvpfit.simulate(spec | {"noise": entry.noise}, times=entry.request["observations"]["t"], seed=7)
    for observations in (entry.request["observations"], fresh):
        result = tvpfit.estimate(entry.request | {"observations": observations, "seed": 0})
        assert result.warnings == []
        for curve, formula in entry.truth.items():
            assert error(result, curve, lambda t, formula=formula: evaluate(parse(formula), {"t": t})) < 0.15
        assert list(result.summaries) == list(entry.summaries)
        assert all(answer.never == 0 for answer in result.summaries.values())
        for constant, value in entry.constants.items():
            assert abs(result.constants[constant].mean - value) < 3 * result.constants[constant].sd
    assert set(entry.units) == {
        "t",
        *map(stem_of, entry.model.equations),
        *entry.model.outputs,
        *constants,
        *entry.truth,
    }


def test_a_simulation_agrees_with_scipy_and_has_the_noise_asked_for():
    times = np.linspace(0, 60, 2001)
    clean = tvpfit.simulate(SPRING, times=times)
    np.testing.assert_allclose([clean["p"], clean["v"]], spring(two_tones, times=times), atol=1e-6)
    table = tvpfit.simulate(SPRING | {"noise": {"observation": {"v": 0.2}}}, times=times, seed=0)
    assert list(table) == ["t", "v"]
    assert np.std(np.subtract(table["v"], clean["v"])) == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": {"p": 2}}, "initial.v"),
        ({"varying": {"force": "k*t"}}, "in t alone"),
        ({"noise": {"observation": {"p": "auto"}}}, "give a number"),
    ],
)
def test_a_simulation_refuses_what_it_cannot_run(changes, words):
    with pytest.raises(tvpfit.RequestError, match=words):
        tvpfit.simulate(SPRING | changes, times=[0, 1])
