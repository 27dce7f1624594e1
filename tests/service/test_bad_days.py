"""A full disk, a database that takes no changes, a pooler in between: each is named, and nothing is lost."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import psycopg
import pytest
from sqlalchemy import event, text

from tests.support.jobs import ended, paper_request, result, submit
from tests.support.processes import eventually
from tests.support.servers import PgBouncer
from tests.support.stacks import Distributed, Embedded
from tvpfit_store.database import Database
from tvpfit_store.disk import RESERVE_BYTES
from tvpfit_store.jobs import JobStore
from tvpfit_store.migrations import migrate
from tvpfit_store.records import NewJob, Sender
from tvpfit_store.troubles import DatabaseDamaged, DatabaseFull, DatabaseReadOnly

LAB = Sender("lab", 1_000)


@contextmanager
def small_disk(folder, megabytes):
    folder.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.xfail("a disk that can be filled needs the right to mount one")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    """As another program would."""
    with suppress(OSError), (folder / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(2**20))


@contextmanager
def kept_full(folder):
    """By a program that goes on writing 4 MB a second, and so takes whatever room is set free."""
    done = threading.Event()

    def write():
        with (folder / "filler").open("ab", buffering=0) as file:
            while not done.wait(0.05):
                with suppress(OSError):
                    file.write(bytes(200_000))

    fill(folder)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(write)
        try:
            yield
        finally:
            done.set()


def sample_of(megabytes):
    return paper_request(filter={"members": 5_000 * megabytes, "refine": False})


def refusal(reply):
    return reply.status_code, reply.json().get("code")


def check_a_full_disk(http, jobs, disk):
    kept, large = jobs
    expected = result(http, kept)
    fill(disk)
    assert refusal(http.get("/health/ready")) == (503, "storage_full")
    assert refusal(http.post("/v1/jobs", json=paper_request())) == (507, "storage_full")
    assert result(http, kept) == expected
    # Any room that those calls gave up is gone again.
    fill(disk)
    assert http.delete(large["links"]["self"]).status_code == 204


def answers(http):
    with suppress(httpx.TransportError):
        return http.get("/health/live").is_success


def small_and_large(http):
    return [ended(http, submit(http, request)) for request in (paper_request(), sample_of(20))]


def test_on_sqlites_full_disk_jobs_can_be_deleted_and_that_makes_room(tmp_path):
    with small_disk(tmp_path / "data", 100) as disk, Embedded(tmp_path, lease_seconds=3) as stack:
        http = stack.http
        eventually((disk / "tvpfit.db-reserve").exists)
        jobs = small_and_large(http)
        with kept_full(disk):
            stack.serve.stop()
            fill(disk)
            stack.start()
            eventually(lambda: answers(http) and stack.workers())
            check_a_full_disk(http, jobs, disk)
            fill(disk)
            assert http.get("/health/ready").status_code == 200
            too_large = ended(http, submit(http, sample_of(20) | {"varying": {"force": {"period": 19, "terms": 12}}}))
            assert (too_large["error"]["code"], too_large["attempts"]) == ("storage_full", 1)
            assert ended(http, submit(http, paper_request()))["status"] == "succeeded"


def test_on_sqlites_full_disk_the_reserve_outlasts_restarts_and_goes_only_to_deletions(tmp_path):
    with small_disk(tmp_path / "data", 80) as disk, closing(Database(f"sqlite:///{disk}/jobs.db")) as database:
        migrate(database)
        database.disk.keep_reserve()
        store = JobStore(database)
        jobs = [store.submit(LAB, NewJob(bytes(3 * 2**20), "quick"))[0] for _ in range(4)]

        def restart():
            database.close()
            fill(disk)
            database.check_schema()
            fill(disk)

        restart()
        for write in (lambda: store.cancel("lab", jobs[0].id), lambda: store.claim("quick", 60)):
            with pytest.raises(DatabaseFull):
                write()
        assert store.delete_ended(86_400) == 0
        assert (disk / "jobs.db-reserve").stat().st_size > 0.99 * RESERVE_BYTES
        for pair in (jobs[:2], jobs[2:]):
            for job in pair:
                fill(disk)
                store.delete("lab", job.id)
            restart()
        with database.transaction() as connection:
            assert connection.scalar(text("SELECT count(*) FROM pieces")) == 0
            assert connection.scalar(text("PRAGMA integrity_check")) == "ok"


def test_under_a_quota_that_the_disk_does_not_show_a_deletion_works_once_a_call_has_failed(tmp_path, monkeypatch):
    with small_disk(tmp_path / "data", 60) as disk, closing(Database(f"sqlite:///{disk}/jobs.db")) as database:
        monkeypatch.setattr(database.disk, "free_bytes", lambda: 2**40)
        migrate(database)
        database.disk.keep_reserve()
        store = JobStore(database)
        job, _ = store.submit(LAB, NewJob(bytes(2**20), "quick"))
        database.close()
        fill(disk)
        with pytest.raises(DatabaseFull):
            database.check_schema()
        store.delete("lab", job.id)
        assert store.get("lab", job.id) is None


def test_on_postgress_full_disk_jobs_can_be_deleted(tmp_path, postgres):
    with small_disk(Path(tempfile.mkdtemp(dir=postgres.folder)), 60) as disk:
        stack = Distributed(tmp_path, postgres, workers=1, lease_seconds=3)
        name, owner = stack.database.engine.url.database, postgres.folder.stat()
        os.chown(disk, owner.st_uid, owner.st_gid)
        with psycopg.connect(postgres.url(), autocommit=True) as connection:
            connection.execute(f"CREATE TABLESPACE {name} LOCATION '{disk}'")
            connection.execute(f"ALTER DATABASE {name} SET TABLESPACE {name}")
            try:
                with stack:
                    http = stack.http
                    check_a_full_disk(http, small_and_large(http), disk)
                    (disk / "filler").unlink()
                    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
            finally:
                connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
                connection.execute(f"DROP TABLESPACE {name}")


def test_a_read_only_postgres_is_named_and_still_read(tmp_path, postgres):
    def read_only(setting):
        with psycopg.connect(postgres.url(), autocommit=True) as connection:
            connection.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = {setting}")
            if setting == "on":
                connection.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s", [name])

    with Distributed(tmp_path, postgres, workers=1, lease_seconds=3) as stack:
        http, name = stack.http, stack.database.engine.url.database
        expected = result(http, job := submit(http, paper_request()))
        read_only("on")
        eventually(lambda: refusal(http.get("/health/ready")) == (503, "read_only"))
        assert refusal(http.post("/v1/jobs", json=paper_request())) == (503, "read_only")
        assert refusal(http.delete(job["links"]["self"])) == (503, "read_only")
        assert result(http, job) == expected
        # Connections that were made meanwhile stay read-only, as those to a former primary do.
        read_only("off")
        eventually(lambda: http.get("/health/ready").status_code == 200)
        assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
        assert "Traceback" not in stack.output()


@pytest.mark.parametrize(
    ("pragma", "trouble"), [("max_page_count = 100", DatabaseFull), ("query_only = ON", DatabaseReadOnly)]
)
def test_sqlite_names_what_keeps_it_from_storing(tmp_path, pragma, trouble):
    with closing(Database(f"sqlite:///{tmp_path}/jobs.db")) as database:
        migrate(database)
        database.close()
        event.listen(database.engine, "connect", lambda connection, _: connection.execute(f"PRAGMA {pragma}"))
        for step in (lambda: JobStore(database).submit(LAB, NewJob(bytes(2**20), "quick")), database.check_writable):
            with pytest.raises(trouble):
                step()
    with closing(sqlite3.connect(tmp_path / "jobs.db")) as connection:
        assert connection.execute("SELECT count(*) FROM jobs").fetchone() == (0,)


def test_a_file_that_is_no_database_is_called_damaged(tmp_path):
    (tmp_path / "jobs.db").write_bytes(b"overwritten" * 1_000)
    with pytest.raises(DatabaseDamaged):
        Database(f"sqlite:///{tmp_path}/jobs.db").check_schema()


def test_jobs_go_through_pgbouncer_in_transaction_mode(postgres):
    direct = postgres.new_database()
    with closing(PgBouncer(postgres)) as pooler, closing(Database(pooler.instead_of(direct))) as database:
        migrate(database)
        store = JobStore(database)

        def see_through(_):
            job, _ = store.submit(LAB, NewJob(b"{}", "quick"))
            store.succeed(eventually(lambda: store.claim("quick", 60)), {"result": bytes(300_000)})
            return job

        with ThreadPoolExecutor(8) as pool:
            jobs = list(pool.map(see_through, range(100)))
        assert {store.get("lab", job.id).status for job in jobs} == {"succeeded"}
    # Without a pooler, statements are prepared as before.
    with closing(Database(direct)) as database, database.transaction() as connection:
        counts = [connection.scalar(text("SELECT count(*) FROM pg_prepared_statements")) for _ in range(10)]
        assert counts[-1] > 0
