import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import solved
from tvpfit.problem.pose import first_hypotheses, pose
from tvpfit.solve.ensemble import trace
from tvpfit.solve.integrate import EVER_STIFF, STEPS, STIFF, new_controls
from tvpfit.spec.request import parse_request

VAN_DER_POL = {"x": "y", "y": "mu*(1 - x^2)*y - x + sin(t)"}


def integrate(mu, times, tolerance, implicit=False):
    request = {"model": {"equations": VAN_DER_POL}, "constants": {"mu": mu}, "initial": {"x": 2, "y": 0.5}}
    parsed = parse_request(request | {"observations": {"t": [0, 1], "x": [1, 1]}})
    (hypothesis,) = first_hypotheses(pose(parsed, 0, parsed.each_run()))
    unknowns = hypothesis.unknowns
    plant = unknowns.plant._replace(tolerance=tolerance)
    nothing, controls, seen = np.empty((0, 1)), new_controls(1), np.empty((len(times), 2, 1))
    fixed = (plant, unknowns.lanes(), unknowns.links, unknowns.starting_states(nothing), nothing)
    steps = 0
    for index in range(len(times)):
        controls[0, STIFF] = implicit or controls[0, STIFF]
        now, start = slice(index, index + 1), times[max(index - 1, 0)]
        trace(
            *fixed,
            controls,
            np.zeros((2, 2)),
            *np.empty((2, 1, 0, 1)),
            start,
            times[now],
            np.zeros((1, 2), bool),
            seen[now],
        )
        steps += controls[0, STEPS]
    exact = solved(
        lambda t, x: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0] + np.sin(t)], [2, 0.5], times, rtol=1e-13, atol=1e-13
    )
    return np.abs(seen[:, :, 0].T - exact).max(), steps, bool(controls[0, EVER_STIFF])


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("mu", [1.0, 1e4])
def test_the_error_is_near_the_tolerance_and_the_method_suits_the_system(mu, tolerance):
    error, steps, stiff = integrate(mu, np.linspace(0, 6, 4), tolerance)
    # The tolerance is for each step, relative to states of size 2, and the steps' errors add up.
    assert error < 30 * tolerance
    assert stiff == (mu > 1)
    assert steps < 3_000


@pytest.mark.parametrize(("implicit", "order"), [(False, 5), (True, 4)])
def test_order_of_convergence(implicit, order):
    # With a huge tolerance each interval is one step.
    coarse, fine = (integrate(1.0, np.linspace(0, 1, count + 1), 1e3, implicit)[0] for count in (20, 40))
    assert np.log2(coarse / fine) > order - 0.3


def test_a_short_pulse_between_rows_is_not_stepped_over():
    model = {"equations": {"x": "where(t > 3.3, where(t < 3.31, 100, 0), 0) + where(mod(t, 4) < 0.01, 1, 0)"}}
    assert tvpfit.simulate({"model": model, "initial": {"x": 0}}, times=[0, 10])["x"][1] == pytest.approx(
        1.03, rel=1e-9
    )


@pytest.mark.parametrize(("kind", "expected"), [("hold", [0, 1, 1, -5, -11]), ("linear", [0, 3, 3, 0, 3])])
def test_inputs_are_integrated_exactly(kind, expected):
    # Two values at t = 1 are a jump from the first to the second; the empty cell at t = 3 is bridged.
    model, inputs = {"equations": {"x": "u"}, "inputs": {"u": kind}}, {"u": [1, 5, -3, None, 3]}
    table = tvpfit.simulate({"model": model, "initial": {"x": 0}, "inputs": inputs}, times=[0, 1, 1, 3, 5])
    assert table["x"] == pytest.approx(expected, abs=1e-9)


def test_dry_friction_comes_to_rest_where_it_should():
    # Each half swing loses twice the friction: 2.2, -1.2, 0.2, and there it sticks.
    spec = {"model": {"equations": {"p": "v", "v": "-p - 0.5*sign(v)"}}, "initial": {"p": 2.2, "v": 0}}
    assert tvpfit.simulate(spec, times=np.pi * np.arange(5))["p"] == pytest.approx([2.2, -1.2, 0.2, 0.2, 0.2], abs=0.01)


@pytest.mark.parametrize(
    "dose",
    [
        "100*max(0, 1 - abs(t - when)/0.1)",
        "10/(0.02*sqrt(pi))*exp(-((t - when)/0.02)^2)",
        "where(abs(t - 101.005) < 0.001, 5000, 0)",
        "1000*where(t > when, 1, 0)*where(t < when + 0.01, 1, 0)",
    ],
)
def test_a_brief_dose_is_seen_however_it_is_written(dose):
    spec = {"model": {"equations": {"x": f"{dose} + 0*when"}}, "constants": {"when": 101.3}, "initial": {"x": 0}}
    assert tvpfit.simulate(spec, times=np.arange(0, 241, 6))["x"][-1] == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize("refine", [True, False])
def test_the_time_of_a_brief_dose_is_estimated(refine):
    times = np.arange(0, 25.0, 2)
    amounts = np.where(times > 5.4, 1000 * np.expm1(0.01) * np.exp(-0.1 * (times - 5.3)), 0)
    request = {
        "model": {"equations": {"x": "where(t > lag, where(t < lag + 0.1, 100, 0), 0) - 0.1*x"}},
        "constants": {"lag": {"low": 4.2, "high": 5.8}},
        "initial": {"x": 0},
        "observations": {"t": times, "x": amounts},
        "noise": {"observation": {"x": 0.01}},
    }
    result = tvpfit.estimate(request | {"filter": {"refine": refine}, "seed": 0})
    assert result.constants["lag"].mean == pytest.approx(5.3, abs=0.01)
    assert result.warnings == []
