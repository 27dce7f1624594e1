import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import tvpfit
from tests.estimator.cases import between, codes, coverage, error, noisy, normal, solved, spring_request
from tvpfit.filter import ensemble_filter
from tvpfit.model.parser import parse
from tvpfit.model.tree import evaluate
from tvpfit.pipeline import predict
from tvpfit.spec.request import parse_request

FINE = np.linspace(0, 12, 1201)
ROWS = np.r_[0:400:20, 400:700:10, 740:1001:20]


def matern(order, sd, timescale):
    smoothness = order - 0.5
    apart = np.sqrt(2 * smoothness) * np.abs(FINE[:, None] - FINE) / timescale + 1e-12
    return sd**2 * 2 ** (1 - smoothness) / gamma(smoothness) * apart**smoothness * kv(smoothness, apart)


class Exact:
    """x' = u − x/2 read as y = x + direct·u, with u a Gaussian process: one normal distribution on a fine grid."""

    def __init__(self, order, direct=0.0):
        self.walk, self.direct = {"order": order, "sd": 1.5, "timescale": 3.0}, direct
        self.prior = np.pad(matern(order, 1.5, 3.0) + 2**2, [(0, 1), (0, 1)])
        self.prior[-1, -1] = 0.5**2
        self.mean, self.u = np.append(np.ones(len(FINE)), 2), np.eye(len(FINE), len(FINE) + 1)
        driven = cumulative_trapezoid(np.exp(FINE / 2)[:, None] * self.u, FINE, axis=0, initial=0)
        self.x = np.exp(-FINE / 2)[:, None] * (driven + np.eye(1, len(FINE) + 1, len(FINE)))
        self.seen = (self.x + direct * self.u)[ROWS]
        self.readings = noisy(self.seen @ np.append(1 + np.sin(FINE), 2.3), 0.1)

    def request(self, **changes):
        return {
            "model": {"equations": {"x": "u - x/2"}, "outputs": {"y": f"x + {self.direct}*u"}},
            "varying": {"u": {"basis": "walk", "walk": self.walk, "range": between(-1, 3)}},
            "initial": {"x": normal(2, 0.5)},
            "noise": {"observation": {"y": 0.1}},
            "observations": {"t": FINE[ROWS], "y": self.readings},
            "grid": FINE[ROWS].tolist(),
            "seed": 0,
        } | changes

    def posterior(self, maps, rows=None):
        """Means and sds given the first so many rows, and their log evidence."""
        seen = self.seen[:rows]
        spread, surprise = (
            seen @ self.prior @ seen.T + 0.1**2 * np.eye(len(seen)),
            self.readings[:rows] - seen @ self.mean,
        )
        shared = maps @ self.prior @ seen.T
        gain = np.linalg.solve(spread, shared.T).T
        variances = ((maps @ self.prior) * maps).sum(axis=1) - (gain * shared).sum(axis=1)
        evidence = -(surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        return maps @ self.mean + gain @ surprise, np.sqrt(variances), evidence


def assert_matches(band, means, sds, within):
    np.testing.assert_allclose((band.mean - means) / sds, 0, atol=within)
    np.testing.assert_allclose(band.sd, sds, rtol=within)


@pytest.mark.parametrize(("order", "direct"), [(1, 0), (1, 0.5), (2, 0), (3, 0.5), (6, 0)])
def test_a_walk_gives_the_posterior_of_the_gaussian_process(order, direct):
    exact, points = Exact(order, direct), np.union1d(ROWS, [5, 333, 720])
    result = tvpfit.estimate(exact.request(grid=FINE[points].tolist()))
    # A parabola between rows holds all but a little of the roughest walk.
    within = 0.08 if order == 1 else 0.004
    means, sds, evidence = exact.posterior(exact.u[points])
    assert_matches(result.varying["u"], means, sds, within)
    assert_matches(result.states["x"], *exact.posterior(exact.x[points])[:2], within)
    assert_matches(result.states["y"], *exact.posterior((exact.x + direct * exact.u)[points])[:2], within)
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=3 * within)


