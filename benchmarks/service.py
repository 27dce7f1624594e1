"""The service's speed, measured from outside. The load comes from this process, on the same cores.

python -m benchmarks.service [load] [workers] [cold] [response] [large] [turns] [report]
"""

import http.client
import json
import os
import random
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
from sqlalchemy import insert, select

from tests.support.jobs import ended, endless_request, long_request, paper_request, status, submit
from tests.support.processes import eventually
from tests.support.servers import Postgres, postgres_folder
from tests.support.stacks import Distributed, Embedded
from tvpfit.model.catalogue import catalogue
from tvpfit_store.records import new_id
from tvpfit_store.schema import documents, jobs

PAPER = json.dumps(paper_request()).encode()
HEADERS = {"Content-Type": "application/json", "Prefer": "wait=300"}


class Client:
    """A connection for each thread. httpx would take a good part of the cores that are being measured."""

    def __init__(self, stack):
        self.port, self.local = stack.port, threading.local()

    def call(self, method, path, body=None):
        if not hasattr(self.local, "connection"):
            self.local.connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)
        self.local.connection.request(method, path, body, HEADERS)
        reply = self.local.connection.getresponse()
        content = reply.read()
        assert reply.status == 200, content
        return content

    def run(self, body=PAPER):
        """From POST to the result's last byte."""
        job = json.loads(self.call("POST", "/v1/jobs", body))
        self.call("GET", job["links"]["result"])
        return job


def timed(action, *arguments):
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def spread(seconds):
    median, high, worst = 1000 * np.percentile(seconds, [50, 99, 100])
    return f"median {median:.1f} ms, 99th percentile {high:.1f} ms, worst {worst:.0f} ms (n = {len(seconds)})"


def at_rate(action, rate, seconds):
    """Calls on a schedule, each timed from when it was due, so that a slow service cannot slow the load."""
    start, calls = time.perf_counter(), []

    def since(due):
        action()
        return time.perf_counter() - due

    with ThreadPoolExecutor(128) as pool:
        for due in start + np.arange(round(rate * seconds)) / rate:
            time.sleep(max(due - time.perf_counter(), 0))
            calls.append(pool.submit(since, due))
    return [call.result() for call in calls], len(calls) / (time.perf_counter() - start)


def flat_out(client, body, seconds, clients=12):
    """Jobs done, and jobs a second, when each client sends its next as soon as it has the last."""
    start = time.perf_counter()

    def keep_going(_):
        count = 0
        while time.perf_counter() < start + seconds:
            count += bool(client.run(body))
        return count

    with ThreadPoolExecutor(clients) as pool:
        done = sum(pool.map(keep_going, range(clients)))
    return done, done / (time.perf_counter() - start)


def fill(stack, job_id, count):
    """Copies of a job with its request and result. Its other documents would only make the file larger."""
    ids = [new_id() for _ in range(count)]
    with stack.database.transaction() as connection:
        job = connection.execute(select(jobs).where(jobs.c.id == job_id)).one()._asdict()
        kept = select(documents).where(documents.c.job_id == job_id, documents.c.name.in_(["request", "result"]))
        contents = [row._asdict() for row in connection.execute(kept)]
    for start in range(0, count, 2_000):
        with stack.database.transaction() as connection:
            batch = ids[start : start + 2_000]
            connection.execute(insert(jobs), [job | {"id": each} for each in batch])
            connection.execute(insert(documents), [row | {"job_id": each} for each in batch for row in contents])
    return ids


def cpu_seconds(processes):
    family = [member for process in processes for member in [process, *process.children(recursive=True)]]
    return np.array([sum(member.cpu_times()[:2]) for member in family]).sum()


def load(folder, seconds):
    with Embedded(folder) as stack:
        client = Client(stack)
        ids = fill(stack, client.run()["id"], 100_000)
        os.sync()
        flat_out(client, PAPER, 1)
        print("tvpfit serve, with 100,000 jobs stored")
        print("  one job at a time, POST to result:", spread([timed(client.run) for _ in range(300)]))
        print("  a page of the list:", spread([timed(client.call, "GET", "/v1/jobs") for _ in range(100)]))
        with ThreadPoolExecutor() as pool:
            polls = pool.submit(at_rate, lambda: client.call("GET", f"/v1/jobs/{random.choice(ids)}"), 20, seconds)
            latencies, rate = at_rate(client.run, 50, seconds)
        print(f"  50 jobs/s offered for {seconds} s, {rate:.1f} done; POST to result:", spread(latencies))
        print("  status replies meanwhile:", spread(polls.result()[0]))
        print(f"  flat out: {flat_out(client, PAPER, seconds / 3)[1]:.0f} jobs/s")


