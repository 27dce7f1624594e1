"""One attempt at a job, with estimators that misbehave in ways that the real one cannot be made to."""

import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from tests.support.processes import eventually
from tvpfit.spec.result import Result
from tvpfit_store.database import Database
from tvpfit_store.documents import Documents
from tvpfit_store.jobs import JobStore
from tvpfit_store.migrations import migrate
from tvpfit_store.records import NewJob, Sender
from tvpfit_store.settings import Settings
from tvpfit_store.troubles import DatabaseFull, DatabaseUnavailable
from tvpfit_worker import attempt

DEAF_ESTIMATOR = """
import sys, time
from types import SimpleNamespace
from tvpfit_store.database import Database
from tvpfit_store.jobs import JobStore
from tvpfit_store.settings import Settings
from tvpfit_worker.attempt import Runner
store, settings = JobStore(Database(sys.argv[1])), Settings(limits={"job_seconds": int(sys.argv[2])})
Runner(settings, store, SimpleNamespace(publish=id), lambda *_: time.sleep(600), lambda: False).run("quick")
"""


@pytest.fixture
def store(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/jobs.db")
    migrate(database)
    return JobStore(database)


def queued(store):
    return store.submit(Sender("", 9), NewJob(b"{}", "quick"))[0]


def run(store, estimate):
    """The job after one attempt, and what was published meanwhile."""
    job, sent = queued(store), []
    broker = SimpleNamespace(publish=lambda *message: sent.append(message))
    attempt.Runner(Settings(), store, broker, estimate, lambda: False).run("quick")
    return store.get("", job.id), sent


def test_a_crash_fails_the_job_and_is_logged_but_not_shown(store, caplog):
    job, _ = run(store, lambda *_: {}["a private detail"])
    assert (job.status, job.error.code) == ("failed", "internal_error")
    assert "a private detail" in caplog.text
    assert "a private detail" not in job.error.message


def test_an_answer_waits_for_the_database_to_come_back(store, monkeypatch):
    succeed = store.succeed

    def away_once(*_):
        monkeypatch.setattr(store, "succeed", succeed)
        raise DatabaseUnavailable

    monkeypatch.setattr(store, "succeed", away_once)
    job, _ = run(store, lambda *_: {"result": b"answer"})
    assert (Documents(store.database).get(job.id, "result").whole(), job.attempts) == (b"answer", 1)


def test_a_slow_job_leaves_the_quick_lane_only_when_another_waits(store, monkeypatch):
    monkeypatch.setattr(attempt, "_QUICK_TURN_SECONDS", 0)
    monkeypatch.setattr(attempt, "_QUICK_WAIT_SECONDS", 0)
    monkeypatch.setattr(attempt, "_RENEW_SECONDS", 0.01)

    def slow(kind, read, progress):
        progress(0.5)
        time.sleep(0.2)
        progress(0.6)
        others.append(queued(store))
        eventually(lambda: progress(0.7))

    others = []
    job, sent = run(store, slow)
    assert len(others) == 1
    assert (job.status, job.lane, job.attempts, sent) == ("queued", "medium", 0, [("medium",)])


def test_a_run_that_never_reports_is_ended_with_its_process(store):
    job = queued(store)
    command = [sys.executable, "-c", DEAF_ESTIMATOR, str(store.database.engine.url), "1"]
    assert "its process exits" in subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    assert store.get("", job.id).error.code == "time_limit"


def test_an_answer_that_does_not_fit_fails_the_job_at_once_with_that_reason(store, monkeypatch):
    def full(*_):
        raise DatabaseFull

    monkeypatch.setattr(store, "succeed", full)
    job, _ = run(store, lambda *_: {"result": b"answer"})
    assert (job.status, job.error.code, job.attempts) == ("failed", "storage_full", 1)


def test_a_job_that_is_still_compiling_leaves_the_quick_lane_too(store):
    job, _ = queued(store), queued(store)
    command = [sys.executable, "-c", DEAF_ESTIMATOR, str(store.database.engine.url), "600"]
    assert "its process exits" in subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    job = store.get("", job.id)
    assert (job.status, job.lane, job.attempts) == ("queued", "medium", 0)


def test_a_damaged_document_fails_the_job_and_does_not_queue_it_again(store):
    job, sent = run(store, lambda kind, read, progress: read("request").load(Result))
    assert (job.status, job.error.code, sent) == ("failed", "database_damaged", [])
