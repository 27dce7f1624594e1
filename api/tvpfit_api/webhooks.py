"""Telling a pipeline that its work has ended, by the Standard Webhooks convention (standardwebhooks.com)."""

import asyncio
import base64
import hmac
import ssl
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any

import httpx
from anyio import to_thread
from pydantic_core import to_json

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.version import __version__
from tvpfit_api.service import Service
from tvpfit_api.wire import Batch, Job
from tvpfit_store.logs import log, log_crash, warn
from tvpfit_store.troubles import DatabaseUnavailable
from tvpfit_store.webhooks import Webhook, WebhookStore

# The pauses between attempts: soon after a hiccup, and then for more than a day.
PAUSES = (2, 10, 60, 300, 1_800, 7_200, 18_000, 36_000, 36_000)
_PATIENCE_SECONDS = 15
_LOOK_SECONDS = 0.25
# A receiver that hangs gets no more while it has so many, which leaves room for the others.
_AT_ONCE, _FOR_ONE_RECEIVER = 256, 16
_DEFAULT_PORTS = {"http": 80, "https": 443}
_FIELD = ("Webhook-URL",)


def checked_address(url: str, hosts: Sequence[str]) -> httpx.URL:
    """Parsed once, by the library that connects, so that the host which is checked is the one that is called."""
    try:
        address = httpx.URL(url)
        host = address.raw_host.decode()
    except (httpx.InvalidURL, ValueError):
        address, host = httpx.URL(), ""
    if address.scheme not in _DEFAULT_PORTS or not host or address.userinfo or not 0 < (address.port or 1) < 2**16:
        raise refusal(_FIELD, "give an address such as https://lims.example.org/done, with no user or password.")
    host = f"[{host}]" if ":" in host else host
    if host not in hosts and f"{host}:{address.port or _DEFAULT_PORTS[address.scheme]}" not in hosts:
        remedy = "have the operator add it to TVPFIT_WEBHOOK_HOSTS, or wait with `Prefer: wait`"
        raise refusal(_FIELD, f"this service sends nothing to '{shorten(address.netloc.decode())}'; {remedy}.")
    return address


def signed_headers(secret: str, message_id: str, body: bytes) -> dict[str, str]:
    key, now = base64.b64decode(secret.removeprefix("whsec_")), str(int(time.time()))
    signature = base64.b64encode(hmac.digest(key, f"{message_id}.{now}.".encode() + body, "sha256")).decode()
    return {"webhook-id": message_id, "webhook-timestamp": now, "webhook-signature": f"v1,{signature}"}


class Courier:
    """Every API process has one. They share the work through the database, which also carries it over a restart."""

    def __init__(self, service: Service) -> None:
        self._store, self._settings, self._webhooks = service.store, service.settings, WebhookStore(service.database)

    async def run(self) -> None:
        headers = {"Content-Type": "application/json", "User-Agent": f"tvpfit/{__version__}"}
        # No proxy from the environment: it would be a host that nobody has listed.
        options: dict[str, Any] = {
            "verify": ssl.create_default_context(),
            "trust_env": False,
            "follow_redirects": False,
            "limits": httpx.Limits(max_connections=_AT_ONCE),
            # What is set in reply to one key's message must not go out with another's.
            "cookies": CookieJar(DefaultCookiePolicy(allowed_domains=[])),
        }
        under_way: dict[asyncio.Task[None], str] = {}
        async with httpx.AsyncClient(headers=headers, timeout=None, **options) as http, asyncio.TaskGroup() as tasks:
            while True:
                for webhook in (due := await self._due(list(under_way.values()))):
                    under_way[task := tasks.create_task(self._deliver(http, webhook))] = webhook.receiver
                    task.add_done_callback(under_way.pop)
                if len(due) < _FOR_ONE_RECEIVER:
                    await asyncio.sleep(_LOOK_SECONDS)

    async def _due(self, being_called: list[str]) -> list[Webhook]:
        most = min(_AT_ONCE - len(being_called), _FOR_ONE_RECEIVER)
        busy = [receiver for receiver, calls in Counter(being_called).items() if calls >= _FOR_ONE_RECEIVER]
        try:
            return await to_thread.run_sync(self._webhooks.take, most, 2 * _PATIENCE_SECONDS, busy)
        except DatabaseUnavailable:
            pass
        except Exception:
            log_crash("looking for webhooks crashed")
        return []

    async def _deliver(self, http: httpx.AsyncClient, webhook: Webhook) -> None:
        try:
            with suppress(DatabaseUnavailable):
                if body := await to_thread.run_sync(self._message, webhook):
                    await to_thread.run_sync(self._settle, webhook, await self._post(http, webhook, body))
        except Exception:
            log_crash("a webhook crashed", job_id=webhook.job_id, batch=webhook.batch)

    def _message(self, webhook: Webhook) -> bytes | None:
        """None if its subject has just been deleted."""
        shown: Job | Batch
        if webhook.job_id and (job := self._store.get(webhook.owner, webhook.job_id)):
            kind, shown = "job", Job.of(job)
        elif webhook.batch and (batch := self._store.batch(webhook.owner, webhook.batch)):
            kind, shown = "batch", Batch.of(batch)
        else:
            self._webhooks.remove(webhook)
            return None
        return to_json({"type": f"{kind}.{shown.status}", "timestamp": shown.finished_at, "data": shown})

    async def _post(self, http: httpx.AsyncClient, webhook: Webhook, body: bytes) -> int | str:
        """The reply's status, or why there was none. Its body is not read."""
        headers = signed_headers(self._settings.webhook_secret, f"msg_{webhook.id}", body)
        try:
            # The list may have changed since the job was accepted.
            address = checked_address(webhook.url, self._settings.webhook_hosts)
            async with (
                asyncio.timeout(_PATIENCE_SECONDS),
                http.stream("POST", address, content=body, headers=headers) as reply,
            ):
                return reply.status_code
        except (RequestError, httpx.HTTPError, OSError) as error:
            return str(error) or type(error).__name__

    def _settle(self, webhook: Webhook, outcome: int | str) -> None:
        fields: dict[str, Any] = {
            "job_id": webhook.job_id,
            "batch": webhook.batch,
            "attempt": webhook.attempts + 1,
            "outcome": outcome,
        }
        if isinstance(outcome, int) and httpx.codes.is_success(outcome):
            self._webhooks.remove(webhook)
            log("webhook delivered", **fields)
        elif outcome == httpx.codes.GONE or webhook.attempts >= len(PAUSES):
            self._webhooks.remove(webhook)
            warn("webhook given up", **fields)
        else:
            self._webhooks.put_off(webhook, PAUSES[webhook.attempts])
            warn("webhook put off", **fields)