def workers(folder, seconds):
    print("Postgres and Redis, with `tvpfit worker --concurrency 1`")
    slower = json.dumps(long_request(2_000)).encode()
    with closing(Postgres(durable=True)) as postgres:
        for count in (1, 2):
            with Distributed(folder, postgres, workers=count) as stack:
                client = Client(stack)
                flat_out(client, PAPER, 1)
                parts = {"API": [stack.api()], "workers": stack.workers(), "Redis": [stack.broker()]}
                parts["Postgres"] = [postgres.daemon.process]
                before = {name: cpu_seconds(processes) for name, processes in parts.items()}
                done, rate = flat_out(client, PAPER, seconds / 3)
                costs = [f"{name} {1000 * (cpu_seconds(parts[name]) - before[name]) / done:.1f}" for name in parts]
                print(f"  {count} worker(s), the paper's job: {rate:.0f} jobs/s; CPU ms a job: {', '.join(costs)}")
                print("    one at a time:", spread([timed(client.run) for _ in range(100)]))
                print(f"    2,000 rows, 5,000 members: {flat_out(client, slower, seconds / 2, 4)[1]:.2f} jobs/s")


def cold(folder, _):
    print("From `tvpfit serve` to the first result")
    cache, compiled = folder / "cache", {}
    for name in ("first start", "second start", "third start"):
        stack, started = Embedded(folder, cache_dir=cache), time.perf_counter()
        with stack:
            Client(stack).run()
            seconds = time.perf_counter() - started
        # Loading a file renews its time, but only compiling replaces it.
        before, compiled = compiled, {path: path.stat().st_ino for path in cache.rglob("*.nbc")}
        print(f"  {name}: {seconds:.1f} s; functions compiled: {len(compiled.items() - before.items())}")


def response(folder, _):
    print("tvpfit serve, under strain")
    with Embedded(folder) as stack, ThreadPoolExecutor() as pool:
        client, stops = Client(stack), []
        path = client.run()["links"]["self"]
        body = json.dumps(long_request(1_000_000, members=100)).encode()
        upload, polls = (
            pool.submit(timed, lambda: submit(stack.http, None, content=body, headers=HEADERS | {"Prefer": ""})),
            [],
        )
        while not upload.done():
            polls += [timed(client.call, "GET", path)]
            time.sleep(0.01)
        print(
            f"  a million rows ({len(body) / 1e6:.0f} MB) accepted in {upload.result():.1f} s; status:", spread(polls)
        )
        stack.store.cancel("", stack.store.page("", limit=1)[0][0].id)

        def dropped(job):
            return any(line.get("job_id") == job["id"] and "dropped" in line["message"] for line in stack.log_lines())

        for _ in range(10):
            job = submit(stack.http, endless_request())
            eventually(lambda job=job: status(stack.http, job)["progress"])
            started = time.perf_counter()
            stack.http.post(job["links"]["self"] + "/cancel")
            eventually(lambda job=job: dropped(job))
            stops.append(time.perf_counter() - started)
        print("  from cancel until the worker lets go:", spread(stops))
        for _ in range(20):
            submit(stack.http, endless_request())
        print("  the paper's job behind 20 long ones:", spread([timed(client.run) for _ in range(50)]))
        stack.broker().suspend()
        print(
            "  submitting with the broker frozen:",
            spread([timed(submit, stack.http, paper_request()) for _ in range(50)]),
        )
        stack.broker().resume()


