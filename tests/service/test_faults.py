"""An accepted job ends exactly once, whatever fails. Real processes, in both shapes of the service."""

import sqlite3
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import cache

import psutil
import pytest
import redis

import tvpfit
from tests.support.jobs import ended, endless_request, long_request, numbers, paper_request, result, status, submit
from tests.support.processes import eventually, frozen, is_alive
from tests.support.processes import tvpfit as command
from tests.support.stacks import Embedded
from tvpfit_store.broker import Broker, BrokerUnavailable

ROWS = 2_500


@cache
def undisturbed():
    return numbers(tvpfit.estimate(long_request(ROWS)).model_dump(mode="json"))


def in_mid_job(stack, request):
    """A job, and the process that is running it."""
    job = submit(stack.http, request)
    return job, eventually(lambda: stack.runner_of(job["id"]), pause=0.01)


def restart(stack, *dead):
    eventually(lambda: not any(map(is_alive, dead)))
    stack.revive()
    stack.wait_until_ready()


def logged(stack, job, message):
    return [
        line for line in stack.log_lines() if line.get("job_id") == job["id"] and line["message"].startswith(message)
    ]


def broker_client(stack):
    return redis.from_url(stack.broker_url.replace("redis+socket", "unix"))


@pytest.mark.parametrize("victim", ["child", "worker", "api", "everything"])
def test_kill_9_in_mid_job_changes_no_number(stack, http, victim):
    job, child = in_mid_job(stack, long_request(ROWS))
    ours = [daemon.process for daemon in stack.daemons]
    killed = {"child": [child], "worker": [child.parent()], "api": [stack.api()], "everything": ours}[victim]
    descendants = [process for parent in killed for process in parent.children(recursive=True)]
    for process in killed:
        process.kill()
    restart(stack, *killed, *descendants)
    assert numbers(result(http, job)) == undisturbed()
    assert status(http, job)["attempts"] == (1 if victim == "api" else 2)


def test_a_frozen_child_loses_its_job_and_cannot_store_it_later(stack, http):
    job, child = in_mid_job(stack, long_request(ROWS))
    with frozen(child):
        assert numbers(result(http, job)) == undisturbed()
    eventually(lambda: logged(stack, job, "job dropped"))
    assert len(logged(stack, job, "job succeeded")) == 1


def test_a_job_that_keeps_killing_its_worker_fails_after_three_attempts(stack, http):
    job = submit(http, endless_request())
    for _ in range(3):
        child = eventually(lambda: stack.runner_of(job["id"]))
        child.kill()
        eventually(lambda child=child: not is_alive(child))
    job = ended(http, job)
    assert (job["status"], job["attempts"], job["error"]["code"]) == ("failed", 3, "worker_lost")
    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"


@pytest.mark.parametrize("whole_group", [False, True])
def test_sigterm_hands_a_running_job_back(stack, http, whole_group):
    job, child = in_mid_job(stack, endless_request())
    eventually(lambda: status(http, job)["progress"])
    worker = child.parent()
    for process in [worker, *(worker.children() if whole_group else [])]:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
    restart(stack, worker)
    assert logged(stack, job, "job handed back")
    assert eventually(lambda: stack.runner_of(job["id"])) != child
    assert status(http, job)["attempts"] == 1


@pytest.mark.parametrize("how", ["cancel", "delete"])
def test_a_running_job_is_stopped(stack, http, how):
    job, _ = in_mid_job(stack, endless_request())
    if how == "cancel":
        assert http.post(job["links"]["self"] + "/cancel").json()["status"] == "cancelled"
    else:
        assert http.delete(job["links"]["self"]).status_code == 204
    eventually(lambda: logged(stack, job, "job dropped"))
    assert http.get(job["links"]["result"]).status_code == (409 if how == "cancel" else 404)


def test_a_quick_job_passes_a_backlog_of_long_ones(http):
    backlog = [submit(http, endless_request()) for _ in range(6)]

    def statuses():
        return [status(http, job)["status"] for job in backlog]

    eventually(lambda: statuses().count("running") >= 2)
    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
    assert statuses() == ["running"] * 2 + ["queued"] * 4


def test_a_message_delivered_twice_stores_one_result(stack, http):
    job, broker = submit(http, long_request(500)), Broker(stack.broker_url)
    for _ in range(5):
        broker.publish("quick")
    first = result(http, job)
    broker.publish("quick")
    ended(http, submit(http, paper_request()))
    assert (result(http, job), status(http, job)["attempts"]) == (first, 1)
    assert len(logged(stack, job, "job started")) == 1


def test_publishing_keeps_its_connection(stack, http):
    ended(http, submit(http, paper_request()))
    with broker_client(stack) as client:
        before = client.info("stats")["total_connections_received"]
        for _ in range(20):
            ended(http, submit(http, paper_request()))
        assert client.info("stats")["total_connections_received"] - before < 10


