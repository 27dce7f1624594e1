import csv
import io
import json

import numpy as np
import pytest
from scipy.optimize import least_squares

import tvpfit
from tests.estimator.cases import between, coverage, error, noisy, normal, solved
from tvpfit.export.estimates import assumption_lines
from tvpfit.export.spreadsheets import as_csv, curve_parts
from tvpfit.pipeline import predict
from tvpfit.spec.follow import LaterRows, with_later_rows
from tvpfit.spec.limits import Limits
from tvpfit.spec.request import parse_request
from tvpfit.tables import File, with_files

TIMES = np.linspace(0, 20, 12)
STARTS = {"low": 2.0, "middle": 6.0, "high": 18.0}


def substrate(vmax, km, start):
    return solved(lambda t, x: -vmax * x / (km + x), [start], TIMES)[0]


def kinetics(**changes):
    runs = {
        name: {"observations": {"t": TIMES, "S": noisy(substrate(1, 4, start), 0.05, seed)}}
        for seed, (name, start) in enumerate(STARTS.items())
    }
    constants = {"Vmax": between(0.01, 10) | {"scale": "log"}, "Km": between(0.1, 50)}
    return {
        "model": {"equations": {"S": "-Vmax*S/(Km + S)"}},
        "constants": constants,
        "runs": runs,
        "seed": 0,
    } | changes


def test_shared_constants_agree_with_scipy_on_all_runs_at_once():
    request = kinetics(noise={"observation": {"S": 0.05}})
    data = np.array([run["observations"]["S"] for run in request["runs"].values()])
    best = least_squares(
        lambda u: (np.array([substrate(*u[:2], start) for start in u[2:]]) - data).ravel() / 0.05,
        [1, 4, *STARTS.values()],
        diff_step=1e-5,
    )
    sds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    result = tvpfit.estimate(request)
    found = [result.constants["Vmax"], result.constants["Km"], *(run.initial["S"] for run in result.runs.values())]
    np.testing.assert_allclose(([each.mean for each in found] - best.x) / sds, 0, atol=0.25)
    np.testing.assert_allclose([each.sd for each in found], sds, rtol=0.05)
    assert (result.grid, result.warnings) == ([], [])


def test_a_linear_study_has_the_exact_posterior_and_evidence():
    """x' = a + b, where the first run has a `b` of its own."""
    times, sd = np.arange(1.0, 6), 0.3
    design = np.kron([[1, 0, 1], [1, 1, 0], [1, 1, 0]], times[:, None])
    data = noisy(design @ [1, 0.5, -1], sd)
    runs = {
        str(number): {"observations": {"t": [0, *times], "x": [None, *part]}}
        for number, part in enumerate(data.reshape(3, -1).tolist())
    }
    runs["0"]["constants"] = {"b": normal(0, 0.5)}
    request = {
        "model": {"equations": {"x": "a + b"}},
        "constants": {"a": normal(0, 2), "b": normal(0, 1)},
        "runs": runs,
    }
    result = tvpfit.estimate(request | {"initial": {"x": 0}, "noise": {"observation": {"x": sd}}, "seed": 0})
    prior = np.diag([4, 1, 0.25])
    spread = design @ prior @ design.T + sd**2 * np.eye(len(data))
    gain = prior @ design.T @ np.linalg.inv(spread)
    found = [result.constants["a"], result.constants["b"], result.runs["0"].constants["b"]]
    sds = np.sqrt(np.diag(prior - gain @ design @ prior))
    np.testing.assert_allclose(([each.mean for each in found] - gain @ data) / sds, 0, atol=0.2)
    np.testing.assert_allclose([each.sd for each in found], sds, rtol=0.2)
    evidence = -(data @ np.linalg.solve(spread, data) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=0.05)


def test_the_noise_is_pooled_over_runs_too_short_to_show_it():
    rows = [{"t": [0, 1, 2], "x": noisy(5 * np.exp(-0.4 * np.arange(3)), 0.1, seed)} for seed in range(40)]
    request = {"model": {"equations": {"x": "-k*x"}}, "constants": {"k": between(0, 2)}, "seed": 0}
    result = tvpfit.estimate(request | {"runs": {str(i): {"observations": each} for i, each in enumerate(rows)}})
    assert [run.noise.observation["x"] for run in result.runs.values()] == pytest.approx([0.1] * 40, rel=0.2)
    assert result.warnings == []