@pytest.mark.parametrize("order", [1, 3])
def test_the_filter_tracks_a_walk_as_the_exact_kalman_filter_does(order):
    exact = Exact(order, direct=0.1)
    fit = tvpfit.fit(exact.request(filter={"refine": False, "members": 20_000}))
    running = [exact.posterior(exact.u[[row]], count + 1)[:2] for count, row in enumerate(ROWS)]
    means, sds = np.array(running)[:, :, 0].T
    assert_matches(fit.result.varying["u"], means, sds, 0.08)
    np.testing.assert_allclose(fit.history.mean["u"], fit.result.varying["u"].mean)
    assert fit.ensemble.mean[fit.ensemble.names.index("u")] == pytest.approx(fit.history.mean["u"][-1])


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("first", [250, 1000, 1100])
def test_predictions_follow_the_gaussian_process_inside_the_record_and_beyond(first, refine):
    exact, points = Exact(2), np.arange(first, 1201, 25)
    request = exact.request(filter={"members": 4000, "refine": refine})
    asked = request | {"predictions": [{"grid": FINE[points].tolist()}], "grid": FINE[[1000, 1100, 1200]].tolist()}
    result, stored = tvpfit.estimate(asked), tvpfit.fit(request)
    later = predict(parse_request(asked), stored.checkpoint, stored.result)
    for prediction in (result.predictions[0], later.predictions[0]):
        assert_matches(prediction.varying["u"], *exact.posterior(exact.u[points])[:2], 0.15)
        assert_matches(prediction.states["x"], *exact.posterior(exact.x[points])[:2], 0.15)
    assert_matches(result.varying["u"], *exact.posterior(exact.u[[1000, 1100, 1200]])[:2], 0.15)
    assert codes(result) == {"extrapolation"}


def test_a_walks_size_and_timescale_are_those_of_the_highest_evidence():
    exact = Exact(2)
    covariance_of_level = exact.seen @ (exact.prior - np.pad(matern(2, 1.5, 3.0), (0, 1))) @ exact.seen.T

    def log_evidence(logs):
        of_walk = exact.seen[:, :-1] @ matern(2, *np.exp(logs)) @ exact.seen[:, :-1].T
        covariance = of_walk + covariance_of_level + 0.1**2 * np.eye(len(ROWS))
        return multivariate_normal.logpdf(exact.readings, exact.seen @ exact.mean, covariance)

    varying = {"u": {"basis": "walk", "walk": {"order": 2}, "range": between(-1, 3)}}
    walk = tvpfit.estimate(exact.request(varying=varying)).varying["u"].walk
    found = np.log([walk.sd, walk.timescale])
    best = minimize(lambda logs: -log_evidence(logs), found, method="COBYQA", options={"maxfev": 15})
    # The weak priors of the two may cost a little.
    assert log_evidence(found) > -best.fun - 0.2
    assert log_evidence(found) > log_evidence(found + np.log([3, 1])) + 1


def rough_block(rows, seed=0, direct=0.0, sd=0.1, memory=100):
    """A heated block under an autoregressive power, integrated exactly."""
    rng, kept, decay = np.random.default_rng(seed), np.exp(-0.1 / memory), np.exp(-0.01)
    power = 4 + lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=10 * rows))
    temperature = 40 + lfilter([5 * (1 - decay), 5 * (1 - decay)], [1, -decay], power - 4)
    request = {
        "model": {"equations": {"T": "power - T/10"}, "outputs": {"y": f"T + {direct}*power"}},
        "varying": {"power": {}},
        "observations": {"t": np.arange(rows), "y": noisy((temperature + direct * power)[::10], sd, seed + 1)},
        "grid": list(range(rows)),
        "seed": seed,
    }
    return request, power[::10]


def test_a_rough_curve_gets_a_walk_whose_band_holds():
    request, power = rough_block(2000)
    result = tvpfit.estimate(request)
    curve = result.varying["power"]
    assert (curve.basis, curve.walk.order, result.warnings) == ("walk", 1, [])
    assert coverage(curve, power) == pytest.approx(0.95, abs=0.025)
    assert result.noise.observation["y"] == pytest.approx(0.1, rel=0.08)
    # The formula is a spline of bounded length, which follows all but the fine detail.
    assert len(curve.coefficients.mean) == curve.terms + 3 == 103
    assert np.corrcoef(evaluate(parse(curve.formula), {"t": np.array(result.grid)}), power)[0, 1] > 0.9


