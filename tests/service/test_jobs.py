"""What a client sees, on SQLite with the embedded broker and on Postgres with Redis."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import tvpfit
from tests.support.jobs import WAIT, ended, endless_request, numbers, paper_request, result, status, submit
from tests.support.processes import eventually

SCENARIO = {"grid": {"start": 0, "stop": 20, "step": 0.5}, "initial": {"p": 1, "v": -1}}


def rows(request, part):
    return {name: column[part] for name, column in request["observations"].items()}


def metrics(http):
    families = text_string_to_metric_families(http.get("/metrics").text)
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_a_job_gives_the_numbers_of_the_library(http):
    reply = http.post("/v1/jobs", json=paper_request())
    assert (reply.status_code, reply.headers["Location"]) == (202, f"/v1/jobs/{reply.json()['id']}")
    fit = tvpfit.fit(paper_request())
    assert numbers(result(http, reply.json())) == numbers(fit.result.model_dump(mode="json"))
    job = status(http, reply.json())
    assert (job["progress"], job["attempts"], job["error"]) == (1, 1, None)
    assert job["created_at"] and job["started_at"] and job["finished_at"]
    assert http.get(job["links"]["history"]).json() == fit.history.model_dump(mode="json")
    assert http.get(job["links"]["ensemble"]).json() == fit.ensemble.model_dump(mode="json")


def test_the_stored_request_has_its_seed_and_gives_the_same_numbers_again(http):
    job = submit(http, paper_request(seed=None))
    understood = http.get(job["links"]["request"]).json()
    assert understood["seed"] == result(http, job)["provenance"]["seed"]
    assert numbers(result(http, submit(http, understood))) == numbers(result(http, job))


def test_waiting_gives_200_only_if_the_job_ended(http):
    reply = http.post("/v1/jobs", json=paper_request(), headers=WAIT)
    assert (reply.status_code, reply.json()["status"]) == (200, "succeeded")
    reply = http.post("/v1/jobs", json=endless_request(), headers={"Prefer": "respond-async, wait=0.1"})
    assert (reply.status_code, reply.json()["finished_at"]) == (202, None)
    unfinished = http.get(reply.json()["links"]["result"])
    assert (unfinished.status_code, unfinished.json()["code"]) == (409, "not_finished")
    assert 0 < eventually(lambda: status(http, reply.json())["progress"]) < 1


@pytest.mark.parametrize("spec_as_file", [False, True])
def test_a_form_with_a_file_gives_what_json_gives(http, spec_as_file):
    spec = paper_request()
    table = spec.pop("observations")
    lines = [";".join(map(str, row)).replace(".", ",") for row in [table, *zip(*table.values(), strict=True)]]
    parts = {"spec": ("spec.json" if spec_as_file else None, json.dumps(spec)), "file": ("run.csv", "\n".join(lines))}
    job = http.post("/v1/jobs", files=parts).json()
    assert job["notes"]
    assert numbers(result(http, job)) == numbers(result(http, submit(http, paper_request())))


def test_a_run_that_fails_says_why(http):
    request = paper_request(model={"equations": {"p": "v", "v": "sqrt(-1 - force^2) + m + k + b"}})
    job = ended(http, submit(http, request))
    with pytest.raises(tvpfit.EstimationError) as raised:
        tvpfit.estimate(request)
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert job["error"] == {"code": raised.value.code, "message": raised.value.message}
    assert raised.value.message in http.get(job["links"]["result"]).json()["detail"]
    assert metrics(http)["tvpfit_job_failures_total", raised.value.code] == 1


def test_predictions_come_from_the_stored_posterior(http):
    parent = ended(http, submit(http, paper_request()))
    fitted, ensemble = result(http, parent), http.get(parent["links"]["ensemble"]).json()
    child = submit(http, {"predictions": [SCENARIO]}, parent["links"]["self"] + "/predictions")
    http.delete(parent["links"]["self"])
    predicted = result(http, child)
    assert child["parent"] == parent["id"]
    assert predicted["varying"] == fitted["varying"]
    assert http.get(child["links"]["ensemble"]).json() == ensemble
    direct = tvpfit.estimate(paper_request(predictions=[SCENARIO])).predictions[0]
    np.testing.assert_allclose(predicted["predictions"][0]["states"]["p"]["mean"], direct.states["p"].mean, atol=1e-6)


def test_summaries_come_from_the_stored_posterior_and_the_job_keeps_its_file(http):
    spec = paper_request(filter={}, noise={}, predictions=[SCENARIO])
    file = {"file": ("spring.json", json.dumps(spec.pop("observations")))}
    parent = ended(http, http.post("/v1/jobs", data={"spec": json.dumps(spec)}, files=file).json())
    fitted = result(http, parent)
    path = parent["links"]["self"] + "/summaries"
    refused = http.post(path, json={"summaries": {"push": "total(froce)"}})
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "summaries.push")
    child = submit(http, {"summaries": {"push": "total(force, 0, 3)"}}, path)
    http.delete(parent["links"]["self"])
    answered = result(http, child)
    assert answered["summaries"]["push"]["mean"] == pytest.approx(2 * (1 - np.cos(3)) - 0.75 * np.sin(2), rel=0.1)
    assert numbers(answered) == numbers(fitted) | {"summaries": answered["summaries"]}
    assert "spring.json" in http.get("/new", params={"from": child["id"]}).text
    predicted = result(http, submit(http, {"predictions": [SCENARIO]}, child["links"]["self"] + "/predictions"))
    assert predicted["summaries"] == answered["summaries"]


def test_later_rows_equal_one_pass_though_the_parents_are_deleted(http):
    whole = paper_request()
    job = ended(http, submit(http, whole | {"observations": rows(whole, slice(40))}))
    for part in (slice(40, 80), slice(80, None)):
        child = submit(http, {"observations": rows(whole, part)}, job["links"]["self"] + "/observations")
        assert http.delete(job["links"]["self"]).status_code == 204
        job = ended(http, child)
    continued, at_once = (result(http, each)["varying"]["force"] for each in (job, submit(http, whole)))
    np.testing.assert_allclose(continued["coefficients"]["mean"], at_once["coefficients"]["mean"], rtol=1e-9)
    refused = http.post(job["links"]["self"] + "/observations", json={"observations": rows(whole, slice(2))})
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "observations.t")


def test_later_rows_with_refinement_reach_the_answer_for_the_whole_record(http):
    whole = paper_request(filter={})
    parent = ended(http, submit(http, whole | {"observations": rows(whole, slice(80))}))
    child = submit(http, {"observations": rows(whole, slice(80, None))}, parent["links"]["self"] + "/observations")
    continued, at_once = (result(http, job)["varying"]["force"]["coefficients"] for job in (child, submit(http, whole)))
    np.testing.assert_allclose(continued["mean"], at_once["mean"], atol=0.2 * min(at_once["sd"]))


def test_repeats_under_an_idempotency_key_give_one_job(http):
    request, key = paper_request(seed=None, label="repeated"), {"Idempotency-Key": "run 7"}
    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(lambda _: submit(http, request, headers=key)["id"], range(8)))
    assert [job["id"] for job in http.get("/v1/jobs", params={"label": "repeated"}).json()["jobs"]] == list(ids)
    refused = http.post("/v1/jobs", json=paper_request(), headers=key)
    assert (refused.status_code, refused.json()["code"]) == (422, "idempotency_key_reused")


def test_a_repeat_finds_its_job_after_the_parent_is_deleted(http):
    parent = ended(http, submit(http, paper_request()))
    asked = ({"predictions": [SCENARIO]}, parent["links"]["self"] + "/predictions")
    child = submit(http, *asked, headers={"Idempotency-Key": "child"})
    http.delete(parent["links"]["self"])
    assert submit(http, *asked, headers={"Idempotency-Key": "child"})["id"] == child["id"]
    assert [http.get(link).status_code for link in parent["links"].values()] == [404] * 5


def test_jobs_are_listed_in_pages_and_by_filter(http):
    jobs = [ended(http, submit(http, paper_request(label="listed"))) for _ in range(3)]

    def listed(**filters):
        return http.get("/v1/jobs", params={"label": "listed"} | filters).json()

    first = listed(limit=2)
    assert first["jobs"] == [jobs[2], jobs[1]]
    assert listed(limit=2, cursor=first["next_cursor"]) == {"jobs": [jobs[0]], "next_cursor": None}
    assert listed(created_after=jobs[0]["created_at"], created_before=jobs[2]["created_at"])["jobs"] == [jobs[1]]
    assert listed(status="failed")["jobs"] == []


def test_metrics_count_what_waits_runs_and_has_ended(http):
    before = metrics(http)
    ended(http, submit(http, paper_request()))
    for _ in range(3):
        submit(http, endless_request())
    after = eventually(lambda: (now := metrics(http))["tvpfit_jobs_running",] == 2 and now)
    assert after["tvpfit_queue_depth", "long"] == 1
    assert after["tvpfit_queue_age_seconds", "long"] > 0
    for name in [("tvpfit_jobs_ended_total", "succeeded"), ("tvpfit_job_duration_seconds_count",)]:
        assert after[name] == before[name] + 1


def test_logs_follow_a_request_into_the_worker_and_keep_text_as_text(stack, http):
    job = ended(http, submit(http, paper_request(), headers={"X-Request-ID": "trace-42"}))

    def traced():
        lines = [line for line in stack.log_lines() if line.get("request_id") == "trace-42"]
        return {(line["part"], line["message"], line.get("job_id")) for line in lines}

    eventually(lambda: {("api", "job accepted", job["id"]), ("worker", "job succeeded", job["id"])} <= traced())
    assert http.get('/v1/%0A{"message":"forged"}%0A', headers={"X-Request-ID": "a b"}).headers["X-Request-ID"] != "a b"
    eventually(lambda: any("forged" in line.get("path", "") for line in stack.log_lines()))
    assert not any(line["message"] == "forged" for line in stack.log_lines())
