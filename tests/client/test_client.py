"""The client against a running service."""

from uuid import uuid4

import numpy as np
import pandas as pd
import pytest

from tests.support.jobs import endless_request, paper_request
from tvpfit import EstimationError, Request, RequestError
from tvpfit_client import Client, ServiceError


@pytest.fixture
def client(service):
    with Client(service.url) as made:
        yield made


def test_every_form_of_the_observations_gives_the_same_curve(client, tmp_path):
    request = paper_request()
    spec = {key: value for key, value in request.items() if key != "observations"}
    frame = pd.DataFrame(request["observations"])
    frame.to_csv(path := tmp_path / "Meßwerte.csv", sep=";", decimal=",", index=False)
    jobs = [
        client.submit(request),
        client.submit(Request.model_validate(request)),
        client.submit(spec | {"observations": frame, "grid": np.array([0, 60]), "seed": np.int64(1)}),
        client.submit(spec, path),
    ]
    first, *others = [client.result(job).varying["force"] for job in jobs]
    assert first.coefficients.mean[5] == pytest.approx(2, abs=0.3)
    assert others == [first] * 3
    assert "Cells are separated by semicolons." in jobs[-1].notes


def test_a_frame_is_read_as_in_the_library(client):
    request = paper_request()
    rows = request["observations"]
    frame = pd.DataFrame(rows).rename(columns={"p": "Position"}).assign(Operator="Ada")
    frame["t"] = pd.to_timedelta(frame["t"], unit="min")
    job = client.submit(request | {"observations": frame, "columns": {"p": "position"}, "time_unit": "minute"})
    assert client.request(job)["observations"] == rows
    assert "Not used: 'Operator'." in job.notes
    later = client.add_observations(job, {"t": pd.to_timedelta(["61min"]), "p": [0.4]})
    assert client.request(later)["observations"]["t"][-1] == 61


def test_a_job_is_followed_fetched_and_deleted_by_its_id(client):
    job_id, seen = client.submit(paper_request()).id, []
    assert client.wait(job_id, progress=seen.append).status == "succeeded"
    assert seen[-1] == 1
    assert client.history(job_id).rows == 121
    assert len(client.ensemble(job_id).members) == 100
    client.delete(job_id)
    with pytest.raises(ServiceError) as caught:
        client.job(job_id)
    assert (caught.value.status, caught.value.code) == (404, "not_found")


def test_jobs_follow_from_a_job(client):
    job = client.submit(paper_request())
    later = client.add_observations(job, {"t": np.array([60.5, 61]), "p": np.array([0.4, np.nan])})
    assert (later.parent, client.history(later).rows) == (job.id, 123)
    predicted = client.add_predictions(job, [{"grid": [0, 1], "initial": {"p": 1, "v": -1}}])
    assert client.result(predicted).predictions[0].states["p"].mean[0] == pytest.approx(1)


def test_a_rerun_under_its_own_key_gets_the_same_job(client):
    key = f"März {uuid4()}"
    assert len({client.submit(paper_request(), idempotency_key=key).id for _ in range(2)}) == 1
    with pytest.raises(RequestError, match="another request"):
        client.submit(paper_request(seed=2), idempotency_key=key)


def test_a_refusal_is_the_error_that_the_library_raises(client):
    with pytest.raises(RequestError) as caught:
        client.submit(paper_request(predictions=[{"grid": [-1]}]))
    assert caught.value.faults[0].path == ("predictions", 0, "grid")


def test_a_wait_can_time_out_and_a_job_be_cancelled(client):
    job = client.submit(endless_request())
    try:
        with pytest.raises(TimeoutError, match=job.id):
            client.wait(job, timeout=0)
    finally:
        client.cancel(job)
    with pytest.raises(EstimationError) as caught:
        client.result(job)
    assert caught.value.code == "cancelled"


def test_a_batch_is_waited_for_listed_drawn_cancelled_and_deleted(client, monkeypatch):
    monkeypatch.setattr("tvpfit_client.client._LONGEST_PAGE", 2)
    request = paper_request()
    frames = [request | {"observations": pd.DataFrame(request["observations"]), "label": name} for name in "abc"]
    batch = client.submit_batch(frames, label="three")
    assert client.results(batch.id)["label"] == ["a", "b", "c"]
    assert (client.wait(batch).counts["succeeded"], client.batch(batch.id).label) == (3, "three")
    jobs = list(client.jobs(batch=batch))
    assert [(job.label, job.batch) for job in jobs] == [(name, batch.id) for name in "cba"]
    assert client.figure(jobs[0]).startswith(b"\x89PNG")
    assert b"<svg" in client.figure(jobs[0], "states", kind="svg")
    slow = client.submit_batch([endless_request()])
    assert client.cancel(slow).status == "cancelled"
    for each in (batch, slow):
        client.delete(each)
        assert list(client.jobs(batch=each.id)) == []