def test_a_drift_does_not_swallow_a_signal_that_is_read_directly_and_the_noise_does_not_collapse():
    request, power = rough_block(600, direct=10, sd=1.5, memory=10)
    result = tvpfit.estimate(request)
    assert np.std(result.varying["power"].mean - power) < 0.3 * power.std()
    assert result.diagnostics.residuals["y"].drift_sd is None
    assert result.noise.observation["y"] > 0.5


def test_a_single_pass_chooses_a_walk_for_a_rough_curve_and_goes_on_with_new_rows(monkeypatch):
    request, power = rough_block(400, direct=3)
    request |= {"filter": {"refine": False}}
    first = tvpfit.fit(
        request | {"observations": {k: v[:300] for k, v in request["observations"].items()}, "grid": None}
    )
    settled = request | first.result.provenance.choices | {"grid": None}
    whole, starts, run = tvpfit.fit(settled), [], ensemble_filter.EnsembleFilter.run
    monkeypatch.setattr(ensemble_filter.EnsembleFilter, "run", lambda f, p: starts.append(f.nodes_done) or run(f, p))
    resumed = tvpfit.fit(settled, resume=first.checkpoint)
    assert (first.result.varying["power"].basis, starts) == ("walk", [300])
    assert resumed.ensemble == whole.ensemble
    assert np.std(np.interp(np.arange(400), whole.result.grid, whole.result.varying["power"].mean) - power) < 0.1


def chirp(t):
    return np.sin(0.012 * t**2)


def test_a_walk_is_fitted_beside_constants_and_another_curve_in_a_nonlinear_model():
    times = np.linspace(0, 50, 301)
    truths = {"feed": lambda t: 2 + chirp(t), "gain": lambda t: 1 + 0.3 * np.sin(t)}
    path = solved(
        lambda t, x: [truths["feed"](t) - x[0] ** 2, truths["gain"](t) * x[0] - 0.7 * x[1] + np.cos(3 * t)],
        [1, 1],
        times,
    )
    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "feed - x^2", "y": "gain*x - k*y + push*cos(3*t)"}, "positive": ["feed", "x"]},
            "constants": {"k": between(0.1, 3), "push": between(0, 5)},
            "varying": {"feed": {"basis": "walk"}, "gain": {"period": 2 * np.pi}},
            "observations": {"t": times} | dict(zip("xy", noisy(path, 0.01), strict=True)),
            "seed": 0,
        }
    )
    for name, truth in truths.items():
        assert error(result, name, truth) < 0.06
    for name, value in (("k", 0.7), ("push", 1)):
        assert abs(result.constants[name].mean - value) < 3 * result.constants[name].sd < 0.03
    assert result.warnings == []


def test_a_walk_does_not_pin_down_a_constant_that_only_scales_it():
    times = np.linspace(0, 50, 301)
    v = solved(lambda t, x: chirp(t) - x / 2, [0], times)[0]
    request = {"model": {"equations": {"v": "force/m - v/2"}}, "constants": {"m": normal(10, 2)}, "seed": 0}
    result = tvpfit.estimate(
        request | {"varying": {"force": {"basis": "walk"}}, "observations": {"t": times, "v": noisy(v, 0.02)}}
    )
    assert (result.constants["m"].mean, result.constants["m"].sd) == pytest.approx((10, 2), abs=0.7)
    assert np.max(result.varying["force"].sd) == pytest.approx(2, rel=0.3)
    assert "'m' and 'force'" in result.warnings[0].message


def test_a_stored_walk_of_uneven_roughness_predicts_as_the_fit_itself_does():
    times = np.linspace(0, 50, 301)
    x = solved(lambda t, x: np.exp(chirp(t) / 2) - x**2, [1], times)[0]
    request = {"model": {"equations": {"x": "u - x^2"}, "positive": ["u"]}, "varying": {"u": {"basis": "walk"}}}
    request |= {"observations": {"t": times, "x": noisy(x, 0.003)}, "seed": 0}
    asked = request | {"predictions": [{"grid": [5, 20, 45], "initial": {"x": 3}}]}
    stored = tvpfit.fit(request)
    assert not stored.result.varying["u"].walk.even
    found = predict(parse_request(asked), stored.checkpoint, stored.result).predictions[0]
    expected = tvpfit.estimate(asked).predictions[0]
    np.testing.assert_allclose(found.varying["u"].mean, np.exp(chirp(np.array([5, 20, 45])) / 2), atol=0.02)
    np.testing.assert_allclose(found.varying["u"].sd, expected.varying["u"].sd, rtol=0.1)
    np.testing.assert_allclose(found.states["x"].mean, [3, x[120], x[270]], atol=0.01)


