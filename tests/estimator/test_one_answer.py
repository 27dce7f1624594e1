"""One question gets one answer however it is worded, and doubt about constants and about the future is honest."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

import tvpfit
from tests.estimator.cases import between, coverage, noisy, normal, solved

TIMES = np.linspace(0, 60, 151)
LAG = {"equations": {"x": "(gain*u - x)/tau"}}


def reasons(result):
    return {warning.reason for warning in result.warnings}


def ragged(seed):
    """Heavy-tailed and sticky, as a real drive is and no Gaussian process."""
    rng = np.random.default_rng(seed)
    return 3 + lfilter([0.3], [1, -0.9], rng.standard_t(2.5, len(TIMES)))


def lagging(drive, seed=0, sd=0.02):
    """Under a drive that is straight between rows, with a gain of 1 and a lag of 2."""
    return noisy(solved(lambda t, x: (np.interp(t, TIMES, drive) - x) / 2, [3], TIMES, max_step=0.2)[0], sd, seed)


def request(drive, **changes):
    rows = {"observations": {"t": TIMES, "x": lagging(drive)}, "grid": TIMES.tolist()}
    return {"model": LAG, "constants": {"gain": 1, "tau": 2}, "varying": {"u": {}}, "seed": 0} | rows | changes


def assert_alike(one, other, within):
    assert np.mean(np.abs(np.subtract(one.mean, other.mean)) / one.sd) < within
    assert np.mean(np.divide(one.sd, other.sd)) == pytest.approx(1, abs=within)


def test_rows_give_the_same_answer_as_the_requests_own_and_as_its_only_run():
    own = request(ragged(0), constants={"gain": normal(1, 0.2), "tau": normal(2.5, 0.5)})
    rows = {key: own[key] for key in ("observations", "grid")}
    named = {key: value for key, value in own.items() if key not in rows} | {"runs": {"only": rows}}
    assert_alike(tvpfit.estimate(own).varying["u"], tvpfit.estimate(named).runs["only"].varying["u"], 0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prior", [normal(2.6, 0.5), between(1.7, 3.5)], ids=["normal", "range"])
def test_a_free_curve_leaves_a_constant_at_its_prior_whatever_kind_that_is(prior, seed):
    drive = ragged(seed)
    result = tvpfit.estimate(request(drive, constants={"gain": 1, "tau": prior}))
    assert (result.constants["tau"].mean, result.constants["tau"].sd) == pytest.approx((2.6, 0.51), abs=0.05)
    assert "priors_kept" in reasons(result)
    # The truth is 1.2 sds from the prior's mean, and the drive has spikes.
    assert coverage(result.varying["u"], drive) > 0.85


def test_a_range_and_a_normal_prior_of_the_same_sd_give_the_same_band():
    priors = (normal(1, 0.2), between(1 - 0.2 * np.sqrt(3), 1 + 0.2 * np.sqrt(3)))
    results = [tvpfit.estimate(request(ragged(0), constants={"gain": prior, "tau": 2})) for prior in priors]
    assert_alike(*(each.varying["u"] for each in results), 0.05)


def test_a_constant_that_a_second_column_determines_is_found_from_two_decades_beside_a_free_curve():
    drive = ragged(1)
    states = solved(lambda t, s: [np.interp(t, TIMES, drive) - s[0], s[0] - 0.4 * s[1]], [3, 0], TIMES, max_step=0.2)
    x, y = noisy(states, 0.02)
    changes = {
        "model": {"equations": {"x": "u - x", "y": "x - k*y"}},
        "constants": {"k": between(0.1, 10) | {"scale": "log"}},
        "observations": {"t": TIMES, "x": x, "y": y},
    }
    k = tvpfit.estimate(request(drive, **changes)).constants["k"]
    assert abs(k.mean - 0.4) < 3 * k.sd < 0.003


def test_twin_optima_are_both_found_beside_a_curve():
    drive = 1 + 0.8 * np.sin(TIMES / 3)
    states = solved(lambda t, s: [np.interp(t, TIMES, drive) - s[0], s[0] - 0.2 * s[1]], [0, 0], TIMES)
    wide = between(0.05, 5) | {"scale": "log"}
    changes = {
        "model": {"equations": {"g": "u - a*g", "x": "g - b*x"}, "outputs": {"meter": "u"}},
        "constants": {"a": wide, "b": wide},
        "initial": {"g": 0, "x": 0},
        "observations": {"t": TIMES, "x": noisy(states[1], 0.02), "meter": noisy(drive, 0.05, seed=1)},
    }
    result = tvpfit.estimate(request(drive, **changes))
    assert sorted(each.constants["a"] for each in result.solutions) == pytest.approx([0.2, 1], rel=0.05)
    assert [each.weight for each in result.solutions] == pytest.approx([0.5, 0.5], abs=0.1)


def test_the_future_is_the_same_on_the_grid_and_in_a_prediction():
    later = [62, 66, 75]
    result = tvpfit.estimate(request(3 + 2.0 * (TIMES > 20), grid=later, predictions=[{"grid": later}]))
    assert_alike(result.states["x"], result.predictions[0].states["x"], 0.15)


@pytest.mark.parametrize(
    ("basis", "drive"),
    [("spline", lambda t: 3 + np.sin(t / 8)), ("steps", lambda t: 3.0 + (t + 0.2) // 13 % 2)],
    ids=["spline", "steps"],
)
def test_a_curve_that_has_changed_throughout_is_not_taken_to_stop_with_the_record(basis, drive):
    later = np.array([61.0, 66, 70])
    asked = request(drive(TIMES), varying={"u": {"basis": basis}}, predictions=[{"grid": later.tolist()}])
    band = tvpfit.estimate(asked).predictions[0].varying["u"]
    assert coverage(band, drive(later)) == 1
    assert band.sd[0] < band.sd[-1] < 3


def test_replicates_share_a_rough_curve_whose_band_holds():
    inside = []
    for seed in range(3):
        drive = 3 + lfilter([0.3], [1, -0.9], np.random.default_rng(seed).normal(size=len(TIMES)))
        wells = {f"A{well}": {"observations": {"t": TIMES, "x": lagging(drive, 10 + well, 0.05)}} for well in range(4)}
        shared = request(drive, varying={"u": {"basis": "walk", "shared": True}}, runs=wells)
        result = tvpfit.estimate({key: value for key, value in shared.items() if key not in ("observations", "grid")})
        run = result.runs["A0"]
        inside.append(coverage(run.varying["u"], np.interp(run.grid, TIMES, drive)))
    assert np.mean(inside) > 0.9


def test_a_shared_free_curve_leaves_a_constant_at_its_prior_too():
    wells = {f"A{well}": {"observations": {"t": TIMES, "x": lagging(ragged(0), well)}} for well in (1, 2)}
    spec = {"model": LAG, "constants": {"gain": 1, "tau": normal(2.6, 0.5)}, "varying": {"u": {"shared": True}}}
    tau = tvpfit.estimate(spec | {"runs": wells, "seed": 0}).constants["tau"]
    assert (tau.mean, tau.sd) == pytest.approx((2.6, 0.5), abs=0.1)


def test_a_calibration_reports_what_it_hands_on_and_names_a_run_that_it_misses():
    def logged(seed, gain):
        drive = 3 + np.sin(TIMES / 4 + seed)
        rows = {"t": TIMES, "x": lagging(gain * drive, seed), "u": drive}
        return {"observations": rows, "recorded": {"u": "linear"}}

    runs = {"one": logged(0, 1.0), "two": logged(1, 1.01), "three": logged(2, 0.99), "odd": logged(3, 1.2)}
    constants = {"gain": between(0.2, 5), "tau": between(0.4, 10)}
    result = tvpfit.estimate({"model": LAG, "constants": constants, "varying": {"u": {}}, "runs": runs, "seed": 0})
    gain = result.constants["gain"]
    assert gain.lower < result.calibration.constants["gain"].value < gain.upper
    # The standard error of the mean of the four gains.
    assert gain.sd == pytest.approx(0.05, rel=0.4)
    assert any("odd" in warning.runs for warning in result.warnings if warning.reason == "large_residuals")


def balanced(seed):
    """An inverted pendulum, x'' = 9x + torque + push, held up by feedback that is logged. The push is a sine."""
    rng = np.random.default_rng(seed)
    times = np.arange(0, 15, 0.05)
    # The states are x, x', the sine, its slope, and the torque, which is held from row to row.
    rates = np.zeros((5, 5))
    rates[0, 1], rates[1, [0, 2, 4]], rates[2, 3], rates[3, 2] = 1, [9, 1, 1], 1, -1
    state = np.array([0.05, 0, 0, 0.5, 0])
    rows = []
    for _ in times:
        reading = state[0] + 0.002 * rng.normal()
        state[4] = -25 * reading - 6 * state[1] + 0.2 * rng.normal()
        rows.append((reading, state[4]))
        state = expm(0.05 * rates) @ state
    x, torque = np.transpose(rows)
    return {"t": times, "x": x, "torque": torque}


@pytest.mark.parametrize("push", [{}, {"period": 2 * np.pi, "terms": 1}])
def test_an_unstable_plant_under_feedback_gets_bands_that_hold(push):
    model = {"equations": {"x''": "g*x + torque + push"}, "inputs": {"torque": "hold"}}
    spec = {"model": model, "constants": {"g": normal(10, 1.5)}, "varying": {"push": push}, "seed": 0}
    inside = []
    for seed in range(3):
        result = tvpfit.estimate(spec | {"observations": balanced(seed)})
        band = result.varying["push"]
        inside.append(coverage(band, 0.5 * np.sin(result.grid)))
        assert 1e-4 < np.median(band.sd) < 0.1
        assert abs(result.constants["g"].mean - 9) < 4 * result.constants["g"].sd
    assert np.mean(inside) > 0.8


def test_the_share_done_follows_the_time_that_has_passed(monkeypatch):
    """On a clock that moves by a millisecond whenever it is read, which the engine does as it works."""
    clock = itertools.count(step=0.001)
    monkeypatch.setattr("tvpfit.progress.monotonic", lambda: next(clock))
    reports = []
    tvpfit.fit(request(ragged(0)), progress=lambda share: reports.append((next(clock), share)))
    times, shares = np.transpose(reports)
    assert (np.diff(shares) >= 0).all()
    assert np.abs(shares - times / times[-1]).mean() < 0.2
