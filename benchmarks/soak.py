"""Pushes jobs through a service whose processes are killed at random, and reports what was lost, doubled or changed.

python -m benchmarks.soak [--jobs 10000] [--postgres] [--seed 0]
"""

import random
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import httpx
import psutil

import tvpfit
from tests.support.jobs import long_request, numbers, paper_request
from tests.support.servers import Postgres
from tests.support.stacks import Distributed, Embedded
from tvpfit_store.statistics import totals

CLIENTS = 24
BATCH_SIZE = 20
LONGEST_SECONDS_A_JOB = 2


def request_for(index):
    """One in ten takes long enough to be caught in mid-job."""
    request = long_request(400) if index % 10 == 0 else paper_request()
    return request | {"seed": index, "label": f"soak {index}"}


def insist(http, deadline, method, path, **options):
    """Try again for as long as the service is away, as a pipeline would."""
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if (reply := http.request(method, path, timeout=30, **options)).status_code != 503:
                return reply
        time.sleep(0.2)
    raise TimeoutError


def submissions(jobs):
    """The indices that are sent in each call. Half of the jobs go in batches."""
    for start in range(0, jobs, BATCH_SIZE):
        group = list(range(start, min(start + BATCH_SIZE, jobs)))
        yield from [group] if start // BATCH_SIZE % 2 else ([index] for index in group)


def see_through(http, deadline, indices):
    """Each job as it ended and its result; neither if it vanished or never ended."""

    def call(method, path, **options):
        return insist(http, deadline, method, path, **options).raise_for_status().json()

    requests = [request_for(index) for index in indices]
    path, body = ("/v1/batches", {"requests": requests}) if indices[1:] else ("/v1/jobs", requests[0])
    with suppress(TimeoutError, httpx.HTTPStatusError):
        work = call("POST", path, json=body, headers={"Idempotency-Key": f"soak {indices[0]}"})
        while not work["finished_at"]:
            work = call("GET", work["links"]["self"], headers={"Prefer": "wait=10"})
        jobs = call("GET", work["links"]["jobs"])["jobs"][::-1] if indices[1:] else [work]
        if len(jobs) == len(indices):
            return [(job, insist(http, deadline, "GET", job["links"]["result"]).json()) for job in jobs]
    return [(None, None)] * len(indices)


def victims(stack):
    """What can be killed, each as a function that finds its processes."""

    def running():
        return filter(None, (stack.runner_of(job.id) for job in stack.store.page("", limit=9, status="running")[0]))

    return {
        "busy child": lambda: list(running())[:1],
        "worker": lambda: [random.choice(stack.workers())],
        "api": lambda: [stack.api()],
        "broker": lambda: [stack.broker()],
        "everything": lambda: [daemon.process for daemon in stack.daemons],
    }


def wreak_havoc(stack, done, kills):
    finders = victims(stack)
    kinds = [*finders, "busy child", "busy child", *["database"] * isinstance(stack, Distributed)]
    while not done.is_set():
        for kind in random.sample(kinds, len(kinds)):
            if done.wait(random.uniform(0.2, 1.5)):
                return
            if kind == "database":
                stack.postgres.stop()
                stack.postgres.start()
            else:
                if not (processes := finders[kind]()):
                    continue
                for process in processes:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
            kills[kind] += 1
            time.sleep(0.2)
            stack.revive()
            stack.wait_until_ready()


def verdict(stack, outcomes):
    ended = [(index, job, result) for index, (job, result) in enumerate(outcomes) if job]
    succeeded = [(index, result) for index, job, result in ended if job["status"] == "succeeded"]
    stored = Counter(job.label for job in stack.store.page("", limit=10 * len(outcomes))[0])
    endings = sum(total.jobs for total in totals(stack.database))
    return {
        "lost": len(outcomes) - len(ended),
        "doubled": sum(stored.values()) - len(stored) + max(endings - sum(stored.values()), 0),
        "changed": sum(
            numbers(result) != numbers(tvpfit.estimate(request_for(index)).model_dump(mode="json"))
            for index, result in succeeded
        ),
        # A job that was killed three times has ended rightly, with its reason.
        "failed wrongly": sum(
            job["status"] != "succeeded" and (job["error"] or {}).get("code") != "worker_lost" for _, job, _ in ended
        ),
    }


@click.command(help=__doc__)
@click.option("--jobs", default=10_000, show_default=True)
@click.option("--postgres", is_flag=True, help="Postgres, Redis and two workers, instead of `tvpfit serve`.")
@click.option("--seed", default=0, show_default=True, help="Of the order and times of the kills.")
def main(jobs, postgres, seed):
    random.seed(seed)
    with ExitStack() as held:
        folder = Path(held.enter_context(TemporaryDirectory()))
        if postgres:
            stack = Distributed(folder, held.enter_context(closing(Postgres(durable=True))), lease_seconds=3)
        else:
            stack = Embedded(folder, lease_seconds=3)
        held.enter_context(stack)
        started, done, kills = time.monotonic(), threading.Event(), Counter()
        with ThreadPoolExecutor(CLIENTS + 1) as pool, stack.client() as http:
            havoc = pool.submit(wreak_havoc, stack, done, kills)
            try:
                send = partial(see_through, http, started + 600 + LONGEST_SECONDS_A_JOB * jobs)
                outcomes = [outcome for group in pool.map(send, submissions(jobs)) for outcome in group]
            finally:
                done.set()
            havoc.result()
        batches = len({job["batch"] for job, _ in outcomes if job and job["batch"]})
        print(f"{jobs} jobs, with {batches} batches, in {time.monotonic() - started:.0f} s")
        print(f"{kills.total()} kills: {dict(kills)}")
        print("Ended as:", dict(Counter((job["status"], f"attempt {job['attempts']}") for job, _ in outcomes if job)))
        faults = verdict(stack, outcomes)
    print(", ".join(f"{count} {name}" for name, count in faults.items()))
    sys.exit(any(faults.values()))


if __name__ == "__main__":
    main()