def test_every_document_knows_of_runs():
    request = kinetics(predictions=[{"run": "high", "grid": [20, 25]}])
    request["runs"]["=1+1"] = request["runs"].pop("low")
    fit = tvpfit.fit(request)
    result, names = fit.result, list(request["runs"])
    assert list(fit.history.runs) == list(fit.ensemble.runs) == names
    column = {name: np.array(run.members)[:, run.names.index("Km")] for name, run in fit.ensemble.runs.items()}
    np.testing.assert_allclose(column["high"], column["middle"], rtol=1e-6)
    assert fit.ensemble.names == ["Km", "Vmax"]
    assert result.predictions[0].states["S"].mean[0] == pytest.approx(substrate(1, 4, 18)[-1], abs=0.1)
    stored = predict(parse_request(request), fit.checkpoint, result).predictions[0]
    assert stored.states["S"].mean == pytest.approx(result.predictions[0].states["S"].mean, abs=1e-4)
    rows = list(csv.DictReader(io.StringIO(as_csv(curve_parts(result)).decode())))
    assert list(dict.fromkeys(row["run"] for row in rows)) == ["middle", "high", "'=1+1"]
    assert len(tvpfit.plot(fit, "runs").axes) == 3
    assert tvpfit.plot(fit, "states", run="high").axes[0].get_ylim()[1] > 17
    later = LaterRows(run="high", observations={"t": [22], "S": [3.2]})
    assert with_later_rows(parse_request(request), result, later).runs["high"].observations["t"][-1] == 22


def growth(t):
    return 0.2 + 0.5 * np.exp(-((t - 8) ** 2) / 20)


def wells(count, **spec):
    times = np.linspace(0, 24, 50)
    clean = solved(lambda t, x: growth(t) * x * (1 - x / 2), [0.05], times)[0]
    runs = {f"A{i}": {"observations": {"t": times, "N": noisy(clean, 0.01, i)}} for i in range(count)}
    model = {"equations": {"N": "mu*N*(1 - N/K)"}, "positive": ["N"]}
    return {"model": model, "constants": {"K": normal(2, 0.01)}, "varying": {"mu": spec}, "runs": runs, "seed": 0}


def test_replicates_share_a_curve_and_narrow_it():
    apart, together = (tvpfit.estimate(wells(6, shared=shared)) for shared in (False, True))
    first, last = together.of_run("A0"), together.of_run("A5")
    early = np.array(first.grid) < 14
    sds = np.array(first.varying["mu"].sd)
    assert np.median(np.abs(np.subtract(first.varying["mu"].mean, last.varying["mu"].mean)) / sds) < 0.3
    assert np.median((sds / apart.runs["A0"].varying["mu"].sd)[early]) < 0.7
    assert np.abs(first.varying["mu"].mean - growth(np.array(first.grid)))[early].mean() < 0.01
    assert together.warnings == []


BLOCK = {"model": {"equations": {"T": "(gain*power - T)/tau"}}, "varying": {"power": {}}, "seed": 0}
ROWS = np.linspace(0, 100, 101)


def block_run(rng, gains, missing):
    """The real block has another gain in each run, and may lose heat faster than its model."""
    gain, (first, second) = 2 * (1 + gains * rng.normal()), rng.uniform(0, 6, 2)

    def power(t):
        return 3 + np.sin(t / 6 + first) + np.sin(t / 14 + second)

    def slope(t, x):
        return (gain * power(t) - x - missing * (x - 5) ** 2) / 8

    return {"t": ROWS, "T": noisy(solved(slope, [5], ROWS)[0], 0.02, rng.integers(2**32)), "power": power(ROWS)}, power


def calibration_of(rows):
    runs = {f"day {i}": {"observations": each, "recorded": {"power": "linear"}} for i, each in enumerate(rows)}
    loose = {"gain": between(0.4, 10) | {"scale": "log"}, "tau": between(1.6, 40) | {"scale": "log"}}
    return BLOCK | {"constants": loose, "runs": runs}


def blind(rows):
    return {"observations": {"t": rows["t"], "T": rows["T"]}}


@pytest.mark.parametrize(("gains", "missing"), [(0.05, 0), (0.02, 0.05)], ids=["gain differs", "a term is missing"])
def test_bands_hold_on_new_runs_of_a_rig_that_is_not_quite_its_model(gains, missing):
    rng, inside, naive, widths = np.random.default_rng(0), [], [], []
    for _ in range(4):
        calibration = tvpfit.estimate(calibration_of([block_run(rng, gains, missing)[0] for _ in range(5)])).calibration
        for _ in range(5):
            rows, power = block_run(rng, gains, missing)
            result = tvpfit.estimate(BLOCK | blind(rows) | {"calibration": calibration.model_dump()})
            curve, truth = result.varying["power"], power(np.array(result.grid))
            inside.append(coverage(curve, truth))
            widths.append(np.mean(curve.sd) / np.sqrt(np.mean((curve.mean - truth) ** 2)))
            naive.append(np.mean(np.abs(curve.mean - truth) < 2 * np.array(curve.sd) * curve.shares.noise**0.5))
    assert np.mean(inside) > 0.9
    assert np.mean(naive) < 0.6
    assert np.median(widths) < 3


