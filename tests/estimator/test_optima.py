"""Wide priors, several solutions and posteriors that are not normal, against SciPy and quadrature."""

import numpy as np
import pytest
from scipy import optimize, stats

import tvpfit
from tests.estimator.cases import between, error, noisy, normal, solved
from tvpfit.export.estimates import solution_table

T = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])


def decades(low, high):
    return between(low, high) | {"scale": "log"}


def reasons(result):
    return [warning.reason for warning in result.warnings]


def request(equations, constants, readings, sd="auto", times=T, **changes):
    return {
        "model": {"equations": equations},
        "constants": constants,
        "initial": dict.fromkeys(equations, 0),
        "observations": {"t": times, "x": readings},
        "noise": {"observation": {"x": sd}},
        "seed": 0,
    } | changes


def assert_intervals(result, axes, logs, values=lambda axis: axis):
    """`logs` is the log of prior times likelihood, on the even grid of `axes`."""
    weights = np.exp(logs - logs.max())
    for index, (name, axis) in enumerate(axes.items()):
        own = weights.sum(axis=tuple(other for other in range(len(axes)) if other != index)) / weights.sum()
        found = result.constants[name]
        shares = np.interp([found.lower, found.upper], values(axis), own.cumsum() - own / 2)
        assert shares == pytest.approx([0.025, 0.975], abs=0.012)
    cell = np.prod([axis[1] - axis[0] for axis in axes.values()])
    assert result.diagnostics.log_evidence == pytest.approx(logs.max() + np.log(weights.sum() * cell), abs=0.1)
    assert (result.provenance.posterior, result.provenance.effective_sample_size > 1_000) == ("sampled", True)


def filling(supply, rate, times=T):
    return supply / rate * -np.expm1(-rate * times)


@pytest.mark.parametrize("prior", [decades, between])
def test_rates_known_to_eight_decades_reach_scipys_optimum_whatever_the_seed(prior):
    readings = noisy(filling(300, 0.4), 2)
    best, _ = optimize.curve_fit(lambda t, *both: filling(*both, t), T, readings, [300, 0.4])
    spec = request({"x": "s - k*x"}, {"s": prior(1e-1, 1e7), "k": prior(1e-4, 1e4)}, readings, 2)
    first, second = (tvpfit.estimate(spec | {"seed": seed}) for seed in (1, 2))
    (solution,) = first.solutions
    assert [solution.constants["s"], solution.constants["k"]] == pytest.approx(best, rel=1e-3)
    assert first.diagnostics.log_likelihood == pytest.approx(
        stats.norm(filling(*best), 2).logpdf(readings).sum(), abs=0.01
    )
    assert (first.constants, first.warnings, first.provenance.posterior) == (second.constants, [], "normal")


def test_a_curved_ridge_and_a_one_sided_constant_have_the_intervals_of_quadrature():
    readings = noisy(filling(1, 0.03), 1.5)
    result = tvpfit.estimate(
        request({"x": "s - k*x"}, {"s": decades(0.01, 100), "k": decades(1e-4, 10)}, readings, 1.5)
    )
    axes = {"s": np.linspace(np.log(0.01), np.log(100), 700), "k": np.linspace(np.log(1e-4), np.log(10), 500)}
    model = filling(np.exp(axes["s"])[:, None, None], np.exp(axes["k"])[:, None])
    logs = stats.norm(model, 1.5).logpdf(readings).sum(axis=2) - np.log(np.ptp(axes["s"]) * np.ptp(axes["k"]))
    assert_intervals(result, axes, logs, np.exp)
    assert len(result.solutions) == 1


def test_narrow_priors_are_sampled_too_where_the_posterior_is_not_normal():
    readings = noisy(0.6 * T, 8)
    result = tvpfit.estimate(request({"x": "a*b^4"}, {"a": normal(1, 0.24), "b": normal(1, 0.24)}, readings, 8))
    axes = {"a": np.linspace(-0.3, 2.3, 500), "b": np.linspace(-0.3, 2.3, 500)}
    a, b = np.meshgrid(*axes.values(), indexing="ij")
    logs = stats.norm((a * b**4)[..., None] * T, 8).logpdf(readings).sum(axis=2) + stats.norm(1, 0.24).logpdf(
        [a, b]
    ).sum(0)
    assert_intervals(result, axes, logs)


@pytest.mark.parametrize(("slope", "other"), [("a*b", lambda a: 0.6 / a), ("a^2 + b", lambda a: 0.6 - a**2)])
def test_a_very_thin_curved_ridge_is_followed_to_its_ends(slope, other):
    result = tvpfit.estimate(request({"x": slope}, {"a": normal(1, 0.2), "b": normal(0.5, 0.3)}, 0.6 * T, 0.003))
    a = np.linspace(0.01, 2, 4000)
    # Across the ridge, the likelihood's width in b is inversely as the slope's derivative by b.
    shares = np.cumsum(stats.norm(1, 0.2).pdf(a) * stats.norm(0.5, 0.3).pdf(other(a)) / (a if slope == "a*b" else 1))
    ends = np.interp([result.constants["a"].lower, result.constants["a"].upper], a, shares / shares[-1])
    assert ends == pytest.approx([0.025, 0.975], abs=0.012)
    assert reasons(result) == ["confounded"]


def test_exact_data_under_wide_priors_give_the_exact_constants():
    result = tvpfit.estimate(request({"x": "s - k*x"}, {"s": decades(1e-3, 1e3), "k": between(0, 9)}, filling(3, 0.5)))
    assert [each.mean for each in result.constants.values()] == pytest.approx([0.5, 3], rel=1e-4)
    assert len(result.solutions) == 1


