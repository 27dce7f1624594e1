"""Summaries against closed forms; whether a curve varies; and which constant does."""

import numpy as np
import pytest
from scipy import stats

import tvpfit
from tests.estimator.cases import between, noisy, normal, solved
from tvpfit import pipeline
from tvpfit.spec.request import parse_request

TIMES = np.linspace(100, 110, 21)
# With the constants known, the drug's level is a sum of two exponentials, and its peak is at log(4)/1.5.
PEAK_TIME = np.log(4) / 1.5


def level(since):
    return 4 / 3 * (np.exp(-since / 2) - np.exp(-2 * since))


def area(since):
    return 4 / 3 * (2 * -np.expm1(-since / 2) + np.expm1(-2 * since) / 2)


DRUG = {
    "model": {
        "equations": {"gut": "-ka*gut", "A": "ka*gut - loss"},
        "definitions": {"loss": "A/2"},
        "outputs": {"c": "A/V"},
    },
    "constants": {"ka": normal(2, 1e-7), "V": 1},
    "initial": {"gut": 1, "A": 0},
    "observations": {"t": TIMES, "c": level(TIMES - 100)},
    "noise": {"observation": {"c": 0.01}},
    "seed": 0,
}
CLOSED_FORMS = {
    "total(c)": area(10),
    "total(loss, 101.23, 104)": (area(4) - area(1.23)) / 2,
    "average(c, 102, 104)": (area(4) - area(2)) / 2,
    "peak(c)": level(PEAK_TIME),
    "peak(c, 103.011, 105)": level(3.011),
    "trough(c, 101, 104.444)": level(4.444),
    "time_of_peak(c)": 100 + PEAK_TIME,
    "time_of_trough(-c)": 100 + PEAK_TIME,
    "at(c, 103.33)": level(3.33),
    "at(gut, time_of_peak(c))": np.exp(-2 * PEAK_TIME),
    "first_time(gut < 0.5)": 100 + np.log(2) / 2,
    "first_time(gut == 0.5)": 100 + np.log(2) / 2,
    "first_time(gut < 0.5, 105, 106)": 105,
    "first_time(c > peak(c) - 1)": 100,
    "log(2)/ka + total(t - 100)": np.log(2) / 2 + 50,
}


@pytest.fixture(scope="module")
def drug():
    texts = [*CLOSED_FORMS, "first_time(c > 9)", "first_time(c > 9) < 105", "at(c, first_time(c > 9))"]
    return tvpfit.estimate(DRUG | {"summaries": {text: text for text in texts}}).summaries


@pytest.mark.parametrize("text", CLOSED_FORMS)
def test_a_summary_is_its_closed_form(drug, text):
    # The time of a peak is on a grid with steps of 0.01.
    assert drug[text].mean == pytest.approx(CLOSED_FORMS[text], abs=0.006 if "time_of" in text else 1e-4)
    assert drug[text].never == 0


def test_what_never_happens_has_no_value_and_is_not_early(drug):
    for text in ("first_time(c > 9)", "at(c, first_time(c > 9))"):
        assert (drug[text].mean, drug[text].never) == (None, 1)
    assert (drug["first_time(c > 9) < 105"].mean, drug["first_time(c > 9) < 105"].is_probability) == (0, True)


def ramp(**summaries):
    """x = kt is read once with an sd of 1, so k is normal with the mean 1 and the sd 0.1."""
    request = {"model": {"equations": {"x": "k"}}, "constants": {"k": normal(1, 100)}, "initial": {"x": 0}, "start": 0}
    request |= {"observations": {"t": [10], "x": [10]}, "noise": {"observation": {"x": 1}}, "seed": 0}
    return request | {"summaries": summaries, "filter": {"members": 2000}}


def test_intervals_and_probabilities_are_those_of_the_posterior():
    found = tvpfit.estimate(ramp(area="total(x)", fast="k > 1.1", reached="first_time(x > 11)")).summaries
    assert (found["area"].lower, found["area"].upper) == pytest.approx(stats.norm(50, 5).interval(0.95), abs=0.7)
    assert found["fast"].mean == pytest.approx(stats.norm.sf(1), abs=0.02)
    assert found["reached"].never == pytest.approx(stats.norm.cdf(1), abs=0.02)
    assert 9 < found["reached"].mean < 10


def rough_drive():
    """With x′ = u, the total of u is the difference of two readings, however rough u is."""
    times = np.arange(100.0)
    readings = np.cumsum(np.random.default_rng(0).normal(size=100))
    request = {"model": {"equations": {"x": "u"}}, "varying": {"u": {"basis": "walk"}}, "seed": 0}
    return request | {"observations": {"t": times, "x": readings}, "noise": {"observation": {"x": 0.05}}}, readings


def test_a_total_is_known_far_better_than_any_value_and_needs_no_new_fit():
    request, readings = rough_drive()
    fit = tvpfit.fit(request)
    asked = parse_request(request | {"summaries": {"used": "total(u, 10, 90)", "then": "at(u, 50.5)"}})
    found = pipeline.summarise(asked, fit.checkpoint, fit.result).summaries
    assert found["used"].mean == pytest.approx(readings[90] - readings[10], abs=0.02)
    assert found["used"].sd == pytest.approx(0.05 * 2**0.5, rel=0.12)
    assert found["then"].sd > 2 * found["used"].sd
    assert tvpfit.estimate(asked).summaries["used"].mean == pytest.approx(found["used"].mean, abs=0.01)


