"""Starts, events, delays and textbook equations, against closed forms."""

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import between, noisy, normal

TIMES = np.arange(2.0, 49, 2)
DOSES = [0, 12, 24, 36]
DRUG = {"equations": {"a": "-k*a"}, "outputs": {"c": "a/V"}}


def level(times, doses=DOSES):
    """A row at the very time of a dose sees what was there before."""
    return sum(np.where(times > at, 100 * np.exp(-0.2 * (times - at)), 0) for at in doses) / 20


def dosing(**changes):
    return {
        "model": DRUG,
        "constants": {"k": normal(0.25, 0.1), "V": normal(25, 8), "dose": 100},
        "start": 0,
        "initial": {"a": 0},
        "events": [{"at": {"start": 0, "stop": 36, "step": 12}, "add": {"a": "dose"}}],
        "observations": {"t": TIMES, "c": noisy(level(TIMES), 0.02)},
        "noise": {"observation": {"c": 0.02}},
        "seed": 0,
    } | changes


def assert_near(estimate, truth, at_most):
    assert abs(estimate.mean - truth) < 3.5 * estimate.sd < at_most


@pytest.mark.parametrize("refine", [True, False])
def test_repeated_doses_from_a_start_before_the_first_row(refine):
    constants = {"k": normal(0.2, 0.02), "V": normal(21, 2), "dose": 100}
    result = tvpfit.estimate(dosing(constants=constants, filter={"refine": refine}))
    assert_near(result.constants["V"], 20, 1)
    assert_near(result.constants["k"], 0.2, 0.02)
    assert result.notes == []


def test_an_exact_start_at_a_later_row_is_noted():
    request = dosing(start=None, events=[], initial={"a": "dose"}, observations={"t": TIMES, "c": level(TIMES, [0])})
    result = tvpfit.estimate(request)
    assert result.constants["V"].mean == pytest.approx(20 * np.exp(0.4), rel=0.01)
    assert "t = 2. If they held earlier, as at 0, give 'start'" in result.notes[0]


def test_a_prediction_goes_on_with_the_events_or_with_its_own():
    later, events = np.arange(50.0, 70, 3), [{"at": [*DOSES, 60], "add": {"a": "dose"}}]
    scenarios = [{"grid": later.tolist()}, {"grid": later.tolist(), "events": [{"at": 55, "add": {"a": "dose"}}]}]
    same, other = tvpfit.estimate(dosing(events=events, predictions=scenarios)).predictions
    np.testing.assert_allclose(same.states["c"].mean, level(later, [*DOSES, 60]), rtol=0.05)
    np.testing.assert_allclose(other.states["c"].mean, level(later, [*DOSES, 55]), rtol=0.05)


def test_runs_inherit_the_start_and_have_events_of_their_own():
    once = {"observations": {"t": [3.0], "c": level(np.array([3.0]), [1])}, "events": [{"at": 1, "set": {"a": 100}}]}
    result = tvpfit.estimate(dosing(runs={"once": once}))
    assert_near(result.constants["V"], 20, 1)
    assert result.runs["once"].states["c"].mean[-1] == pytest.approx(5 * np.exp(-0.4), rel=0.02)


def test_a_simulation_has_the_start_and_the_events():
    spec = {key: dosing()[key] for key in ("model", "start", "initial", "events")}
    table = tvpfit.simulate(spec | {"constants": {"k": 0.2, "V": 20, "dose": 100}}, times=TIMES)
    np.testing.assert_allclose(table["c"], level(TIMES), rtol=1e-5)


def test_the_changes_of_one_event_see_the_states_before_it():
    spec = {"model": {"equations": {"x": "0", "y": "0"}}, "initial": {"x": 1, "y": 2}}
    events = [{"at": 1, "set": {"x": "y", "y": "x"}}, {"at": 1, "add": {"x": "10*y"}}]
    assert tvpfit.simulate(spec | {"events": events}, times=[0, 1, 2]) == {
        "t": [0, 1, 2],
        "x": [1, 1, 12],
        "y": [2, 2, 1],
    }


@pytest.mark.parametrize("between_rows", ["hold", "linear"])
def test_a_dead_time_is_estimated(between_rows):
    times = np.arange(0, 20, 0.25)
    since = (times - 1.6 - 5).clip(0)
    if between_rows == "hold":
        valve, response = 1.0 * (times >= 5), 1 - np.exp(-since)
    else:
        valve, response = (times - 5).clip(0), since - 1 + np.exp(-since)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "delay(u, lag) - x"}, "inputs": {"u": between_rows}},
            "constants": {"lag": between(0, 4)},
            "observations": {"t": times, "u": valve, "x": noisy(response, 0.01)},
            "seed": 0,
        }
    )
    assert_near(result.constants["lag"], 1.6, 0.05)


def test_a_start_at_rest_under_other_conditions():
    times = np.linspace(0, 8, 30)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "supply - d*x"}},
            "constants": {"supply": 1, "d": between(0.1, 2)},
            "steady": {"constants": {"supply": "4*supply"}},
            "observations": {"t": times, "x": noisy((1 + 3 * np.exp(-0.5 * times)) / 0.5, 0.05)},
            "seed": 0,
        }
    )
    assert_near(result.constants["d"], 0.5, 0.01)
    assert result.states["x"].mean[0] == pytest.approx(4 / result.constants["d"].mean, rel=1e-3)


def test_second_derivatives_and_definitions():
    model = {"definitions": {"pull": "-w2*x", "w2": "w^2"}, "equations": {"x''": "pull"}, "outputs": {"v": "x'"}}
    table = tvpfit.simulate({"model": model, "constants": {"w": 0.3}, "initial": {"x": 0, "x'": "w"}}, times=TIMES - 2)
    np.testing.assert_allclose(table["x"], np.sin(0.3 * (TIMES - 2)), atol=1e-5)
    np.testing.assert_allclose(table["v"], 0.3 * np.cos(0.3 * (TIMES - 2)), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": DRUG | {"definitions": {"p": "q", "q": "p"}}}, "is defined by itself"),
        ({"events": [{"at": 1, "add": {"aa": "dose"}}]}, "events.0.add.aa: 'aa' is not a state"),
        ({"events": [{"at": -1, "add": {"a": "dose"}}]}, "events.0.at: -1 is before the model starts"),
        ({"events": [{"at": 1}]}, "give 'add' or 'set'"),
        ({"start": 3}, "start: "),
        ({"initial": {"a": "s/d"}}, "initial.a: give a number, or an expression in constants; 's' is none"),
        ({"model": DRUG | {"equations": {"a": "-k*delay(a, 1)"}}}, "only an input can be delayed"),
        ({"varying": {"k": {"range": [0, 100]}}}, 'varying.k.range: give {"low"'),
    ],
)
def test_a_faulty_experiment_is_refused_with_the_remedy(changes, words):
    with pytest.raises(tvpfit.RequestError) as refused:
        tvpfit.estimate(dosing(**changes))
    assert words in str(refused.value)
