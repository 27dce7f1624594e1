"""Where Celery's prefork worker has to behave otherwise than it does by default."""

import time
from multiprocessing.connection import wait
from typing import Any

from celery.concurrency import asynpool, prefork
from celery.worker import state
from kombu.utils.scheduling import round_robin_cycle

from tvpfit_store.broker import queue_name


def keeping_one_for_quick_jobs(concurrency: int) -> type:
    quick = queue_name("quick")

    class Turns(round_robin_cycle):  # type: ignore[type-arg]
        """Kombu asks this which queues to read next. Lanes take turns, but the last process is for the quick one."""

        def consume(self, n: int) -> Any:
            slow = sum(request.delivery_info["routing_key"] != quick for request in state.reserved_requests)
            return [quick] if slow >= concurrency else super().consume(n)

    return Turns


class _CarefulPool(asynpool.AsynPool):
    """At this event Celery 5.7 stops watching a process. If the process is still in the pool when Celery next
    reconnects to the broker, the worker crashes. So the event is passed on only for one that can be reaped."""

    def _event_process_exit(self, hub: Any, process: Any) -> None:
        # The event may be meant for an earlier process, whose descriptor's number this one has taken over.
        if not wait([process.sentinel], timeout=0):
            return
        # A dying process closes its pipes a little before it has gone.
        deadline = time.monotonic() + 2
        while process.exitcode is None and time.monotonic() < deadline:
            time.sleep(0.005)
        super()._event_process_exit(hub, process)  # type: ignore[misc]


class Pool(prefork.TaskPool):
    Pool = _CarefulPool
