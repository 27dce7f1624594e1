"""Who may do what: keys, other sites' pages, and the address that is listened on."""

import json
import re
from pathlib import Path

import pytest
import yaml

from tests.support.jobs import ended, paper_request, result, status, submit
from tests.support.processes import tvpfit
from tvpfit_cli import startup
from tvpfit_store.database import Database
from tvpfit_store.keys import KeyStore
from tvpfit_store.settings import Settings, SetupError

OPEN_TO_ALL = {"/v1/models", "/health/live", "/health/ready"}


def operations(http, job_id):
    """Every route of the API, so that one added later is tested too."""
    for template, methods in http.get("/openapi.json").json()["paths"].items():
        path = re.sub(r"{\w*id}", job_id, template).replace("{name}", "curves")
        yield from ((method, re.sub(r"{\w+}", "svg", path)) for method in methods)


def test_a_key_is_needed_on_every_route_and_sees_only_its_own_jobs(stack):
    before_keys = submit(stack.http, paper_request())
    with stack.client(stack.keys.create("ours")) as ours, stack.client(stack.keys.create("theirs")) as theirs:
        job = ended(ours, submit(ours, paper_request(), headers={"Idempotency-Key": "same"}))
        routes = [route for route in operations(ours, job["id"]) if route[1] not in OPEN_TO_ALL]
        assert len(routes) >= 12
        for method, path in routes:
            assert stack.http.request(method, path, json={}).status_code == 401, path
            if job["id"] in path:
                assert theirs.request(method, path, json={}).status_code == 404, path
        assert theirs.get("/v1/jobs").json()["jobs"] == []
        assert submit(theirs, paper_request(), headers={"Idempotency-Key": "same"})["id"] != job["id"]
        assert ours.get(before_keys["links"]["self"]).status_code == 404
        assert status(ours, job) == job
        assert "No key is named" in tvpfit("keys", "adopt", "nobody", database_url=stack.database_url).stderr
        assert "adopted 1 job." in tvpfit("keys", "adopt", "ours", database_url=stack.database_url).stdout
        assert result(ours, before_keys)["varying"]
        batch = submit(ours, {"requests": [paper_request()]}, "/v1/batches")
        for method, path in operations(ours, batch["id"]):
            if path.startswith(batch["links"]["self"]):
                assert theirs.request(method, path).status_code == 404, path
        assert theirs.get("/v1/batches").json()["batches"] == theirs.get(batch["links"]["jobs"]).json()["jobs"] == []


def test_keys_are_made_and_revoked_from_the_command_line(stack):
    key = tvpfit("keys", "create", "pipeline", database_url=stack.database_url).stdout.strip()
    ways = [{"Authorization": f"Bearer {key}"}, {"X-API-Key": key}, {"Cookie": f"tvpfit_key={key}"}]
    assert [stack.http.get("/v1/jobs", headers=way).status_code for way in ways] == [200] * 3
    assert tvpfit("keys", "revoke", "pipeline", database_url=stack.database_url).returncode == 0
    assert [stack.http.get("/v1/jobs", headers=way).status_code for way in ways] == [401] * 3
    assert re.search("pipeline.*revoked", tvpfit("keys", "list", database_url=stack.database_url).stdout)
    assert key not in stack.output()


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"},
        {"Host": "127.0.0.1.other.example"},
    ],
)
def test_a_page_of_another_site_can_neither_submit_nor_read(service, headers):
    for reply in (
        service.http.post("/v1/jobs", json=paper_request(), headers=headers),
        service.http.get("/v1/jobs", headers=headers),
    ):
        assert reply.status_code == 403
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_our_own_pages_and_links_to_them_pass_but_another_site_s_form_does_not(service):
    for headers in ({"Origin": service.url}, {"Sec-Fetch-Site": "same-origin"}, {"Host": "[::1]:8000"}):
        assert service.http.post("/v1/jobs", json=paper_request(), headers=headers).status_code == 202
    navigation = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert service.http.get("/v1/jobs", headers=navigation).status_code == 200
    assert service.http.post("/v1/jobs", json=paper_request(), headers=navigation).status_code == 403


def test_other_machines_are_served_only_with_a_key_or_when_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(startup.socket, "create_server", lambda address, **_: address)
    settings = Settings(database_url=f"sqlite:///{tmp_path}/jobs.db")
    startup.ensure_schema(settings)
    assert startup.listen(settings, "localhost", 80) == ("127.0.0.1", 80)
    for host in ("0.0.0.0", "::", "0"):
        with pytest.raises(SetupError, match="--allow-anonymous"):
            startup.listen(settings, host, 80)
    assert startup.listen(settings.model_copy(update={"allow_anonymous": True}), "0.0.0.0", 80) == ("0.0.0.0", 80)
    KeyStore(Database(settings.database_url)).create("lab")
    assert startup.listen(settings, "0.0.0.0", 80) == ("0.0.0.0", 80)


def test_a_calibration_job_stands_for_its_runs_under_its_own_key_only(stack):
    folder = Path(__file__).parents[2] / "examples/calibration"
    calibrate, recover = (yaml.safe_load((folder / f"{name}.yaml").read_text()) for name in ("calibrate", "recover"))

    def upload(http, spec, pattern):
        files = [("file", (path.name, path.read_bytes())) for path in sorted(folder.glob(pattern))]
        return http.post("/v1/jobs", data={"spec": json.dumps(spec)}, files=files)

    with stack.client(stack.keys.create("lab")) as ours, stack.client(stack.keys.create("rivals")) as theirs:
        job = upload(ours, calibrate, "logged/*.csv").json()
        first = result(ours, job)
        assert list(first["runs"]) == ["monday", "tuesday", "wednesday"]
        later = upload(ours, recover | {"calibration": job["id"]}, "later/april.csv").json()
        assert result(ours, later)["calibration"] == first["calibration"]
        refused = upload(theirs, recover | {"calibration": job["id"]}, "later/april.csv")
        assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "calibration")
        plots = f"/v1/jobs/{job['id']}/plots"
        asked = ("runs.svg", "states.svg?run=monday", "states.svg", "states.svg?run=sunday")
        assert [ours.get(f"{plots}/{each}").status_code for each in asked] == [200, 200, 404, 404]
        assert "?run=tuesday" in ours.get(f"/jobs/{job['id']}").text
        assert "states.svg?run=monday" in ours.get(f"/jobs/{job['id']}?run=monday").text
