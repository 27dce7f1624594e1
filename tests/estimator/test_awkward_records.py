"""Records and models that users of other filters report as going wrong."""

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import Linear, between, codes, error, noisy, normal, solved

both_methods = pytest.mark.parametrize(
    "settings", [{"refine": True}, {"refine": False, "members": 5000}], ids=["refined", "filter"]
)


def assert_exact(system, settings):
    means, covariances, _ = system.exact()
    sds = np.sqrt(np.diag(covariances[-1]))[2:]
    found = tvpfit.estimate(system.request(filter=settings)).varying["drive"].coefficients
    np.testing.assert_allclose((found.mean - means[-1, 2:]) / sds, 0, atol=0.02 if settings["refine"] else 0.3)
    np.testing.assert_allclose(found.sd, sds, rtol=0.05)


@both_methods
def test_the_other_cells_of_a_row_with_an_empty_one_count(settings):
    system = Linear(np.linspace(0, 8, 17))
    system.readings[::2, 0] = system.readings[1::2, 1] = np.nan
    assert_exact(system, settings)


@both_methods
@pytest.mark.parametrize("times", [[0, 0.1, 0.13, 5, 40], [1, 1, 1, 2], [5, 0, 2, 2, 1, 0]])
def test_uneven_repeated_and_unsorted_times_all_count(times, settings):
    assert_exact(Linear(times), settings)


@both_methods
@pytest.mark.parametrize("first", [None, 500])
def test_an_empty_week_does_not_inflate_the_next(settings, first):
    result = tvpfit.estimate(
        {
            "model": {"equations": {"C": "rate"}, "counters": ["C"]},
            "constants": {"rate": normal(5, 10)},
            "observations": {"t": [0, 7, 14, 21, 28], "C": [first, 70, None, 70, 70]},
            "noise": {"observation": {"C": 1}},
            "grid": [7, 14, 21, 28, 31.5, 35, 42],
            "predictions": [{"grid": [42, 49, 63]}],
            "filter": settings,
            "seed": 0,
        }
    )
    assert result.constants["rate"].mean == pytest.approx(10, abs=0.02)
    assert result.constants["rate"].sd == pytest.approx(1 / 7 / np.sqrt(3), rel=0.05)
    assert result.states["C"].mean == pytest.approx([70, 70, 70, 70, 35, 70, 70], abs=0.2)
    assert result.predictions[0].states["C"].mean == pytest.approx([70, 70, 140], abs=0.4)


@both_methods
def test_an_epidemic_from_one_case_stays_positive(settings):
    times = np.arange(0, 90.0)
    infected = solved(lambda t, x: [-0.5e-6 * x[0] * x[1], (0.5e-6 * x[0] - 0.2) * x[1]], [1e6, 1], times)[1]
    fit = tvpfit.fit(
        {
            "model": {"equations": {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"}, "positive": ["S", "I", "beta"]},
            "constants": {"N": 1e6, "gamma": 0.2},
            "varying": {"beta": {"period": 90, "terms": 1, "range": between(0.01, 5)}},
            "initial": {"S": 1e6, "I": 1},
            "observations": {"t": times, "I": infected * np.exp(noisy(0 * times, 0.1))},
            "noise": {"observation": {"I": {"relative": 0.1}}},
            "predictions": [{"grid": [100, 200]}],
            "filter": settings,
            "seed": 0,
        }
    )
    bands = [*fit.result.states.values(), fit.result.varying["beta"], *fit.result.predictions[0].states.values()]
    assert min(min(band.lower) for band in bands) > 0
    assert min(fit.history.mean["I"]) > 0
    assert np.array(fit.ensemble.members)[:, :2].min() > 0
    assert np.median(fit.result.varying["beta"].mean[:200]) == pytest.approx(0.5, rel=0.1)


@both_methods
def test_members_that_blow_up_are_replaced_and_reported(settings):
    times = np.linspace(0, 10, 11)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "a*x**2"}},
            "constants": {"a": normal(0, 1)},
            "initial": {"x": 1},
            "observations": {"t": times, "x": noisy(1 / (1 + 0.5 * times), 0.01)},
            "noise": {"observation": {"x": 0.01}},
            "filter": settings,
            "seed": 0,
        }
    )
    assert result.constants["a"].mean == pytest.approx(-0.5, abs=0.03 if settings["refine"] else 0.1)
    # Under so wide a prior, refinement needs no pass to guide it.
    assert ("members_lost" in codes(result)) == (result.diagnostics.members_lost > 0) != settings["refine"]


@both_methods
def test_a_model_that_always_blows_up_fails_with_a_remedy(settings):
    request = {"model": {"equations": {"x": "a*x**2"}}, "constants": {"a": between(50, 60)}, "initial": {"x": 1}}
    request |= {"observations": {"t": [0, 1, 2], "x": [1, 1, 1]}, "noise": {"observation": {"x": 0.1}}}
    with pytest.raises(tvpfit.EstimationError, match="Check the signs") as failure:
        tvpfit.estimate(request | {"filter": settings | {"members": 50}})
    assert failure.value.code == "diverged"


@both_methods
def test_a_very_stiff_model_is_solved(settings):
    times = np.linspace(0, 20, 101)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "-1e6*(x - a)"}},
            "varying": {"a": {"period": 2 * np.pi, "terms": 1, "range": between(-3, 3)}},
            "observations": {"t": times, "x": noisy(1 + np.sin(times), 0.05)},
            "filter": settings | {"members": 100},
            "seed": 0,
        }
    )
    assert error(result, "a", lambda t: 1 + np.sin(t)) < 0.04
    assert result.provenance.solver == "implicit"


def test_an_observation_noise_of_zero_is_refused():
    with pytest.raises(tvpfit.RequestError, match=r"noise\.observation\.x: .*greater than 0"):
        tvpfit.estimate(Linear([0, 1]).request(noise={"observation": {"x": 0}}))


def test_greek_and_capital_names_are_ordinary():
    times = np.linspace(0, 3, 31)
    result = tvpfit.estimate(
        {
            "model": {"equations": {"S": "-lambda*S*N", "E": "beta - gamma", "I": "θ*E"}},
            "constants": {"lambda": normal(1, 1), "N": 2, "beta": 3, "gamma": 2, "θ": normal(0, 5)},
            "initial": {"S": 1, "E": 0, "I": 0},
            "observations": {"t": times, "S": noisy(np.exp(-1.4 * times), 1e-3), "I": noisy(2 * times**2, 1e-3)},
            "seed": 0,
        }
    )
    assert [result.constants[name].mean for name in ("lambda", "θ")] == pytest.approx([0.7, 4], rel=0.01)


def test_dates_need_a_time_unit_and_count_from_the_earliest():
    system = Linear([1.5, 0, 7])
    dated = system.request()
    dated["observations"]["t"] = ["2024-02-29T12:00", "2024-02-28", "2024-03-06"]
    with pytest.raises(tvpfit.RequestError, match=r"time_unit: .*day"):
        tvpfit.estimate(dated)
    result = tvpfit.estimate(dated | {"time_unit": "day"})
    assert result.epoch == "2024-02-28T00:00:00"
    assert result.varying == tvpfit.estimate(system.request()).varying
