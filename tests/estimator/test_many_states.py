"""What makes a large model quick has to change no answer."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import tvpfit
from tests.estimator.cases import between, noisy, normal
from tvpfit.inference import linearise
from tvpfit.model.system import system_of
from tvpfit.spec.expansion import expanded
from tvpfit.spec.parts import Model

SLICES = 30
FINE = np.linspace(0, 1, 1001)
ROWS = np.r_[0:500:20, 500:1001:10]
ROD = {
    "equations": {f"T[i = 1..{SLICES}]": "k*(T[i-1] - 2*T[i] + T[i+1])"},
    "definitions": {"T[0]": "u", f"T[{SLICES + 1}]": "0"},
    "outputs": {"probe": "T[6]"},
}


def responses():
    """Times × states × (u at each time, then each initial state), with u straight between the times."""
    step = FINE[1]
    generator = np.zeros((SLICES + 2, SLICES + 2))
    generator[:SLICES, :SLICES] = 300 * (np.eye(SLICES, k=1) - 2 * np.eye(SLICES) + np.eye(SLICES, k=-1))
    generator[0, SLICES] = 300
    generator[SLICES, SLICES + 1] = 1 / step
    move = expm(generator * step)[:SLICES]
    now = np.eye(SLICES, len(FINE) + SLICES, len(FINE))
    kept = [now]
    for index in range(1, len(FINE)):
        now = move[:, :SLICES] @ now
        now[:, index - 1] += move[:, SLICES] - move[:, SLICES + 1]
        now[:, index] += move[:, SLICES + 1]
        if index in ROWS:
            kept.append(now)
    return np.array(kept)


@pytest.fixture(scope="module")
def rod():
    states = responses()
    readings = noisy(states[:, 5] @ np.append(1 + np.sin(9 * FINE), np.zeros(SLICES)), 0.02)
    request = {
        "model": ROD,
        "constants": {"k": 300},
        "varying": {"u": {"walk": {"order": 2, "sd": 1.5, "timescale": 0.3}, "range": between(-1, 3)}},
        "initial": {"T": normal(0, 0.1)},
        "noise": {"observation": {"probe": 0.02}},
        "observations": {"t": FINE[ROWS], "probe": readings},
        "grid": FINE[ROWS].tolist(),
        "seed": 0,
    }
    return states, request


def test_a_long_rod_has_the_exact_normal_posterior(rod):
    states, request = rod
    apart = np.sqrt(3) * np.abs(FINE[:, None] - FINE) / 0.3
    prior = np.diag(np.append(np.zeros(len(FINE)), np.full(SLICES, 0.1**2)))
    prior[: len(FINE), : len(FINE)] = 1.5**2 * (1 + apart) * np.exp(-apart) + 2**2
    mean = np.append(np.ones(len(FINE)), np.zeros(SLICES))
    seen = states[:, 5]
    readings = request["observations"]["probe"]
    spread = seen @ prior @ seen.T + 0.02**2 * np.eye(len(ROWS))
    gain = np.linalg.solve(spread, seen @ prior).T
    posterior_mean = mean + gain @ (readings - seen @ mean)
    posterior = prior - gain @ seen @ prior

    result = tvpfit.estimate(request)
    evidence = multivariate_normal(seen @ mean, spread).logpdf(readings)
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=0.02)
    bands = [(result.varying["u"], np.eye(len(mean))[ROWS]), (result.states["T[25]"], states[:, 24])]
    for band, weights in bands:
        sds = np.sqrt(np.vecdot(weights @ posterior, weights))
        np.testing.assert_allclose(band.sd, sds, rtol=0.01)
        np.testing.assert_allclose((band.mean - weights @ posterior_mean) / sds, 0, atol=0.02)


def test_the_whole_filter_and_a_lane_for_each_state_give_the_same(rod, monkeypatch):
    _, request = rod
    noise = request["noise"] | {"process": {"T[i = 4..9]": 0.05}}
    request = request | {"constants": {"k": normal(300, 10)}, "initial": {"T": 0}, "noise": noise}
    quick = tvpfit.estimate(request)
    monkeypatch.setattr(linearise, "LEAST_REDUCED", 1000)
    monkeypatch.setattr(linearise, "_LEAST_FOR_EXPONENTIALS", 1000)
    plain = tvpfit.estimate(request)
    assert quick.diagnostics.log_evidence == pytest.approx(plain.diagnostics.log_evidence, abs=0.02)
    np.testing.assert_allclose(quick.varying["u"].mean, plain.varying["u"].mean, atol=0.002)
    np.testing.assert_allclose(quick.states["T[8]"].sd, plain.states["T[8]"].sd, rtol=0.01)


def test_a_stiff_ring_agrees_with_scipy():
    """The corners of its Jacobian fill in when that is factorised, and its equations are compiled as one loop."""
    text = "1e4*(x[mod(i + 1, 12)] - 2*x[i] + x[mod(i - 1, 12)]) - i*x[i]^3 + sin(i*t)"
    table = tvpfit.simulate(
        {"model": {"equations": {"x[i = 0..11]": text}}, "initial": {"x[i = 0..11]": "i/4"}}, times=FINE[::100]
    )
    i = np.arange(12)

    def slopes(t, x):
        return 1e4 * (np.roll(x, -1) - 2 * x + np.roll(x, 1)) - i * x**3 + np.sin(i * t)

    exact = solve_ivp(slopes, (0, 1), i / 4, "Radau", FINE[::100], rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose([table[f"x[{each}]"] for each in i], exact, atol=1e-5)


@pytest.mark.parametrize(
    ("slope", "is_linear"),
    [
        ("-k*x + u^2*sin(t)", True),
        ("-x*x", False),
        ("-u*x", False),
        ("-t*x", False),
        ("sign(x)", False),
        ("abs(x)", False),
    ],
)
def test_only_a_constant_jacobian_counts_as_linear(slope, is_linear):
    assert system_of(expanded(Model(equations={"x": slope})), ["k"], ["u"]).is_linear == is_linear


def test_a_chain_that_is_typed_out_has_like_states_as_a_row_has():
    chain = {f"T{i}": f"k*(T{i - 1} - 2*T{i} + T{i + 1})" for i in range(2, 5)}
    others = {"T1": "k*(T2 - T1) + x", "T5": "k*(T4 - 2*T5)", "x": "v", "v": "a", "a": "-x"}
    neighbours = system_of(Model(equations=chain | others), ["k"], []).neighbours
    assert {state: set(own) for state, own in neighbours.items() if own} == {
        "T2": {"T3"},
        "T3": {"T2", "T4"},
        "T4": {"T3"},
    }