def _large_on(stack):
    request = paper_request(
        varying={"force": {"period": 500, "terms": 140}}, filter={"members": 100_000, "refine": False}
    )
    client, others = Client(stack), []
    job = submit(stack.http, request)
    while not status(stack.http, job)["finished_at"]:
        others.append(timed(client.run))
        time.sleep(0.1)
    job = status(stack.http, job)
    print(f"    {job['status']} at attempt {job['attempts']}; the paper's job meanwhile:", spread(others))
    started = time.perf_counter()
    with stack.http.stream("GET", job["links"]["ensemble"]) as reply:
        size = sum(map(len, reply.raise_for_status().iter_raw()))
    print(f"    {size / 1e6:.0f} MB downloaded in {time.perf_counter() - started:.1f} s")
    before = stack.api().memory_info().rss
    with ExitStack() as held:
        for _ in range(20):
            held.enter_context(stack.http.stream("GET", job["links"]["ensemble"]))
        time.sleep(5)
        print(f"    twenty stalled downloads grow the API by {(stack.api().memory_info().rss - before) / 1e6:.0f} MB")
    if isinstance(stack, Distributed):
        dump = [postgres_folder() / "pg_dump", stack.database_url]
        print(f"    pg_dump exits with {subprocess.run(dump, stdout=subprocess.DEVNULL).returncode}")
    print(f"    deleted in {timed(stack.http.delete, job['links']['self']):.1f} s")


def large(folder, _):
    print("100,000 members and 140 terms")
    with Embedded(folder) as stack:
        print("  tvpfit serve")
        _large_on(stack)
    with closing(Postgres(durable=True)) as postgres, Distributed(folder, postgres, workers=1) as stack:
        print("  Postgres")
        _large_on(stack)


def turns(folder, _):
    print("tvpfit serve, with others in the way")
    with Embedded(folder, cache_dir=folder / "cache") as stack:
        client = Client(stack)
        client.run()
        for name, terms in (("long", 800), ("short", 190)):
            for seed in range(3):
                slope = "force - 1e-9*min(" + ", ".join(f"{seed + term}*v" for term in range(min(terms, 190))) + ")"
                outputs = {f"y{index}": slope for index in range(terms // 20 * (name == "long"))}
                model = {"equations": {"p": "v", "v": slope}, "outputs": outputs}
                submit(stack.http, paper_request(model=model, constants={}))
            print(f"  the paper's job behind three {name} models that are slow to compile: {timed(client.run):.2f} s")
        for job in stack.store.page("", limit=99)[0]:
            stack.store.cancel("", job.id)
        time.sleep(3)
        with stack.client(stack.keys.create("plate")) as plate, stack.client(stack.keys.create("other")) as other:
            started = time.perf_counter()
            batch = submit(plate, {"requests": [paper_request()] * 2_000}, "/v1/batches")
            print(f"  a batch of 2,000 accepted in {time.perf_counter() - started:.1f} s")
            waits = [timed(lambda: submit(other, paper_request(), headers=HEADERS)) for _ in range(50)]
            print("  another key's job in the same lane:", spread(waits))
            ended(plate, batch)
            print(f"  the batch done in {time.perf_counter() - started:.0f} s", end="; ")
            print(f"its table in {timed(plate.get, batch['links']['results']):.1f} s")


def report(folder, _):
    print("From asking for a report to the last of its figures")
    spring = catalogue()["mass_spring"].request
    unsure = {"m": 10, "k": {"mean": 5, "sd": 0.5}, "b": {"mean": 3, "sd": 0.3}}
    requests = {
        "a spline, with no helper started": spring | {"varying": {"force": {"basis": "spline"}}},
        "nothing told of the curve": spring | {"varying": {"force": {}}},
        "two constants beside it": spring | {"varying": {"force": {}}, "constants": unsure},
        "the single pass": paper_request(grid=None),
        "100,000 rows": long_request(100_000, members=100, grid=None),
    }
    with Embedded(folder) as stack, ThreadPoolExecutor(6) as browser:
        client = Client(stack)

        def show(job):
            page = client.call("GET", f"/jobs/{job['id']}").decode()
            return len(list(browser.map(partial(client.call, "GET"), re.findall(r'<img src="(/v1/[^"]+)', page))))

        for name, request in requests.items():
            job = client.run(json.dumps(request).encode())
            print(f"  {name}: {timed(show, job):.2f} s, and again {timed(show, job):.2f} s; {show(job)} figures")


PARTS = {part.__name__: part for part in (load, workers, cold, response, large, turns, report)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--seconds", default=60, show_default=True, help="How long the sustained load lasts.")
def main(parts, seconds):
    for name in parts or PARTS:
        with TemporaryDirectory() as folder:
            PARTS[name](Path(folder), seconds)


if __name__ == "__main__":
    main()