def test_jobs_are_accepted_while_the_broker_is_frozen(stack, http):
    with frozen(stack.broker()):
        jobs = [submit(http, paper_request()) for _ in range(3)]
        assert http.get("/health/ready").status_code == 503
        assert [status(http, job)["status"] for job in jobs] == ["queued"] * 3
    assert [ended(http, job)["status"] for job in jobs] == ["succeeded"] * 3


def test_jobs_are_accepted_while_the_broker_is_down(stack, http):
    running, _ = in_mid_job(stack, long_request(ROWS))
    broker, publisher = stack.broker(), Broker(stack.broker_url)
    publisher.publish("quick")
    # Its supervisor would bring an embedded broker back at once.
    with frozen(stack.serve.process) if isinstance(stack, Embedded) else nullcontext():
        broker.kill()
        eventually(lambda: not is_alive(broker))
        job = submit(http, paper_request())
        assert http.get("/health/ready").status_code == 503
        assert numbers(result(http, running)) == undisturbed()
        assert status(http, job)["status"] == "queued"
        with pytest.raises(BrokerUnavailable):
            publisher.publish("quick")
    restart(stack, broker)
    publisher.publish("quick")
    assert ended(http, job)["status"] == "succeeded"


def test_a_worker_keeps_its_places_when_its_children_and_the_broker_die_together(stack, http):
    workers, broker = stack.workers(), stack.broker()
    children = [child for worker in workers for child in worker.children()]
    for child in children:
        child.kill()
    eventually(lambda: not any(map(is_alive, children)), pause=0.001)
    broker.kill()
    restart(stack, broker)
    for _ in range(2):
        in_mid_job(stack, endless_request())
    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
    assert stack.workers() == workers


def test_a_worker_whose_consumer_crashes_hands_its_job_back_and_exits(stack, http):
    job, child = in_mid_job(stack, endless_request())
    workers = stack.workers()
    with broker_client(stack) as client:
        # Kombu does not survive an entry that is no message. Each worker takes one.
        client.lpush("tvpfit.quick", *["no message"] * len(workers))
    restart(stack, *workers)
    assert eventually(lambda: stack.runner_of(job["id"])) != child
    assert status(http, job)["attempts"] == 1


def test_jobs_outlive_an_emptied_broker(stack, http):
    blockers = [in_mid_job(stack, endless_request())[0] for _ in range(2)]
    jobs = [submit(http, long_request(1_000)) for _ in range(2)]
    eventually(lambda: Broker(stack.broker_url).depth("medium") == 2)
    with broker_client(stack) as client:
        client.flushall()
    for job in blockers:
        http.delete(job["links"]["self"])
    assert [ended(http, job)["status"] for job in jobs] == ["succeeded"] * 2
    assert any(line["message"] == "tickets sent again" and line["lane"] == "medium" for line in stack.log_lines())


@contextmanager
def database_away(stack):
    """Postgres restarts. SQLite has no server, and is away when another program keeps it locked."""
    if isinstance(stack, Embedded):
        with closing(sqlite3.connect(stack.database.engine.url.database, timeout=30)) as other_program:
            other_program.execute("BEGIN IMMEDIATE")
            yield
    else:
        stack.postgres.stop()
        try:
            assert stack.http.get("/health/ready").status_code == 503
            yield
        finally:
            stack.postgres.start()


def test_the_service_rides_out_the_database_being_away(stack, http):
    parts = [stack.api(), *stack.workers()]
    job, _ = in_mid_job(stack, long_request(ROWS))
    with database_away(stack):
        refused = http.post("/v1/jobs", json=paper_request())
        assert (refused.status_code, refused.json()["code"]) == (503, "unavailable")
        assert int(refused.headers["Retry-After"]) > 0
        assert http.get("/health/live").status_code == 200
    assert numbers(result(http, job)) == undisturbed()
    assert ended(http, submit(http, paper_request()))["status"] == "succeeded"
    assert all(map(is_alive, parts))


def test_readiness_and_metrics_count_the_workers_that_are_alive(stack, http):
    def alive():
        return http.get("/health/ready").json().get("workers")

    def check():
        return command("worker", "--check", broker_url=stack.broker_url).returncode

    workers = stack.workers()
    eventually(lambda: alive() == len(workers))
    assert (check(), http.get("/health/ready?workers=1").status_code) == (0, 200)
    with ExitStack() as held:
        for worker in workers:
            held.enter_context(frozen(worker))
        eventually(lambda: alive() == 0)
        assert (check(), http.get("/health/ready?workers=1").json()["code"]) == (1, "too_few_workers")
        assert "\ntvpfit_workers 0.0\n" in http.get("/metrics").text
    eventually(lambda: f"\ntvpfit_workers {len(workers)}.0\n" in http.get("/metrics").text)
