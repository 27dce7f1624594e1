"""What one API process holds while it runs."""

import asyncio
import math
import queue
import threading
import time
from contextlib import suppress

from anyio import CapacityLimiter, Semaphore, to_thread

from tvpfit_store.broker import Broker, BrokerUnavailable
from tvpfit_store.database import Database
from tvpfit_store.documents import Documents
from tvpfit_store.jobs import JobStore
from tvpfit_store.keys import KeyStore
from tvpfit_store.logs import log_crash, warn
from tvpfit_store.records import Lane
from tvpfit_store.settings import Settings
from tvpfit_store.troubles import DatabaseUnavailable
from tvpfit_store.webhooks import WebhookStore

# Each may take gigabytes of memory.
_LARGE_AT_ONCE = 2
# Seconds between two queries about the jobs that are waited for.
_SHORTEST_PAUSE = 0.004
_LONGEST_PAUSE = 0.25


class Publisher:
    """Sends tickets from a thread of its own, so that no reply waits for the broker."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._outbox: queue.SimpleQueue[Lane] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()

    def send(self, *lanes: Lane) -> None:
        for lane in lanes:
            self._outbox.put(lane)

    def _run(self) -> None:
        while lane := self._outbox.get():
            try:
                self._broker.publish(lane)
            except BrokerUnavailable as error:
                warn("jobs left for the sweeper, as the broker is unavailable", error=str(error))
                # Each would wait out the same timeout, and the outbox would grow without bound.
                while not self._outbox.empty():
                    self._outbox.get()
            except Exception:
                log_crash("publishing crashed")


class Waiters:
    """Requests that wait for work to end. One query serves them all, and none holds a thread or a connection."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._waiting: dict[asyncio.Event, str] = {}
        self._arrived = asyncio.Event()
        self._last_arrival = 0.0
        self._closed = False

    async def until_ended(self, job_id: str, seconds: float) -> None:
        ended = asyncio.Event()
        self._waiting[ended] = job_id
        self._last_arrival = time.monotonic()
        self._arrived.set()
        try:
            await _wait(ended, 0 if self._closed else seconds)
        finally:
            del self._waiting[ended]

    def release_all(self) -> None:
        """At shutdown: answer with the jobs as they stand."""
        self._closed = True
        for ended in self._waiting:
            ended.set()

    async def watch(self) -> None:
        while True:
            # Most jobs end within milliseconds; the longer one has taken, the less a late answer matters.
            pause = min((time.monotonic() - self._last_arrival) / 10, _LONGEST_PAUSE)
            await _wait(self._arrived, pause if self._waiting else None)
            self._arrived.clear()
            # Requests that arrive together share a query. One about more jobs costs more, and so is made less often.
            await asyncio.sleep(_SHORTEST_PAUSE + min(len(self._waiting) / 1000, 0.1))
            try:
                await self._wake_those_ended()
            except DatabaseUnavailable:
                pass
            except Exception:
                log_crash("watching jobs crashed")

    async def _wake_those_ended(self) -> None:
        if asked := dict(self._waiting):
            under_way = await to_thread.run_sync(self._store.under_way, set(asked.values()))
            for ended, job_id in asked.items():
                if job_id not in under_way:
                    ended.set()


async def _wait(event: asyncio.Event, seconds: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.database_url)
        self.store = JobStore(self.database)
        self.documents = Documents(self.database)
        self.keys = KeyStore(self.database)
        self.webhooks = WebhookStore(self.database)
        self.broker = Broker(settings.broker_url)
        self.publisher = Publisher(self.broker)
        self.waiters = Waiters(self.store)
        # How many large bodies are in memory, and how many helper processes work on large data.
        self.large_bodies = Semaphore(_LARGE_AT_ONCE)
        self.helpers = CapacityLimiter(_LARGE_AT_ONCE)
        self.helpers_warmed = -math.inf