@pytest.mark.parametrize(
    ("spec", "field"),
    [
        ({"basis": "walk", "terms": 5}, "terms"),
        ({"basis": "walk", "period": 5}, "basis"),
        ({"basis": "spline", "walk": {"order": 2}}, "walk"),
        ({"period": 5, "walk": {"sd": 1}}, "walk"),
        ({"basis": "steps", "trend": True}, "trend"),
    ],
)
def test_keys_that_do_not_go_with_a_walk_are_refused(spec, field):
    with pytest.raises(tvpfit.RequestError, match=f"varying.power.{field}: "):
        tvpfit.estimate(rough_block(10)[0] | {"varying": {"power": spec}})


@pytest.mark.parametrize("seed", range(4))
def test_a_mass_beside_a_rough_force_keeps_its_prior(seed):
    times, sd = np.linspace(0, 60, 151), 0.35
    force = np.cumsum(np.random.default_rng(seed).normal(size=151)) / 5
    readings = noisy(solved(lambda t, x: np.interp(t, times, force) - x / 2, [1], times, max_step=0.1)[0], 0.05, seed)
    request = {"model": {"equations": {"x": "u/m - x/2"}}, "constants": {"m": normal(1, sd)}, "varying": {"u": {}}}
    result = tvpfit.estimate(request | {"observations": {"t": times, "x": readings}, "seed": 0})
    assert result.constants["m"].mean == pytest.approx(1, abs=0.06)
    assert result.constants["m"].sd == pytest.approx(sd, rel=0.1)
    assert codes(result) == {"not_identifiable"}


@pytest.mark.parametrize("observed", [["p"], ["p", "u"]])
def test_a_drive_that_is_no_typical_walk_does_not_overrule_a_prior_but_a_further_reading_does(observed):
    """The force rings at a frequency of its own, which a less damped spring under a plainer force would explain."""
    times, rng = np.arange(600) / 5, np.random.default_rng(0)
    force = lfilter([1], [1, -1.96 * np.cos(0.6), 0.98**2], rng.normal(size=600))
    position = solved(
        lambda t, x: [x[1], np.interp(t, times, force) - 8 * x[0] - 3 * x[1]], [0, 0], times, max_step=0.1
    )
    columns = {"p": noisy(position[0], 0.002, 1), "u": noisy(force, 0.05, 2)}
    stated = 3 if observed == ["p"] else 1.5
    request = parse_request(
        {
            "model": {"equations": {"p": "v", "v": "force - 8*p - b*v"}, "outputs": {"u": "force"}},
            "constants": {"b": normal(stated, 0.15 * stated)},
            "varying": {"force": {"basis": "walk"}},
            "observations": {"t": times} | {name: columns[name] for name in observed},
            "grid": times.tolist(),
            "predictions": [{"grid": [50]}],
            "seed": 0,
        }
    )
    result = (fit := tvpfit.fit(request)).result
    assert ("priors_kept" in {each.reason for each in result.warnings}) == (observed == ["p"])
    assert result.constants["b"].mean == pytest.approx(3, abs=0.2)
    assert np.std(result.varying["force"].mean - force) < 0.2 * force.std()
    again, first = (each.predictions[0].states["p"] for each in (predict(request, fit.checkpoint, result), result))
    assert again.mean + again.sd == pytest.approx(first.mean + first.sd, rel=1e-3)
    if observed == ["p"]:
        assert result.constants["b"].sd == pytest.approx(0.45, rel=0.1)


@pytest.mark.parametrize("walk", [{"sd": 0.7}, {"timescale": 9.0}, {"order": 3, "timescale": 9.0}])
def test_a_walk_takes_any_of_its_keys_alone(walk):
    result = tvpfit.estimate(spring_request(np.sin, {"walk": walk}))
    found = result.varying["force"].walk
    assert {key: getattr(found, key) for key in walk} == walk
    assert found.even
    assert coverage(result.varying["force"], np.sin(result.grid)) > 0.8
