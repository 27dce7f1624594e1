"""What the releases stored opens today, and the first one's client reads what today's service gives."""

import hashlib
import io
import json
import lzma
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import psycopg
import pytest

from tests.service.released import make_6c8bfe7 as second_release
from tests.service.released.make import AHEAD, LATER
from tests.support.jobs import paper_request, result, submit
from tests.support.processes import environment
from tests.support.stacks import Distributed, Embedded
from tvpfit.model.catalogue import catalogue

RELEASE = "e80574c"
HERE = Path(__file__).with_name("released")
OLD_PROGRAM = """
import json, sys, tvpfit, tvpfit_client
assert all(module.__file__.startswith(sys.argv[2]) for module in (tvpfit, tvpfit_client))
with tvpfit_client.Client(sys.argv[1]) as client:
    for request in json.load(sys.stdin):
        job = client.submit(request)
        result, history, ensemble = client.result(job), client.history(job), client.ensemble(job)
        predicted = client.result(client.add_predictions(job, [{"grid": result.grid[:2]}]))
        print(len(result.varying), len(history.t) > 0, len(ensemble.members) > 0, len(predicted.predictions))
        client.delete(job)
"""


@pytest.fixture(params=["sqlite", "postgres"])
def upgraded(request, tmp_path):
    """Today's service on the release's data, and what the release answered."""
    if request.param == "sqlite":
        (tmp_path / "data").mkdir()
        (tmp_path / "data" / "tvpfit.db").write_bytes(lzma.decompress((HERE / "tvpfit.db.xz").read_bytes()))
        stack = Embedded(tmp_path, lease_seconds=3)
    else:
        stack = Distributed(tmp_path, request.getfixturevalue("postgres"), workers=1, lease_seconds=3)
        with psycopg.connect(stack.database_url) as connection:
            connection.execute(lzma.decompress((HERE / "postgres.sql.xz").read_bytes()))
    with stack:
        yield stack.http, json.loads((HERE / "served.json").read_text())[request.param]


def test_the_releases_jobs_are_served_as_before_and_can_be_gone_on_with(upgraded):
    http, served = upgraded
    assert {each["job"]["status"] for each in served.values()} == {"succeeded", "failed", "cancelled", "queued"}
    for job, digests in ((each["job"], each["sha256"]) for each in served.values()):
        assert {name: hashlib.sha256(http.get(job["links"][name]).content).hexdigest() for name in digests} == digests
        if job["status"] == "queued":
            assert result(http, job)["varying"]["force"]["mean"]
        else:
            assert http.get(job["links"]["self"]).json() == job | {"batch": None}
    for name in ("single pass", "refined", "predicted"):
        path = served[name]["job"]["links"]["self"]
        result(http, longer := submit(http, LATER, f"{path}/observations"))
        assert http.get(longer["links"]["history"]).json()["rows"] == http.get(f"{path}/history").json()["rows"] + 2
        (prediction,) = result(http, submit(http, AHEAD, f"{path}/predictions"))["predictions"]
        assert prediction["states"]["p"]["mean"][0] == pytest.approx(1)
        assert http.get(f"{path}/result.csv").is_success
        answers = result(http, submit(http, {"summaries": {"top": "peak(force)"}}, f"{path}/summaries"))["summaries"]
        assert answers["top"]["lower"] < answers["top"]["mean"] < answers["top"]["upper"]
        assert http.get(path.removeprefix("/v1")).is_success
    same = paper_request(filter={"members": 30, "refine": False})
    assert submit(http, same, headers={"Idempotency-Key": "single pass"})["id"] == served["single pass"]["job"]["id"]


def test_the_releases_client_parses_todays_results(service, tmp_path):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parents[2], capture_output=True)
    if archive.returncode:
        pytest.xfail("this checkout lacks the history that holds the release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(files.extractfile(member).read())
    old_examples = [path.stem for path in (tmp_path / "estimator/tvpfit/model/catalogue").glob("*.yaml")]
    requests = [paper_request(), *(catalogue()[name].request for name in old_examples)]
    # A wild reading, and a rough curve: today's answers have a new kind of warning, and a walk.
    rough = paper_request(varying={"force": {}}, filter={}, noise={})
    rough["observations"]["p"] = [
        cell + (row % 7) + 90 * (row == 50) for row, cell in enumerate(rough["observations"]["p"])
    ]
    run = subprocess.run(
        [sys.executable, "-P", "-c", OLD_PROGRAM, service.url, str(tmp_path)],
        input=json.dumps([*requests, rough]),
        env=environment() | {"PYTHONPATH": f"{tmp_path}/estimator:{tmp_path}/client"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.stdout.splitlines() == [f"{len(each['varying'])} True True 1" for each in [*requests, rough]], run.stderr


def power_at(time, document):
    return np.interp(time, document["grid"], document["varying"]["power"]["mean"])


def test_walks_runs_calibrations_and_batches_of_the_second_release_are_served_and_go_on(tmp_path):
    folder = HERE / "6c8bfe7"
    served = json.loads((folder / "served.json").read_text())
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "tvpfit.db").write_bytes(lzma.decompress((folder / "tvpfit.db.xz").read_bytes()))
    with Embedded(tmp_path) as stack:
        http = stack.http
        for job, digests in ((each["job"], each["sha256"]) for each in served.values()):
            assert http.get(job["links"]["self"]).json() == job
            found = {name: hashlib.sha256(http.get(job["links"][name]).content).hexdigest() for name in digests}
            assert found == digests

        runs = {"walk": None, "walk in a single pass": None, "calibrated": None, "runs": "a", "shared": "a"}
        for name, run in runs.items():
            job = served[name]["job"]
            path = job["links"]["self"]
            of_run = {"run": run} if run else {}
            stored = result(http, job)
            before = stored["runs"][run] if run else stored
            ahead = {"predictions": [second_release.AHEAD | of_run]}
            (prediction,) = result(http, submit(http, ahead, f"{path}/predictions"))["predictions"]
            assert prediction["states"]["T"]["mean"][1] == pytest.approx(before["states"]["T"]["mean"][-1], abs=0.1)

            later = {"observations": second_release.rows(0, part=slice(second_release.ROWS, None))}
            longer = result(http, submit(http, later | of_run, f"{path}/observations"))
            after = longer["runs"][run] if run else longer
            assert power_at(40, after) == pytest.approx(power_at(40, before), abs=0.15)

        calibration = served["calibrating"]["job"]["id"]
        new = second_release.request(constants={}, calibration=calibration, observations=second_release.rows(4))
        assert result(http, submit(http, new))["constants"]["loss"]["mean"] == pytest.approx(0.2, rel=0.02)
