"""Limits on a request, on a key's queue and on a run, set low so that they are cheap to reach."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from sqlalchemy import update

from tests.support.jobs import ended, endless_request, long_request, paper_request, status, submit
from tests.support.processes import eventually, frozen
from tvpfit_store.broker import Broker
from tvpfit_store.records import NewJob, Sender
from tvpfit_store.schema import jobs

SETTINGS = {
    "limits__body_mb": 2,
    "limits__rows": 20_000,
    "limits__queued_jobs": 3,
    "limits__job_seconds": 4,
    "limits__memory_mb": 150,
    "retention_days": 1,
}


def refused(reply, status_code):
    assert (reply.status_code, reply.headers["Content-Type"]) == (status_code, "application/problem+json")
    assert len(reply.content) < 10_000
    return reply.json()["detail"]


def test_a_declared_body_past_the_limit_is_refused_before_any_of_it_is_sent(stack):
    with socket.create_connection(("127.0.0.1", stack.port), timeout=60) as connection:
        connection.sendall(b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize("media_type", ["application/json", "multipart/form-data; boundary=b"])
def test_a_chunked_body_past_the_limit_is_refused(http, media_type):
    head = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a.csv"\r\n\r\n'
    reply = http.post("/v1/jobs", content=iter([head, *[b"1" * 2**16] * 40]), headers={"Content-Type": media_type})
    assert "'body_mb' of 2" in refused(reply, 413)


@pytest.mark.parametrize(
    ("request_data", "limit"),
    [
        (long_request(20_001, members=100), "rows"),
        (paper_request(observations={"t": [0] * 200_000}), "rows"),
        (paper_request(grid=[0] * 200_000), "grid_points"),
        (paper_request(filter={"members": 100_001}), "members"),
        (paper_request(varying={"force": {"terms": 501}}), "terms"),
        (paper_request(varying={"force": {"terms": 400}}, filter={"members": 90_000}), "memory_mb"),
    ],
)
def test_a_request_past_a_limit_is_refused_by_its_name(http, request_data, limit):
    assert f"limit '{limit}'" in refused(http.post("/v1/jobs", json=request_data), 422)


def test_a_large_body_is_parsed_where_it_holds_up_nobody(stack, http):
    large = long_request(20_000, members=10)
    submit(http, large)
    (helper,) = stack.api().children()
    with ThreadPoolExecutor() as pool:
        with frozen(helper):
            upload = pool.submit(submit, http, large)
            assert not wait([upload], timeout=1).done
            assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
        assert upload.result()["status"] == "queued"


def test_a_full_queue_gives_429_but_a_repeat_still_finds_its_job(http):
    slow = long_request(20_000, members=20_000)
    first = submit(http, slow, headers={"Idempotency-Key": "first"})
    reply = eventually(lambda: (sent := http.post("/v1/jobs", json=slow)).status_code != 202 and sent, pause=0)
    assert "'queued_jobs' of 3" in refused(reply, 429)
    assert int(reply.headers["Retry-After"]) > 0
    assert submit(http, slow, headers={"Idempotency-Key": "first"})["id"] == first["id"]


def test_jobs_past_their_time_or_memory_fail_with_that_reason_and_others_go_on(stack, http):
    slow = submit(http, long_request(20_000, members=40_000))
    # The API would refuse this one, so it stands for a job whose need was underestimated.
    request = endless_request(varying={"force": {"period": 20, "terms": 300, "prior": {"mean": 0, "sd": 1}}})
    hungry, _ = stack.store.submit(Sender("", 9), NewJob(json.dumps(request).encode(), "long"))
    Broker(stack.broker_url).publish("long")
    for job, code, limit in [
        (http.get(f"/v1/jobs/{hungry.id}").json(), "memory_limit", "'memory_mb' of 150"),
        (slow, "time_limit", "'job_seconds' of 4"),
    ]:
        assert ended(http, job)["error"]["code"] == code
        assert limit in status(http, job)["error"]["message"]
        assert status(http, job)["attempts"] == 1
    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"


def test_old_jobs_are_deleted_under_retention(stack, http):
    old, recent = (ended(http, submit(http, paper_request())) for _ in range(2))
    with stack.database.transaction() as connection:
        connection.execute(update(jobs).where(jobs.c.id == old["id"]).values(finished_at=0))
    eventually(lambda: http.get(old["links"]["self"]).status_code == 404)
    assert status(http, recent) == recent
