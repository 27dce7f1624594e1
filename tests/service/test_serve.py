"""The commands, as a person at a terminal meets them."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import anyio
import pytest

from tests.support.jobs import ended, endless_request, paper_request, submit
from tests.support.processes import eventually, is_alive, tvpfit
from tests.support.stacks import Embedded
from tvpfit_api.helpers import compute
from tvpfit_api.problems import Problem
from tvpfit_store.settings import Settings


def test_the_demo_prints_its_estimate_and_ctrl_c_leaves_nothing_behind(tmp_path, monkeypatch):
    folder = tmp_path / ("a long name, with spaces, é and 100% " * 3)
    folder.mkdir()
    (folder / "random.py").write_text("raise SystemExit('a file of the user was imported')")
    monkeypatch.chdir(folder)
    monkeypatch.setenv("TMPDIR", str(folder))
    with Embedded(folder, "--demo") as stack:
        eventually(lambda: f"Serving at {stack.url}" in stack.output())
        assert float(re.search(r"(\S+) ± \S+ +sin\(1.000 t\)", stack.output())[1]) == pytest.approx(2, abs=0.2)
        job = submit(stack.http, endless_request())
        eventually(lambda: stack.runner_of(job["id"]))
        family = stack.serve.family()
        os.killpg(stack.serve.process.pid, signal.SIGINT)
        assert stack.serve.process.wait(60) == 0
        assert not any(map(is_alive, family))
        handed_back = stack.store.get("", job["id"])
        assert (handed_back.status, handed_back.attempts) == ("queued", 0)
        assert "Traceback" not in stack.output()


def test_a_second_serve_is_told_what_is_in_its_way(service, tmp_path):
    assert "Another `tvpfit serve`" in tvpfit("serve", "--port", 0, "--data-dir", service.folder / "data").stderr
    assert "Choose another --port" in tvpfit("serve", "--port", service.port, "--data-dir", tmp_path).stderr


@pytest.mark.parametrize(
    ("command", "settings", "remedy"),
    [
        ("migrate", {}, "Set TVPFIT_DATABASE_URL"),
        ("migrate", {"database_url": "mysql://user:secret@localhost/jobs"}, "Set TVPFIT_DATABASE_URL"),
        ("worker", {"database_url": "sqlite:///{}/new.db"}, "run `tvpfit migrate`"),
        ("api", {"limits__rows": "many"}, "TVPFIT_LIMITS__ROWS"),
        ("api", {"limits__row": "5"}, "TVPFIT_LIMITS__ROW: no such setting"),
    ],
)
def test_a_wrong_setting_gives_one_line_with_the_remedy(tmp_path, command, settings, remedy):
    run = tvpfit(command, **{name: value.format(tmp_path) for name, value in settings.items()})
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert remedy in run.stderr
    assert "secret" not in run.stderr


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("tvpfit_cli.main", {"numpy", "pydantic", "sqlalchemy", "httpx"}), ("tvpfit_api.server", {"numba", "scipy"})],
)
def test_light_parts_load_nothing_heavy(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    assert not unwanted & set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_a_backup_made_while_a_job_runs_restores_the_finished_ones(service, tmp_path):
    done = submit(service.http, paper_request())
    eventually(lambda: service.http.get(done["links"]["result"]).status_code == 200)
    running = submit(service.http, endless_request())
    try:
        eventually(lambda: service.runner_of(running["id"]))
        (tmp_path / "data").mkdir()
        command = ("backup", tmp_path / "data" / "tvpfit.db", "--data-dir", service.folder / "data")
        assert tvpfit(*command).returncode == 0
        assert "exists already" in tvpfit(*command).stderr
    finally:
        service.http.delete(running["links"]["self"])
    with Embedded(tmp_path) as restored:
        assert restored.http.get(done["links"]["result"]).json() == service.http.get(done["links"]["result"]).json()
        assert restored.http.delete(running["links"]["self"]).status_code == 204


def test_health_answers_head(service):
    assert [service.http.head(f"/health/{check}").status_code for check in ("live", "ready")] == [200, 200]


def test_serve_goes_on_when_its_sockets_folder_is_cleaned_away(tmp_path):
    with Embedded(tmp_path, lease_seconds=3) as stack:
        broker = stack.broker()
        shutil.rmtree(Path(stack.broker_url.removeprefix("redis+socket://")).parent)
        eventually(lambda: not is_alive(broker))
        stack.wait_until_ready()
        assert ended(stack.http, submit(stack.http, paper_request()))["status"] == "succeeded"


def test_a_helper_that_passes_its_deadline_is_ended_and_the_next_request_served():
    service = SimpleNamespace(settings=Settings(limits={"reply_seconds": 1}), helpers=anyio.CapacityLimiter(1))

    async def slow_then_quick():
        with pytest.raises(Problem, match="'reply_seconds' of 1") as caught:
            await compute(service, True, time.sleep, 600)
        service.settings = Settings()
        return caught.value.code, await compute(service, True, abs, -2)

    assert anyio.run(slow_then_quick) == ("too_slow", 2)
