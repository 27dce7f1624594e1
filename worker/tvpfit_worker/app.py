"""Celery, set up so that the database decides everything.

The main process only passes tickets to its pool. It forks, so it holds no database connection and starts no thread.
"""

import gc
import mmap
import os
import threading
import time
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import billiard
from celery import bootsteps, signals
from celery.exceptions import SecurityWarning

from tvpfit.pipeline import warm_up
from tvpfit_store.broker import TASK, TRANSPORT_OPTIONS, Broker, BrokerUnavailable, celery_app, queue_name, worker_name
from tvpfit_store.database import Database
from tvpfit_store.jobs import JobStore
from tvpfit_store.lanes import LANES
from tvpfit_store.logs import log
from tvpfit_store.settings import Settings
from tvpfit_worker.attempt import Runner
from tvpfit_worker.estimation import estimate
from tvpfit_worker.pool import Pool, keeping_one_for_quick_jobs
from tvpfit_worker.sweeper import Sweeper

# A pool process that has grown past this is replaced after its job, which gives the memory back.
_RECYCLE_KB = 1_024 * 1_024


def run_worker(settings: Settings, concurrency: int) -> int:
    """Runs `concurrency` jobs of any lane at once, and one more if it is quick. Returns the exit code."""
    app = celery_app(settings.broker_url)
    app.conf.update(
        broker_transport_options=TRANSPORT_OPTIONS
        | {"queue_order_strategy": keeping_one_for_quick_jobs(concurrency), "polling_interval": 0.25},
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
        # A message is taken only when a process is free for it, and acknowledged at once.
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=1,
        worker_enable_prefetch_count_reduction=False,
        # It concerns only late acknowledgement; left unset, Celery warns about it at every lost connection.
        worker_cancel_long_running_tasks_on_connection_loss=True,
        worker_enable_remote_control=False,
        worker_max_memory_per_child=_RECYCLE_KB,
        worker_lost_wait=1.0,
        worker_proc_alive_timeout=30.0,
        # For a process so stuck that its own guard thread cannot run.
        task_time_limit=settings.limits.job_seconds + 900,
    )
    # Shared with the pool through fork. It has no lock that a killed process could take with it.
    stopping = mmap.mmap(-1, 1)

    @cache
    def runner() -> Runner:
        store = JobStore(Database(settings.database_url))
        return Runner(settings, store, Broker(settings.broker_url), estimate, lambda: bool(stopping[0]))

    lanes = {queue_name(lane): lane for lane in LANES}

    # A message that an earlier version left in the broker names a job, and serves as a ticket all the same.
    @app.task(name=TASK, bind=True)
    def run(task: Any, *_: str) -> None:
        runner().run(lanes[task.request.delivery_info["routing_key"]])

    def start_process(**_: Any) -> None:
        own = runner()
        # Two sweep, so that one that is stuck cannot stop its own job from being taken back.
        if billiard.current_process().index < 2:  # type: ignore[attr-defined]
            threading.Thread(target=Sweeper(settings, own.store, own.broker).run_forever, daemon=True).start()

    def hand_jobs_back(**_: Any) -> None:
        stopping[0] = 1

    class HandBackOnCrash(bootsteps.StartStopStep):
        """After an error of its own Celery takes no more jobs, yet would wait for the running ones before it exits."""

        def close(self, parent: Any) -> None:
            hand_jobs_back()

    app.steps["worker"].add(HandBackOnCrash)
    app.steps["consumer"].add(_showing_life(settings))
    signals.worker_process_init.connect(start_process, weak=False)
    signals.worker_shutting_down.connect(hand_jobs_back, weak=False)
    signals.worker_ready.connect(lambda **_: log("worker ready", concurrency=concurrency), weak=False)
    # A receiver, even an idle one, keeps Celery from replacing our logging.
    signals.setup_logging.connect(lambda **_: None, weak=False)
    # The pool tells of a process that died through a logger of its own.
    billiard.get_logger().propagate = True
    # Running as root is the operator's choice, and no message is unpickled.
    warnings.filterwarnings("ignore", category=SecurityWarning)

    _load_kernels()
    app.set_current()
    worker = app.Worker(
        hostname=worker_name(os.getpid()),
        queues=list(lanes),
        concurrency=concurrency + 1,
        pool_cls=Pool,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    worker.start()
    return int(worker.exitcode or 0)


def _showing_life(settings: Settings) -> type[bootsteps.StartStopStep]:
    broker = Broker(settings.broker_url)
    lease = settings.lease_seconds

    def show(seconds: float) -> None:
        with suppress(BrokerUnavailable):
            broker.show_alive(worker_name(os.getpid()), seconds)

    class ShowLife(bootsteps.StartStopStep):
        """From the loop that takes tickets, so a worker that is frozen or cut off from the broker does not count."""

        timer: Any = None

        def start(self, parent: Any) -> None:
            show(lease)
            self.timer = parent.timer.call_repeatedly(lease / 3, show, (lease,))

        def stop(self, parent: Any) -> None:
            if self.timer:
                self.timer.cancel()
                self.timer = None
                show(0)

        shutdown = stop

    return ShowLife


def _load_kernels() -> None:
    """Before the fork, so that every pool process, and each that replaces one, starts warm."""
    log("loading compiled code; the first time, it has to be compiled")
    started = time.monotonic()
    warm_up()
    # The collector would otherwise walk, and so copy, all of Numba's objects in every process.
    gc.freeze()
    log("compiled code loaded", seconds=round(time.monotonic() - started, 1))
