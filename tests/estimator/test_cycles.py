"""A start in the cycle of repeated events, against closed forms."""

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import between, noisy

TIMES = np.array([0, 0.5, 1, 2, 4, 6, 8, 11.9, 13, 16, 20, 23.9])
TWICE_A_DAY = {"steady": {"every": 12}, "events": [{"at": [0, 12], "add": {"A": 100}}]}


def accumulated(rate, times, every=12):
    """The sum of a unit dose at each multiple of `every`. A row at the time of a dose sees what was there before."""
    since_dose = every - (-times) % every
    return np.exp(-rate * since_dose) / -np.expm1(-rate * every)


def simulated(equations, times=TIMES, positive=(), **changes):
    spec = {"model": {"equations": equations, "positive": list(positive)}} | TWICE_A_DAY | changes
    return {name: np.array(cells) for name, cells in tvpfit.simulate(spec, times=times).items()}


@pytest.mark.parametrize("positive", [[], ["A"]])
@pytest.mark.parametrize("rate", [1e-5, 1e-3, 0.1, 1])
def test_repeated_injections(rate, positive):
    table = simulated({"A": "-k*A"}, positive=positive, constants={"k": rate})
    np.testing.assert_allclose(table["A"], 100 * accumulated(rate, TIMES), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("lag", [0.7, 12.7, 30.7])
@pytest.mark.parametrize("is_named", [False, True])
def test_tablets_that_act_late_even_in_a_later_cycle(lag, is_named):
    events = [{"at": [0, 12], "add": {"gut": 100}, "after": "lag" if is_named else lag}]
    constants = {"lag": lag} if is_named else {}
    table = simulated({"gut": "-1.3*gut", "A": "1.3*gut - 0.05*A"}, events=events, constants=constants)
    bateman = 130 / 1.25 * (accumulated(0.05, TIMES - lag) - accumulated(1.3, TIMES - lag))
    np.testing.assert_allclose(table["A"], bateman, rtol=1e-6)


def test_a_cycle_of_unequal_doses_that_begins_after_the_start():
    events = [{"at": 3, "add": {"A": 100}}, {"at": [12, 36], "add": {"A": 40}}, {"at": 24, "add": {"A": 7}}]
    events[2]["rows_see"] = "after"
    table = simulated({"A": "-0.04*A"}, events=events, steady={"every": 24})
    expected = 100 * accumulated(0.04, TIMES - 3, 24) + 40 * accumulated(0.04, TIMES - 12, 24)
    np.testing.assert_allclose(table["A"], expected, rtol=1e-6)


def test_an_input_repeats_with_the_events():
    model = {"equations": {"A": "pump - 0.1*A"}, "inputs": {"pump": "hold"}}
    spec = {"model": model, "steady": {"every": 12}, "inputs": {"pump": [5, 0, 0]}}
    start, peak, end = tvpfit.simulate(spec, times=[0, 2, 12])["A"]
    assert peak == pytest.approx(50 * np.expm1(-0.2) / np.expm1(-1.2), rel=1e-6)
    assert start == pytest.approx(end, rel=1e-6)


def test_elimination_that_saturates():
    # Integrated over a cycle, A' = -9 A / (30 + A) gives 100 + 30 log(peak / trough) = 9 × 12.
    amount = 100 / np.expm1(8 / 30)
    assert simulated({"A": "-9*A/(30 + A)"})["A"][0] == pytest.approx(amount, rel=1e-6)


@pytest.mark.parametrize("positive", [[], ["N"]])
def test_a_diluted_culture_grows_from_its_seed_and_is_not_found_sterile(positive):
    steady = {"every": 12, "initial": {"N": 1e-9}}
    events = [{"at": [0, 12], "set": {"N": "N/10"}}]
    table = simulated({"N": "0.3*N*(1 - N/2)"}, positive=positive, steady=steady, events=events)
    growth = np.exp(0.3 * 12)
    assert table["N"][0] == pytest.approx(2 * (growth - 10) / (growth - 1), rel=1e-6)


def test_a_conserved_total_stays_and_an_area_starts_from_nothing():
    equations = {"A": "-0.1*A", "free": "bound - 0.01*A*free", "bound": "0.01*A*free - bound", "area": "A"}
    times = np.array([0.0, 12])
    table = simulated(equations, times, steady={"every": 12, "initial": {"free": 3, "bound": 0, "area": 0}})
    np.testing.assert_allclose(table["free"] + table["bound"], 3, rtol=1e-6)
    assert table["bound"][0] == pytest.approx(table["bound"][1], rel=1e-6)
    np.testing.assert_allclose(table["area"], [0, 1000], rtol=1e-6)


def test_doses_that_outrun_elimination_give_no_start():
    with pytest.raises(tvpfit.EstimationError):
        simulated({"A": "-8*A/(30 + A)"})


def drug(**changes):
    times = TIMES[1:]
    return (
        {
            "model": {"equations": {"A": "-CL*A/V"}, "outputs": {"c": "A/V"}},
            "constants": {"CL": between(0.2, 8), "V": between(5, 80)},
            "start": 0,
            "observations": {"t": times, "c": noisy(100 / 25 * accumulated(2 / 25, times), 0.02)},
            "noise": {"observation": {"c": 0.02}},
            "seed": 0,
        }
        | TWICE_A_DAY
        | changes
    )


def test_constants_are_found_from_a_patient_on_repeated_doses():
    washout = {"grid": [24, 36], "events": []}
    result = tvpfit.estimate(drug(summaries={"low": "trough(c)"}, predictions=[washout]))
    for name, truth in {"CL": 2, "V": 25}.items():
        assert abs(result.constants[name].mean - truth) < 3 * result.constants[name].sd < 0.05 * truth
    trough = 4 * accumulated(0.08, 0.0)
    assert result.summaries["low"].mean == pytest.approx(trough, rel=0.02)
    assert result.predictions[0].states["c"].mean == pytest.approx([trough, trough * np.exp(-0.96)], rel=0.03)


def test_a_curve_is_held_at_its_first_value_and_earlier_doses_do_not_scatter():
    events = [{"at": [0, 12], "add": {"A": 100}, "scatter": 0.01}]
    result = tvpfit.estimate(drug(constants={"V": 25}, varying={"CL": {"range": between(0.5, 5)}}, events=events))
    np.testing.assert_allclose(result.varying["CL"].mean, 2, rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": {"A": 0}}, "steady.every: 'initial' gives every state"),
        ({"events": [{"at": 12, "add": {"A": 100}}]}, "steady.every: no event lies within 12 of the start"),
        ({"steady": {"every": 0}}, "steady.every: give a number greater than 0"),
    ],
)
def test_a_cycle_that_would_do_nothing_is_refused(changes, words):
    with pytest.raises(tvpfit.RequestError, match=words):
        tvpfit.estimate(drug(**changes))