def test_two_solutions_have_the_weights_of_quadrature_and_bands_that_span_them():
    readings, axis = noisy(2.25 * T, 4), np.linspace(-3, 4, 7001)
    spec = request({"x": "u^2", "y": "u"}, {"u": normal(0.4, 1)}, readings, 4)
    result = tvpfit.estimate(spec | {"predictions": [{"grid": [30]}, {"grid": [10, 30]}]})
    logs = stats.norm(axis[:, None] ** 2 * T, 4).logpdf(readings).sum(axis=1) + stats.norm(0.4, 1).logpdf(axis)
    assert_intervals(result, {"u": axis}, logs)
    positive = np.exp(logs)[axis > 0].sum() / np.exp(logs).sum()
    assert [each.weight for each in result.solutions] == pytest.approx([positive, 1 - positive], abs=0.03)
    assert [each.constants["u"] for each in result.solutions] == pytest.approx([1.5, -1.5], abs=0.1)
    assert reasons(result) == ["several_solutions"]
    for band in (result.states["y"], *(each.states["y"] for each in result.predictions)):
        assert band.lower[-1] < -30 < 30 < band.upper[-1]
    assert result.predictions[1].states["x"].mean[0] == pytest.approx(
        10 * result.solutions[0].constants["u"] ** 2, rel=0.03
    )


def test_absorption_and_elimination_can_swap_and_the_figure_shows_both():
    readings = noisy(2 * (np.exp(-0.2 * T) - np.exp(-1.1 * T)), 0.02)
    constants = {"ka": decades(0.01, 10), "ke": decades(0.01, 10), "dose": decades(0.1, 100)}
    fit = tvpfit.fit(request({"g": "-ka*g", "x": "ka*g - ke*x"}, constants, readings, initial={"g": "dose", "x": 0}))
    one, other = fit.result.solutions
    assert (one.constants["ka"], one.constants["ke"]) == pytest.approx(
        (other.constants["ke"], other.constants["ka"]), rel=1e-3
    )
    assert (one.log_likelihood, one.weight) == pytest.approx((other.log_likelihood, 0.5), abs=0.05)
    headings, rows = solution_table(fit.result)
    assert (len(headings), rows[1]) == (3, ["ka", f"{one.constants['ka']:.4g}", f"{other.constants['ka']:.4g}"])
    panels = tvpfit.plot(fit, "pairs").axes
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in panels] == [("", "ka"), ("dose", "ke"), ("ka", "")]
    assert [line.get_marker() for line in panels[0].lines] == ["o", "D", "D"]


def test_runs_share_their_solutions():
    runs = {
        name: {"observations": {"t": T, "x": noisy(start + 2.25 * T, 1, start)}} for name, start in (("a", 3), ("b", 9))
    }
    spec = request({"x": "u^2"}, {"u": between(-5, 5)}, [], initial={"x": normal(5, 10)}, runs=runs)
    del spec["observations"]
    fit = tvpfit.fit(spec)
    assert reasons(fit.result) == ["several_solutions"]
    for solution in fit.result.solutions:
        assert abs(solution.constants["u"]) == pytest.approx(1.5, abs=0.02)
        assert [solution.runs[name].initial["x"] for name in "ab"] == pytest.approx([3, 9], abs=1)
    first, second = (np.array(run.members)[:, run.names.index("u")] for run in fit.ensemble.runs.values())
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("varying", [{}, {"s": {"period": 10, "terms": 1}}])
def test_a_truth_past_the_bound_is_told_and_one_near_it_is_not(varying):
    def fitted(prior):
        constants = {"k": prior} | ({} if varying else {"s": 3})
        return tvpfit.estimate(
            request({"x": "s - k*x"}, constants, noisy(filling(3, 0.5), 0.02), 0.02, varying=varying)
        )

    assert "at_bound" in reasons(fitted(between(0.2, 0.46)))
    assert reasons(fitted(between(0, 100))) == []


@pytest.mark.parametrize("shared", [False, True])
def test_wide_priors_beside_a_curve(shared):
    def supply(t):
        return 1 + 0.3 * np.sin(t / 2)

    times = np.linspace(0, 30, 150)
    x, y = solved(lambda t, z: [supply(t) - z[0], 3e3 * z[0] - 0.2 * z[1]], [0, 0], times)
    result = tvpfit.estimate(
        request(
            {"x": "s - x", "y": "a*x - b*y"},
            {"a": decades(1e-3, 1e6), "b": decades(1e-5, 1e5)},
            [],
            varying={"s": {"shared": shared}},
        )
        | {"observations": {"t": times, "x": noisy(x, 0.02), "y": noisy(y, 50, 1)}}
        | ({"runs": {"again": {"observations": {"t": times, "x": noisy(x, 0.02, 2)}}}} if shared else {})
    )
    assert result.solutions[0].constants == pytest.approx({"a": 3e3, "b": 0.2}, rel=0.03)
    assert error(result, "s", supply) < 0.1


def test_the_log_likelihood_of_relative_noise_is_a_density_of_the_values():
    readings = filling(3, 0.5, T[1:]) * np.exp(noisy(0 * T[1:], 0.1))
    spec = request({"x": "3 - x/2"}, {}, readings, {"relative": 0.1}, T[1:], start=0)
    expected = stats.lognorm(0.1, scale=filling(3, 0.5, T[1:])).logpdf(readings).sum()
    assert tvpfit.estimate(spec).diagnostics.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_drift_does_not_hide_a_bound():
    times = np.linspace(0, 12, 25)
    for seed in range(6):
        readings = noisy(4 * np.exp(-0.7 * times), 0.08, seed)
        spec = request({"x": "-k*x"}, {"k": between(0, 0.5)}, readings, times=times, initial={})
        assert "at_bound" in reasons(tvpfit.estimate(spec))