def test_a_calibration_stands_in_for_its_runs():
    rng = np.random.default_rng(1)
    logged, (rows, power) = [block_run(rng, 0.03, 0)[0] for _ in range(3)], block_run(rng, 0, 0)
    joint = tvpfit.estimate(calibration_of(logged) | blind(rows))
    sent = json.loads(joint.model_dump_json())["calibration"]
    later = tvpfit.estimate(BLOCK | blind(rows) | {"calibration": sent})
    assert len(json.dumps(sent)) < 2000
    np.testing.assert_allclose(later.varying["power"].upper, joint.varying["power"].upper, atol=0.01)
    assert joint.constants["tau"].lower < 8 < joint.constants["tau"].upper
    assert (error(later, "power", power) < 0.15, later.warnings, later.calibration) == (True, [], joint.calibration)
    assert later.varying["power"].shares.model > 0.5
    assert "from the model's measured error" in assumption_lines(later)[0]

    hot = tvpfit.estimate(BLOCK | {"observations": {"t": ROWS, "T": 2 * rows["T"]}, "calibration": sent})
    assert [warning.reason for warning in hot.warnings] == ["outside_calibration"]
    for changes, words in (
        ({"model": {"equations": {"T": "gain*power - T/tau"}}}, "calibration: it was made for other equations"),
        ({"constants": {"tau": 8}}, "constants.tau: the calibration holds"),
        ({"calibration": sent | {"format_version": 2}}, "upgrade"),
        ({"calibration": sent | {"correlations": [[1, 2], [2, 1]]}}, "calibration.correlations"),
        ({"calibration": sent | {"time_unit": "second"}, "time_unit": "hour"}, "time_unit: the calibration is in sec"),
        ({"calibration": "01HZ"}, "only a service"),
    ):
        with pytest.raises(tvpfit.RequestError, match=words):
            tvpfit.estimate(BLOCK | blind(rows) | {"calibration": sent} | changes)


def test_one_calibration_run_is_thin():
    rng = np.random.default_rng(1)
    result = tvpfit.estimate(calibration_of([block_run(rng, 0, 0)[0]]) | blind(block_run(rng, 0, 0)[0]))
    assert ("not_identifiable", "thin_calibration") in {(each.code, each.reason) for each in result.warnings}


@pytest.mark.parametrize("spec", [{"basis": "walk"}, {"basis": "spline", "terms": 30, "shrink": False}])
def test_the_sensitivity_is_how_far_a_refit_moves(spec):
    rows = block_run(np.random.default_rng(0), 0, 0)[0]
    request = BLOCK | blind(rows) | {"varying": {"power": spec}}
    result = tvpfit.estimate(request | {"constants": {"gain": 2, "tau": 8}})
    for name, changed in (("gain", {"gain": 2.1, "tau": 8}), ("tau", {"gain": 2, "tau": 8.4})):
        moved = np.subtract(
            tvpfit.estimate(request | {"constants": changed}).varying["power"].mean, result.varying["power"].mean
        )
        assert result.diagnostics.sensitivity[name]["power"].shift == pytest.approx(
            np.sqrt(np.mean(moved**2)), rel=0.08
        )
    assert "takes 'gain' as exact: 5 % there moves 'power' by" in assumption_lines(result)[1]


def test_files_give_runs():
    spec = {key: value for key, value in calibration_of([]).items() if key != "runs"}
    files = [File("a.csv", b"t,T,power\n0,1,5\n1,2,6\n"), File("new.csv", b"t,T,power\n0,3,7\n1,4,8\n")]
    request, notes = with_files(spec | {"runs": {"a": {"recorded": {"power": "hold"}}}}, files)
    assert request["observations"] == {"t": [0, 1], "T": [3, 4]}
    assert request["runs"]["a"]["observations"] == {"t": [0, 1], "T": [1, 2], "power": [5, 6]}
    assert "new.csv: Not used: 'power'." in notes
    every = parse_request(with_files(spec | {"recorded": {"power": "hold"}}, files)[0])
    assert [run.recorded for run in every.runs.values()] == [{"power": "hold"}] * 2
    plate = File("plate.csv", b"well,t,T\nA1,0,1\nB1,0,3\nA1,1,2\nB1,1,4\n")
    runs = with_files(spec | {"reading": {"runs": "well"}}, [plate])[0]["runs"]
    assert {name: run["observations"]["T"] for name, run in runs.items()} == {"A1": [1, 2], "B1": [3, 4]}
    with pytest.raises(tvpfit.RequestError, match=r"in 'b\.csv', .*line 3"):
        with_files(spec, [files[0], File("b.csv", b"t,T\n0,1\n1,x\n2,3\n3,4\n")])