def test_a_peak_is_that_of_the_curve_at_its_resolution():
    request, readings = rough_drive()
    request |= {"varying": {"u": {"basis": "walk", "resolution": 20}}, "summaries": {"top": "peak(u, 10, 89)"}}
    assert tvpfit.estimate(request).summaries["top"].mean == pytest.approx(
        max(readings[20:] - readings[:-20]) / 20, abs=0.02
    )


def test_doses_and_counters_are_followed_through_their_jumps():
    request = {"model": {"equations": {"x": "-k*x", "C": "1"}, "counters": ["C"]}, "constants": {"k": normal(1, 1e-8)}}
    request |= {"initial": {"x": 0}, "events": [{"at": 0.37, "add": {"x": 2}}], "noise": {"observation": {"x": 1}}}
    request |= {"observations": {"t": [0, 1, 2], "x": [0, 1, 0.4]}}
    found = tvpfit.estimate(
        request | {"summaries": {"top": "peak(x)", "area": "total(x)", "saw": "total(C)"}}
    ).summaries
    assert [each.mean for each in found.values()] == pytest.approx([2, 2 * -np.expm1(-1.63), 1], abs=1e-5)


def test_each_run_has_its_own_and_a_calibration_widens_them():
    times = np.linspace(0, 40, 81)

    def run(gain, seed):
        power = 3 + np.sin(times / 5 + seed)
        heat = solved(lambda t, x: (gain * np.interp(t, times, power) - x) / 4, [3], times)[0]
        return {"t": times, "T": noisy(heat, 0.01, seed), "power": power}

    runs = {
        str(seed): {"observations": run(gain, seed), "recorded": {"power": "linear"}}
        for seed, gain in enumerate((0.95, 1, 1.05))
    }
    rows = run(1.03, 7)
    power = rows.pop("power")
    request = {"model": {"equations": {"T": "(gain*power - T)/4"}}, "constants": {"gain": between(0.5, 2)}, "seed": 0}
    request |= {"varying": {"power": {}}, "observations": rows, "runs": runs, "summaries": {"mean": "average(power)"}}
    result = tvpfit.estimate(request)
    assert result.runs["0"].summaries["mean"].mean == pytest.approx(3 + (1 - np.cos(8)) / 8, abs=1e-3)
    found = result.summaries["mean"]
    assert found.lower < power.mean() < found.upper
    assert found.sd == pytest.approx(np.mean(result.varying["power"].sd), rel=0.25)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x", "changes with time"),
        ("total(y)", "not a name"),
        ("totl(x)", "Did you mean 'total'"),
        ("at(x)", "write at"),
        ("peak(x, 1)", "from, to"),
        ("at(x, x)", "changes with time"),
        ("at(x, 11)", "outside the record"),
        ("total(x, 5, 2)", "before 'to'"),
        ("first_time(x)", "a comparison"),
        ("1 < k < 2", "syntax error"),
    ],
)
def test_a_faulty_summary_is_refused_by_its_name(text, words):
    with pytest.raises(tvpfit.RequestError, match=f"summaries.mine: .*{words}"):
        parse_request(ramp(mine=text))


def test_the_probability_of_varying_is_the_bayes_factor_of_a_regression():
    """y = u is read directly, so both evidences are normal densities."""
    times = np.arange(12.0)
    readings = noisy(0.45 * np.sin(np.pi * times / 3), 0.5)
    spec = {"period": 6, "terms": 1, "range": between(-1, 1)}
    request = {
        "model": {"equations": {"x": "0"}, "outputs": {"y": "x + u"}},
        "initial": {"x": 0},
        "varying": {"u": spec},
    }
    request |= {"observations": {"t": times, "y": readings}, "noise": {"observation": {"y": 0.5}}}
    constant = 1 + 0.25 * np.eye(12)
    wave = constant + 0.25 * np.cos(np.pi * (times - times[:, None]) / 3)
    densities = [stats.multivariate_normal(cov=each).pdf(readings) for each in (wave, constant)]
    found = tvpfit.estimate(request).varying["u"].probability_varies
    assert found == pytest.approx(densities[0] / sum(densities), abs=1e-3)


@pytest.mark.parametrize(("swing", "varies"), [(0, False), (0.03, True)])
def test_an_open_curve_says_whether_it_varies(swing, varies):
    times = np.linspace(0, 40, 150)
    heat = solved(lambda t, x: 2 + swing * np.tanh((t - 20) / 6) - x / 2, [3], times)[0]
    request = {"model": {"equations": {"x": "u - x/2"}}, "varying": {"u": {}}}
    found = tvpfit.estimate(request | {"observations": {"t": times, "x": noisy(heat, 0.08)}}).varying["u"]
    assert found.probability_varies > 0.95 if varies else found.probability_varies < 0.5


@pytest.mark.parametrize(("drifting", "damping"), [("k", 0.3), ("b", 0.3), ("k", between(0.1, 1)), (None, 0.3)])
def test_the_constant_that_drifts_is_the_first_suspect(drifting, damping):
    times = np.linspace(0, 40, 200)

    def slopes(t, x):
        values = {"k": 2.0, "b": 0.3}
        if drifting:
            values[drifting] *= 1 + 0.15 * np.tanh((t - 20) / 5)
        return [x[1], np.sin(1.2 * t) - values["b"] * x[1] - values["k"] * x[0]]

    p, v = noisy(solved(slopes, [1, 0], times), 0.01)
    request = {"model": {"equations": {"p": "v", "v": "sin(1.2*t) - b*v - k*p"}}, "constants": {"k": 2, "b": damping}}
    suspects = tvpfit.estimate(request | {"observations": {"t": times, "p": p, "v": v}}).diagnostics.suspects
    assert [each.name for each in suspects[:1]] == [drifting] * bool(drifting)
