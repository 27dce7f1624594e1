"""The API keeps to its OpenAPI document, and the document's page works."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support.jobs import ended, paper_request, submit
from tests.support.stacks import Embedded

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]


def test_every_field_and_parameter_is_described(service):
    document = service.http.get("/openapi.json").json()
    described = {
        f"{model}.{name}": field
        for model, schema in document["components"]["schemas"].items()
        for name, field in schema.get("properties", {}).items()
    }
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            described[f"{method} {path}"] = operation
            described |= {f"{method} {path} {each['name']}": each for each in operation.get("parameters", [])}
    assert {"Request.varying", "Result.warnings", "post /v1/jobs Prefer"} <= described.keys()
    assert [name for name, item in described.items() if not item.get("description")] == []


def test_every_schema_that_is_referred_to_exists(service):
    reply = service.http.get("/openapi.json")
    referred_to = set(re.findall(r'#/components/schemas/([^"]+)', reply.text))
    assert referred_to - reply.json()["components"]["schemas"].keys() == set()


@pytest.mark.slow
def test_schemathesis_finds_no_crash_and_no_reply_outside_the_schema(tmp_path):
    with Embedded(tmp_path, limits__job_seconds=2) as stack:
        # A real job, or every route below a job would only ever be seen to say 404. Deleting it is left to the end.
        job = ended(stack.http, submit(stack.http, paper_request(filter={})))
        (tmp_path / "schemathesis.toml").write_text(f'[parameters]\n"path.id" = "{job["id"]}"\n"query.workers" = 1\n')
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{stack.url}/openapi.json", "--seed=1"]
        options = [f"--checks={','.join(CHECKS)}", "--phases=examples,fuzzing", "--max-examples=15"]
        for methods in ("--exclude-method=DELETE", "--include-method=DELETE"):
            run = subprocess.run(
                [*command, *options, "--suppress-health-check=all", methods],
                cwd=tmp_path,
                capture_output=True,
                text=True,
            )
            assert run.returncode == 0, run.stdout + run.stderr
        answered = {line["path"] for line in stack.log_lines() if line.get("status") in (200, 202)}
        assert {*job["links"].values(), job["links"]["self"] + "/predictions"} <= answered


def test_the_docs_page_needs_no_other_host_and_its_example_runs(service):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{service.url}/docs")
        page.locator("#operations-Submit-submit_job .opblock-summary-control").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"succeeded"', timeout=120_000)
    assert [url for url in asked if not url.startswith((service.url, "data:"))] == []
