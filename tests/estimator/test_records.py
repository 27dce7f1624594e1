"""What a record leaves unsaid: what a count covers, an input that was not logged or is noisy, when a dose acts."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import tvpfit
from tests.estimator.cases import between, coverage, noisy, normal, solved
from tvpfit import pipeline
from tvpfit.problem.gaps import gaps_of
from tvpfit.spec.request import parse_request

DAYS = np.arange(57.0)
GROWTH = {"equations": {"I": "rate*I", "C": "I", "D": "I/10"}, "counters": ["C", "D"]}


def reasons(result):
    return {warning.reason for warning in result.warnings}


def total(t):
    return 100 / 0.05 * np.expm1(0.05 * t)


def counts(read, share=1.0):
    """Of `total`, each since the day before it in `read`."""
    cells = np.full(len(DAYS), np.nan)
    cells[read[1:]] = np.random.default_rng(0).poisson(share * np.diff(total(DAYS[read])))
    return cells


def counted(noise, **columns):
    request = {"model": GROWTH, "constants": {"rate": between(0.02, 0.1)}, "initial": {"I": 100}, "seed": 0}
    return request | {"observations": {"t": DAYS} | columns, "noise": {"observation": noise}}


WEEKLY = np.arange(0, 57, 7)
WORKDAYS = np.flatnonzero(DAYS % 7 < 5)


@pytest.mark.parametrize("refine", [True, False])
def test_a_weekly_count_in_a_daily_table_is_fitted_as_in_a_weekly_one(refine):
    daily = counted({"C": {"sd": 60, "since": "reading"}}, C=counts(WEEKLY)) | {"filter": {"refine": refine}}
    weekly = daily | {"observations": {"t": DAYS[WEEKLY], "C": counts(WEEKLY)[WEEKLY]}}
    one, other = (tvpfit.estimate(each).constants["rate"] for each in (daily, weekly))
    assert one.mean == pytest.approx(other.mean, abs=other.sd / 2)
    assert one.mean == pytest.approx(0.05, abs=0.001)


def test_each_counter_restarts_for_its_own_column_and_goes_on_so():
    noise = {"C": {"counts": "poisson"}, "D": {"counts": "poisson", "since": "reading"}}
    request = counted(noise, C=counts(np.arange(57)), D=counts(WEEKLY, 0.1)) | {"grid": [55, 56, 57, 62, 63, 64]}
    result = tvpfit.estimate(request)
    grid = np.array(result.grid)
    assert result.warnings == []
    assert result.states["C"].mean == pytest.approx(total(grid) - total(grid - 1), rel=0.02)
    assert result.states["D"].mean == pytest.approx((total(grid) - total((grid - 1) // 7 * 7)) / 10, rel=0.02)


def test_a_monday_that_holds_the_weekend_is_found_and_told():
    request = parse_request(counted({"C": {"counts": "poisson"}}, C=counts(WORKDAYS)) | {"grid": [7]})
    fit = tvpfit.fit(request)
    assert reasons(fit.result) == {"counting_interval"}
    assert fit.result.diagnostics.residuals["C"].noise == ["since_reading"]
    assert fit.result.states["C"].mean == pytest.approx([total(7) - total(4)], rel=0.02)
    assert fit.result.noise.observation["C"].since is None
    later = request.model_copy(
        update={"predictions": parse_request(request.document() | {"predictions": [{"grid": [7]}]}).predictions}
    )
    predicted = pipeline.predict(later, fit.checkpoint, fit.result).predictions[0]
    assert predicted.states["C"].mean == pytest.approx(fit.result.states["C"].mean, rel=0.01)


@pytest.mark.parametrize(("lost", "warned"), [([5, 17, 18, 33, 40], set()), (DAYS % 7 > 4, {"counting_interval"})])
def test_days_that_were_lost_stay_lost(lost, warned):
    cells = counts(np.arange(57))
    cells[lost] = np.nan
    result = tvpfit.estimate(counted({"C": {"counts": "poisson"}}, C=cells))
    assert (reasons(result), result.diagnostics.residuals["C"].noise) == (warned, [])
    assert result.constants["rate"].mean == pytest.approx(0.05, abs=0.001)


def test_a_running_total_is_differenced_across_its_empty_cells():
    steps = counts(WEEKLY)
    totals = np.where(DAYS % 7, np.nan, np.nancumsum(steps))
    running = tvpfit.estimate(counted({"C": {"counts": "poisson", "cumulative": True}}, C=totals))
    weekly = tvpfit.estimate(counted({"C": {"counts": "poisson", "since": "reading"}}, C=steps))
    assert running.constants == weekly.constants
    assert running.diagnostics.residuals["C"].count == 8


HOURS = np.arange(0, 120, 0.5)
OUTSIDE = 4 * np.sin(HOURS / 3) + 2 * np.sin(HOURS / 11)
ROOM = solved(lambda t, x: (np.interp(t, HOURS, OUTSIDE) - x) / 6 + 0.5 + t / 200, [3], HOURS, max_step=0.2)[0]
DOWN = (HOURS > 50) & (HOURS < 70)


def room(outside):
    model = {"equations": {"T": "(outside - T)/6 + q"}, "inputs": {"outside": "linear"}}
    rows = {"t": HOURS, "T": noisy(ROOM, 0.03), "outside": outside}
    return {"model": model, "varying": {"q": {}}, "observations": rows, "grid": HOURS[DOWN].tolist(), "seed": 0}


def test_an_input_is_unknown_where_it_was_not_logged():
    request = parse_request(room(np.where(DOWN, np.nan, OUTSIDE)) | {"predictions": [{"grid": [55, 60, 125]}]})
    fit = tvpfit.fit(request)
    result = fit.result
    assert reasons(result) == {"input_missing", "outside_record"}
    assert "from t = 50 to 70" in result.warnings[0].message
    assert coverage(result.varying["q"], 0.5 + HOURS[DOWN] / 200) > 0.9
    assert max(result.varying["q"].sd) < 0.05
    documents = (result, fit.history, fit.ensemble, pipeline.predict(request, fit.checkpoint, result))
    assert not any(
        "error of outside" in each.model_dump_json() or "doubt of" in each.model_dump_json() for each in documents
    )


def test_the_doubt_in_a_gap_is_that_of_a_random_walk():
    times = np.delete(np.arange(20_000.0), np.s_[5001:5100])
    values = np.cumsum(np.random.default_rng(0).normal(size=20_000))[times.astype(int)]
    gaps = gaps_of(times, values, is_held=True, rows=np.arange(20_000.0))
    assert gaps.stretches.tolist() == [[5000, 5100]]
    assert np.interp([5025, 5099], gaps.times, gaps.sds) == pytest.approx([5, 10], rel=0.15)


def test_an_input_that_was_stated_or_is_steady_has_no_gap():
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.exponential(size=100))
    assert not gaps_of(switches, np.arange(100.0) % 2, True, np.union1d(switches, np.arange(switches[-1])))
    assert not gaps_of(np.array([0, 1, 2, 50.0]), np.arange(4.0), False, np.arange(51.0))
    assert not gaps_of(np.arange(0, 47.0, 2), np.arange(24.0) % 2, True, HOURS)
    slowing = np.append(np.arange(100.0), np.arange(100.0, 500, 50))
    assert not gaps_of(slowing, slowing, False, slowing)
    assert gaps_of(HOURS[~DOWN], OUTSIDE[~DOWN], False, HOURS[~DOWN])
    assert gaps_of(HOURS[~DOWN], OUTSIDE[~DOWN], True, HOURS)
    assert not gaps_of(HOURS[~DOWN], np.ones(sum(~DOWN)), False, HOURS)
    assert not gaps_of(HOURS[~DOWN], OUTSIDE[~DOWN], True, HOURS[~DOWN])


def test_a_noisy_input_does_not_dilute_a_gain():
    model = {"equations": {"x": "0"}, "outputs": {"y": "gain*u + x"}, "inputs": {"u": "linear"}}
    spec = {"model": model, "initial": {"x": 0}, "noise": {"observation": {"y": 0.1, "u": 2.0}}}
    truth = {"constants": {"gain": 2}, "inputs": {"u": OUTSIDE}}
    request = spec | {
        "constants": {"gain": between(1, 3)},
        "observations": tvpfit.simulate(spec | truth, times=HOURS, seed=0),
    }
    assert np.std(request["observations"]["u"] - OUTSIDE) == pytest.approx(2, rel=0.1)
    result = tvpfit.estimate(request)
    assert result.constants["gain"].mean == pytest.approx(2, abs=0.15)
    assert np.std(result.varying["u"].mean - np.interp(result.grid, HOURS, OUTSIDE)) < 0.3
    parse_request(request | result.provenance.choices)
    as_exact = tvpfit.estimate(request | {"noise": {}})
    assert as_exact.constants["gain"].mean < 1.6


SAMPLES = np.add.outer([0, 12], [0.5, 1, 1.5, 2, 3, 5, 8, 11.5]).ravel()


def level(t, lag, absorption):
    since = np.maximum(t[:, None] - np.array([0, 12]) - lag, 0)
    return (10 * absorption / (absorption - 0.2) * (np.exp(-0.2 * since) - np.exp(-absorption * since))).sum(axis=1)


def tablets(after):
    model = {"equations": {"gut": "-ka*gut", "A": "ka*gut - A/5"}}
    events = [{"at": [0, 12], "after": after, "add": {"gut": 10}}]
    return {"model": model, "start": 0, "initial": {"gut": 0, "A": 0}, "events": events}


@pytest.mark.parametrize("after", [0.7, "2*half"])
def test_a_lag_delays_every_dose(after):
    constants = {"ka": 1.5} | ({"half": 0.35} if isinstance(after, str) else {})
    rows = tvpfit.simulate(tablets(after) | {"constants": constants}, times=SAMPLES)
    assert rows["A"] == pytest.approx(level(SAMPLES, 0.7, 1.5), abs=1e-5)


def test_a_lag_is_estimated_as_scipy_estimates_it():
    readings = noisy(level(SAMPLES, 0.7, 1.5), 0.05)
    (lag, _), covariance = curve_fit(level, SAMPLES, readings, [0.7, 1.5], np.full(16, 0.05), absolute_sigma=True)
    request = tablets("lag") | {"constants": {"lag": between(0, 2), "ka": between(0.5, 4)}, "seed": 0}
    request |= {"observations": {"t": SAMPLES, "A": readings}, "noise": {"observation": {"A": 0.05}}}
    later = {"grid": [25.0], "events": [{"at": 24, "after": "lag", "set": {"gut": 0, "A": 1}}]}
    result = tvpfit.estimate(request | {"predictions": [later]})
    assert result.constants["lag"].mean == pytest.approx(lag, abs=0.003)
    assert result.constants["lag"].sd == pytest.approx(covariance[0, 0] ** 0.5, rel=0.15)
    assert result.predictions[0].states["A"].mean == pytest.approx([np.exp(-(1 - lag) / 5)], rel=0.002)


def pump(scatter):
    events = [{"at": {"start": 0.75, "stop": 80, "step": 1}, "set": {"X": "X/2"}, "scatter": scatter}]
    model = {"equations": {"X": "mu*X"}, "positive": ["X"]}
    return {"model": model, "events": events, "initial": {"X": 1}, "noise": {"observation": {"X": {"relative": 0.005}}}}


def test_a_pumps_scatter_is_found_and_goes_on_in_predictions():
    times = np.arange(0, 60.1, 0.25 / 2)
    rows = tvpfit.simulate(pump(0.05) | {"constants": {"mu": 0.7}}, times=times, seed=0)
    exact = {"at": [60.5, 61.5, 62.5, 63.5], "set": {"X": "X/2"}}
    scenarios = [{"grid": [64]}, *({"grid": [64], "events": [exact | more]} for more in ({"scatter": 0.1}, {}))]
    request = pump("auto") | {"constants": {"mu": between(0.5, 0.9)}, "observations": rows, "predictions": scenarios}
    result = tvpfit.estimate(request | {"seed": 0})
    found = result.diagnostics.scatter[0]
    assert found == pytest.approx(0.05, rel=0.25)
    assert result.constants["mu"].mean == pytest.approx(0.7, abs=3 * result.constants["mu"].sd)
    assert (result.varying, result.warnings) == ({}, [])
    # Four dilutions make twice the scatter of one.
    own, given, none = (each.states["X"].sd[0] / each.states["X"].mean[0] for each in result.predictions)
    assert (own, given) == pytest.approx((2 * found, 0.2), rel=0.2)
    assert none < 0.02


@pytest.mark.parametrize(("start", "warned"), [("first", True), (3.0, False), (normal(3, 0.1), False)])
def test_a_start_that_is_the_first_reading_is_told(start, warned):
    request = room(OUTSIDE) | {"varying": {"q": {"basis": "spline", "terms": 1}}}
    initial = {"T": float(request["observations"]["T"][0]) if start == "first" else start}
    assert ("start_is_a_reading" in reasons(tvpfit.estimate(request | {"initial": initial}))) == warned


SINGLE_PASS = {"filter": {"refine": False}}
DOSED = tablets(1.0) | {"constants": {"ka": 1}, "observations": {"t": SAMPLES, "A": SAMPLES}}
DOSE = {"at": 1, "add": {"gut": 1}}
TWO_READERS = counted({"C": {"since": "reading"}}, C=counts(WEEKLY), twice=DAYS)


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        (room(OUTSIDE) | {"noise": {"observation": {"T": {"since": "row"}}}}, "noise.observation.T.since"),
        (counted({"C": {"since": "row", "cumulative": True}}, C=DAYS), "noise.observation.C.since"),
        (counted({"C": {"cumulative": True}}, C=np.where(DAYS == 9, 5, np.nan)), "observations.C"),
        (counted({"C": {"since": "week"}}, C=DAYS), "noise.observation.C.since"),
        (TWO_READERS | {"model": GROWTH | {"outputs": {"twice": "2*C"}}}, "noise.observation.C.since"),
        (room(OUTSIDE) | {"noise": {"observation": {"outside": 1}}} | SINGLE_PASS, "noise.observation.outside"),
        (DOSED | {"events": [DOSE | {"after": -1}]}, "events.0.after"),
        (DOSED | {"events": [DOSE | {"after": "gut"}]}, "events.0.after"),
        (DOSED | {"events": [DOSE | {"scatter": 0}]}, "events.0.scatter"),
        (DOSED | {"events": [DOSE | {"scatter": 0.1}]} | SINGLE_PASS, "events.0.scatter"),
        (DOSED | {"predictions": [{"grid": [30], "events": [DOSE | {"scatter": "auto"}]}]}, "events.0.scatter"),
    ],
)
def test_a_refusal_names_the_field(request_, field):
    with pytest.raises(tvpfit.RequestError, match=f"{field}: "):
        parse_request(request_)