ONE = {"t": [0, 1], "S": [1, 1]}


@pytest.mark.parametrize(
    ("run", "changes", "words"),
    [
        ({"observations": {"t": [0, 1], "S": [1]}}, {}, "runs.bad.observations.S: has 1 cells"),
        ({"observations": ONE, "initial": {"P": 1}}, {}, "runs.bad.initial.P"),
        ({"observations": ONE, "constants": {"km": 1}}, {}, "runs.bad.constants.km"),
        ({"observations": ONE, "recorded": {"Km": "hold"}}, {}, "runs.bad.recorded.Km"),
        ({"observations": ONE, "grid": [-1]}, {}, "runs.bad.grid"),
        ({}, {}, "runs.bad.observations: this key is required"),
        ({"observations": ONE}, {"filter": {"refine": False}}, "filter.refine: the single pass takes one run"),
        ({"observations": ONE}, {"predictions": [{"grid": [1]}]}, "predictions.0.run: .*name a run"),
        ({"observations": ONE}, {"noise": {"observation": {"P": 1}}}, "no run has this column"),
        ({"observations": ONE}, {"constants": {"Vmax": 1, "Km": between(0, 1) | {"scale": "log"}}}, "Km.low"),
    ],
)
def test_a_fault_names_the_run_and_the_field(run, changes, words):
    request = kinetics(**changes)
    with pytest.raises(tvpfit.RequestError, match=words):
        parse_request(request | {"runs": request["runs"] | {"bad": run}})


@pytest.mark.parametrize(("limits", "words"), [(Limits(runs=2), "runs: 3 is past"), (Limits(rows=30), "over all runs")])
def test_limits_count_over_all_runs(limits, words):
    with pytest.raises(tvpfit.RequestError, match=words):
        parse_request(kinetics(), limits)


def test_runs_do_not_seem_to_determine_what_none_of_them_can():
    rows = [{"t": TIMES, "x": noisy(5 * np.exp(-0.2 * TIMES), 0.02, seed)} for seed in range(6)]
    request = {"model": {"equations": {"x": "-a*b*x"}}, "constants": {"a": normal(1, 0.3), "b": normal(0.25, 0.1)}}
    result = tvpfit.estimate(
        request | {"runs": {str(i): {"observations": each} for i, each in enumerate(rows)}, "seed": 0}
    )
    # By quadrature along the ridge.
    assert result.constants["a"].sd == pytest.approx(0.237, rel=0.1)
    # On so thin a ridge the chains are worth 140 to 220 draws, as rounding has it, and the warning starts below 200.
    few_draws = ["few_draws"] * (result.provenance.effective_sample_size < 200)
    assert [warning.reason for warning in result.warnings] == ["confounded", *few_draws]


def test_a_shared_constant_and_a_curve_may_each_act_in_one_run_only():
    def run(fed, seed):
        level = solved(lambda t, x: [fed * (2 + np.sin(t / 4)) + (1 - fed) * 3 - 0.5 * x[0]], [0], TIMES)[0]
        return {"constants": {"fed": fed}, "observations": {"t": TIMES, "x": noisy(level, 0.05, seed)}}

    result = tvpfit.estimate(
        {
            "model": {"equations": {"x": "fed*feed + (1 - fed)*base - k*x"}, "positive": ["feed"]},
            "constants": {"fed": 0, "base": between(0.5, 10), "k": between(0.1, 2)},
            "varying": {"feed": {"range": between(0.5, 5)}},
            "initial": {"x": 0},
            "runs": {"a": run(1, 0), "b": run(1, 1), "c": run(0, 2)},
            "seed": 0,
        }
    )
    assert (result.constants["base"].mean, result.constants["k"].mean) == pytest.approx((3, 0.5), rel=0.05)
    assert error(result.runs["a"], "feed", lambda t: 2 + np.sin(t / 4)) < 0.15
    assert not [warning for warning in result.warnings if "'base'" in warning.message]
