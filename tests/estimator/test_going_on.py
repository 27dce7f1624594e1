import io
import json
from pathlib import Path

import numpy as np
import pytest

import tvpfit
from tests.estimator.cases import error, single_pass, spring_request, two_tones
from tvpfit.filter import ensemble_filter as filter_module
from tvpfit.pipeline import predict
from tvpfit.spec.request import parse_request

STORED = Path(__file__).parent / "stored"


def first_rows(request, count):
    return request | {"observations": {name: column[:count] for name, column in request["observations"].items()}}


@pytest.fixture
def filtered_from(monkeypatch):
    """The node at which each run of the filter started."""
    starts, run = [], filter_module.EnsembleFilter.run
    monkeypatch.setattr(
        filter_module.EnsembleFilter, "run", lambda self, *given: starts.append(self.nodes_done) or run(self, *given)
    )
    return starts


@pytest.mark.parametrize("form", ["direct", "derivative"])
def test_a_single_pass_goes_on_over_the_new_rows_alone(form, filtered_from):
    request = single_pass(form=form)
    whole, checkpoint = tvpfit.fit(request), None
    for count in (30, 77, 121):
        resumed = tvpfit.fit(first_rows(request, count), resume=checkpoint)
        checkpoint = resumed.checkpoint
    assert filtered_from == [0, 0, 30, 77]
    assert (resumed.ensemble, resumed.history) == (whole.ensemble, whole.history)
    assert (resumed.result.varying, resumed.result.diagnostics) == (whole.result.varying, whole.result.diagnostics)
    np.testing.assert_allclose(resumed.result.states["p"].mean, whole.result.states["p"].mean, atol=1e-4)


def test_a_thinned_history_goes_on_too(monkeypatch):
    monkeypatch.setattr(filter_module, "_HISTORY_ROWS", 20)
    whole = tvpfit.fit(single_pass()).history
    assert tvpfit.fit(single_pass(), resume=tvpfit.fit(first_rows(single_pass(), 38)).checkpoint).history == whole
    assert whole.thinned
    assert (whole.t[:2], whole.t[-1], whole.rows) == ([0, 4], 60, 121)


def test_a_checkpoint_of_other_rows_is_not_trusted(filtered_from):
    other = first_rows(single_pass(), 60)
    other["observations"]["p"] = other["observations"]["p"] + 1
    assert tvpfit.fit(single_pass(), resume=tvpfit.fit(other).checkpoint).ensemble == tvpfit.fit(single_pass()).ensemble
    assert filtered_from == [0, 0, 0]


@pytest.mark.parametrize("spec", [None, {}, {"basis": "spline"}])
def test_refinement_from_an_earlier_answer_ends_where_a_new_one_does(spec):
    request = spring_request(spec=spec)
    resumed = tvpfit.fit(request, resume=tvpfit.fit(first_rows(request, 90)).checkpoint).result
    assert error(resumed, "force", two_tones) == pytest.approx(
        error(tvpfit.estimate(request), "force", two_tones), abs=0.01
    )


def test_what_is_no_checkpoint_is_refused():
    newer = io.BytesIO()
    np.savez(newer, format_version=99)
    for data, words in ((b"junk", "no checkpoint"), (newer.getvalue(), "upgrade")):
        with pytest.raises(tvpfit.EstimationError, match=words):
            tvpfit.fit(single_pass(), resume=data)


def test_the_first_stored_format_still_opens():
    request = parse_request(single_pass(20, grid=[0, 60], predictions=[{"grid": [60, 61]}]))
    result = tvpfit.Result.model_validate_json((STORED / "result-1.json").read_text())
    prediction = predict(request, (STORED / "checkpoint-1.npz").read_bytes(), result).predictions[0]
    assert prediction.states["p"].mean[0] == pytest.approx(result.states["p"].mean[-1])
    assert prediction.varying["force"].mean[0] == pytest.approx(result.varying["force"].mean[-1])


@pytest.mark.parametrize("version", [2, 3], ids=["a walk with a profile", "a mixture of forms"])
def test_the_later_stored_formats_still_open(version):
    stored = json.loads((STORED / f"request-{version}.json").read_text())
    request = parse_request(stored | {"predictions": [{"grid": [10, 30]}]})
    result = tvpfit.Result.model_validate_json((STORED / f"result-{version}.json").read_text())
    band = predict(request, (STORED / f"checkpoint-{version}.npz").read_bytes(), result).predictions[0].varying["u"]
    assert (np.abs(np.subtract(band.mean, result.varying["u"].mean)) < result.varying["u"].sd).all()
