import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import tvpfit
from tests.estimator.cases import PERIOD, Linear, between, error, normal, single_pass, two_tones
from tvpfit.draws import fast_normal, generator
from tvpfit.filter import ensemble_filter as filter_module
from tvpfit.spec.request import parse_request


def numbers(result):
    return result.model_dump(exclude={"provenance": {"seconds"}})


def test_the_filter_approaches_the_exact_kalman_filter_as_members_grow():
    system = Linear(np.linspace(0, 8, 17), process=0.2)
    means, covariances, evidence = system.exact()
    sds = np.sqrt(np.diag(covariances[-1]))

    def distance(members, seed):
        fit = tvpfit.fit(system.request(filter={"members": members, "refine": False}, seed=seed))
        rows = [fit.ensemble.names.index(name) for name in ("x", "y", "drive.c0", "drive.c1", "drive.c2")]
        mean, covariance = np.array(fit.ensemble.mean)[rows], np.array(fit.ensemble.covariance)[np.ix_(rows, rows)]
        return [
            np.abs((mean - means[-1]) / sds).max(),
            np.abs((covariance - covariances[-1]) / np.outer(sds, sds)).max(),
            abs(fit.result.diagnostics.log_evidence - evidence),
        ]

    few, many = (np.mean([distance(members, seed) for seed in range(16)], axis=0) for members in (200, 20_000))
    assert (many < [0.05, 0.03, 0.1]).all()
    assert (many < few / 4).all()


def test_the_fast_draws_are_independent_standard_normals():
    draws = fast_normal(generator(0, 0), 20_000, 11)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    for power in (1, 2):
        assert np.abs(np.corrcoef(draws.T**power) - np.eye(11)).max() < 0.03


@pytest.mark.parametrize("form", ["direct", "derivative"])
def test_the_example_of_the_paper(form):
    fit = tvpfit.fit(single_pass(form=form))
    force = fit.result.varying["force"]
    first = 0 if form == "direct" else two_tones(0)
    np.testing.assert_allclose(force.coefficients.mean, [first, 0, 0, 0, -0.5, 2, 0], atol=0.25)
    np.testing.assert_allclose(force.frequencies, [1 / 3, 2 / 3, 1])
    assert error(fit.result, "force", two_tones) < 0.13
    assert len(fit.history.t) == 121
    assert fit.history.mean["force.c5"][-1] == pytest.approx(force.coefficients.mean[5])
    assert fit.history.sd["force.c5"][0] == pytest.approx(12 / np.sqrt(12), rel=0.2)
    assert fit.result.warnings == []


def test_the_derivative_form_tracks_the_curve_as_a_state():
    result = tvpfit.estimate(single_pass(form="derivative"))
    late = np.array(result.grid) > 30
    np.testing.assert_allclose(
        np.array(result.states["force"].mean)[late], two_tones(np.array(result.grid))[late], atol=0.4
    )
    assert result.states["force"].mean[-1] == pytest.approx(result.varying["force"].mean[-1], abs=1e-3)


def test_a_period_is_estimated_with_the_coefficients():
    spec = {"period": between(18, 20), "terms": 3, "prior": normal(0, 2)}
    period = tvpfit.estimate(single_pass(1000, varying={"force": spec})).varying["force"].period
    assert period.lower < PERIOD < period.upper
    assert period.sd < 0.1


def test_one_observed_state_is_enough():
    request = single_pass(400)
    del request["observations"]["v"], request["noise"]["observation"]["v"]
    assert error(tvpfit.estimate(request), "force", two_tones) < 0.2


@pytest.mark.slow
def test_a_seed_gives_the_same_numbers_in_a_process_that_compiles_and_in_one_that_reads_the_cache(tmp_path):
    requests = [parse_request(single_pass() | changes).document() for changes in ({}, {"filter": {}, "noise": {}})]
    script = "import json, sys, tvpfit\nfor r in json.load(sys.stdin): print(tvpfit.estimate(r).model_dump_json())"
    for order in (requests, requests[::-1]):
        there = subprocess.check_output(
            [sys.executable, "-c", script],
            input=json.dumps(order),
            text=True,
            env=os.environ | {"TVPFIT_CACHE_DIR": str(tmp_path)},
        )
        for request, line in zip(order, there.splitlines(), strict=True):
            assert numbers(tvpfit.Result.model_validate_json(line)) == numbers(tvpfit.estimate(request))


def test_a_drawn_seed_is_reported():
    first = tvpfit.estimate(single_pass(seed=None))
    assert numbers(tvpfit.estimate(single_pass(seed=first.provenance.seed))) == numbers(first)
    assert tvpfit.estimate(single_pass(seed=None)).varying != first.varying


def test_neither_the_grid_nor_pauses_change_the_fit(monkeypatch):
    expected = tvpfit.fit(single_pass()).ensemble
    monkeypatch.setattr(filter_module, "_DRAWS_AT_ONCE", 1)
    assert tvpfit.fit(single_pass(grid=[33.3, 0.1, 70])).ensemble == expected


def test_progress_rises_to_one_and_can_stop_the_run(monkeypatch):
    monkeypatch.setattr("tvpfit.progress._QUIET_SECONDS", -1)
    shares = []
    tvpfit.fit(single_pass(2000), progress=shares.append)
    assert shares == sorted(shares)
    assert len(set(shares)) > 10
    assert shares[-1] == 1

    def stop(share):
        raise KeyboardInterrupt(share)

    with pytest.raises(KeyboardInterrupt) as stopped:
        tvpfit.fit(single_pass(2000), progress=stop)
    assert stopped.value.args[0] < 0.5
