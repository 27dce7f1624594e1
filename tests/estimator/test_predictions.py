import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import (
    TIMES,
    codes,
    coverage,
    noisy,
    normal,
    single_pass,
    solved,
    spring,
    spring_request,
    two_tones,
)
from tvpfit.pipeline import predict
from tvpfit.spec.request import parse_request

LATER = np.linspace(0, 90, 181)
both_methods = pytest.mark.parametrize("base", [spring_request(), single_pass(400)], ids=["refined", "filter"])


def assert_follows(states, truth):
    for name, expected in zip("pv", truth, strict=True):
        assert np.std(states[name].mean - expected) < 0.12 * expected.std()
        assert coverage(states[name], expected) > 0.8


@both_methods
def test_a_prediction_from_another_start_follows_the_true_system(base):
    prediction = tvpfit.estimate(
        base | {"predictions": [{"grid": list(TIMES), "initial": {"p": 1, "v": -1}}]}
    ).predictions[0]
    assert_follows(prediction.states, spring(two_tones, (1, -1)))
    assert (prediction.states["p"].mean[0], prediction.states["p"].sd[0]) == (1, 0)


@both_methods
@pytest.mark.parametrize("first", [0, 50, 120, 150])
def test_without_initial_it_goes_on_from_the_estimated_state(base, first):
    prediction = tvpfit.estimate(base | {"predictions": [{"grid": list(LATER[first:])}]}).predictions[0]
    assert_follows(prediction.states, spring(two_tones, times=LATER)[:, first:])


@both_methods
def test_a_grid_may_reach_past_the_data_and_come_in_any_order(base):
    result = tvpfit.estimate(base | {"grid": list(LATER[:40:-1])})
    assert result.grid[0] == 90
    assert_follows(result.states, spring(two_tones, times=LATER)[:, :40:-1])


def test_changed_constants_and_some_initial_states():
    scenario = {"grid": list(LATER[130:]), "constants": {"m": 4}, "initial": {"p": normal(3, 0.01)}}
    base = spring_request(constants={"m": normal(10, 1), "k": 5, "b": 3})
    start = [3, spring(two_tones, times=LATER)[1, 130]]
    truth = solved(lambda t, x: [x[1], (two_tones(t) - 3 * x[1] - 5 * x[0]) / 4], start, LATER[130:])
    assert_follows(tvpfit.estimate(base | {"predictions": [scenario]}).predictions[0].states, truth)


@pytest.mark.parametrize(
    "base",
    [
        single_pass(form="derivative"),
        *(spring_request(spec=spec) for spec in ({}, {"basis": "spline"}, {"basis": "steps", "terms": 2})),
    ],
)
def test_a_stored_posterior_predicts_as_the_fit_itself_does(base):
    asked = base | {"predictions": [{"grid": [10, 20]}, {"grid": [61, 70], "constants": {"b": 1}}]}
    stored, direct = tvpfit.fit(base), tvpfit.estimate(asked)
    later = predict(parse_request(asked), stored.checkpoint, stored.result)
    for found, expected in zip(later.predictions, direct.predictions, strict=True):
        np.testing.assert_allclose(found.states["p"].mean, expected.states["p"].mean, atol=0.01)
        np.testing.assert_allclose(found.varying["force"].upper, expected.varying["force"].upper, atol=1e-9)
    assert later.warnings == direct.warnings


def test_a_forecast_that_blows_up_says_so_and_holds_no_nan():
    times = np.linspace(0, 1, 11)
    request = {"model": {"equations": {"x": "a*x**2"}}, "constants": {"a": normal(0.5, 0.1)}, "initial": {"x": 1}}
    request |= {"observations": {"t": times, "x": noisy(1 / (1 - times / 2), 0.01)}, "grid": [0, 1.5, 3], "seed": 0}
    result = tvpfit.estimate(request)
    assert codes(result) == {"members_lost"}
    assert result.states["x"].mean[1:] == pytest.approx([4, 4], rel=0.05)
