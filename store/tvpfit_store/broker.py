"""The broker: a queue of tickets for each lane, and the signs of life of the workers.

A ticket only says that a job waits in its lane. It may be lost or repeated, as the database is the truth.
"""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from celery import Celery
from kombu import Connection
from kombu.exceptions import KombuError
from redis import RedisError

from tvpfit_store.records import Lane
from tvpfit_store.settings import SetupError

TASK = "tvpfit.run"
# A sorted set: each worker, by the time until which it counts as alive.
_WORKERS = "tvpfit.workers"
TRANSPORT_OPTIONS = {
    # Without timeouts, a frozen broker blocks its client for good.
    "socket_timeout": 2,
    "socket_connect_timeout": 2,
    # One Redis list for each lane.
    "priority_steps": [0],
}


class BrokerUnavailable(Exception):
    """The broker did not answer."""


def queue_name(lane: Lane) -> str:
    return f"tvpfit.{lane}"


def worker_name(pid: int | str) -> str:
    return f"tvpfit-{pid}@{socket.gethostname()}"


def _redis(connection: Connection) -> Any:
    channel: Any = connection.default_channel
    return channel.client


def _now(client: Any) -> float:
    """By the broker's clock, so that hosts need not agree on the time."""
    seconds, microseconds = client.time()
    return float(seconds + microseconds / 1e6)


def _checked(url: str) -> str:
    """Kombu would take any certificate, and would print a piece of a password that it cannot parse."""
    if not url.startswith(("redis://", "rediss://", "redis+socket://")):
        raise SetupError("Set TVPFIT_BROKER_URL to redis://:PASSWORD@HOST:PORT/0, or rediss://… for TLS.")
    if url.startswith("redis+socket://"):
        return url
    try:
        parts = urlsplit(url)
        sound = parts.port != 0 and "@" not in parts.path + parts.fragment
    except ValueError:
        sound = False
    if not sound:
        raise SetupError("TVPFIT_BROKER_URL cannot be read. In a password, write / as %2F, ? as %3F and # as %23.")
    if parts.scheme != "rediss":
        return url
    given = dict(parse_qsl(parts.query))
    verified = given.get("ssl_cert_reqs", "").lower() not in ("none", "cert_none")
    checks = {"ssl_cert_reqs": "required", "ssl_check_hostname": str(verified)}
    return parts._replace(query=urlencode(checks | given)).geturl()


def celery_app(url: str) -> Celery:
    url = _checked(url)
    app = Celery("tvpfit", set_as_current=False)
    app.conf.update(
        # These two, unlike `broker_url`, are not overridden by another program's CELERY_BROKER_URL.
        broker_read_url=url,
        broker_write_url=url,
        broker_transport_options=TRANSPORT_OPTIONS,
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_publish_retry=False,
    )
    return app


class Broker:
    """Calls fail within seconds and are never retried: the sweeper makes up for what is not sent."""

    def __init__(self, url: str) -> None:
        self._app = celery_app(url)
        connection = self._app.connection_for_write(transport_options={"max_retries": 0})
        # A pool with no limit keeps no connection. This one is above the number of threads that can call at once.
        self._pool = connection.Pool(limit=64)

    def publish(self, lane: Lane) -> None:
        with self._connected() as connection:
            # A Redis list needs no declaring.
            options: dict[str, Any] = {"queue": queue_name(lane), "declare": [], "ignore_result": True}
            self._app.send_task(TASK, connection=connection, **options)

    def depth(self, lane: Lane) -> int:
        with self._connected() as connection:
            channel: Any = connection.default_channel
            return int(channel.queue_declare(queue_name(lane)).message_count)

    def show_alive(self, worker: str, seconds: float) -> None:
        """For so long; 0 takes it back."""
        with self._connected() as connection:
            client = _redis(connection)
            client.zadd(_WORKERS, {worker: _now(client) + seconds})

    def workers(self) -> list[str]:
        """Those that are alive."""
        with self._connected() as connection:
            client = _redis(connection)
            client.zremrangebyscore(_WORKERS, "-inf", _now(client))
            return [name.decode() for name in client.zrange(_WORKERS, 0, -1)]

    @contextmanager
    def _connected(self) -> Iterator[Connection]:
        with self._pool.acquire() as connection:
            try:
                yield connection
            except (KombuError, RedisError, OSError) as error:
                connection.collect()
                raise BrokerUnavailable(str(error)) from error
