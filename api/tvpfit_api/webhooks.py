"""Telling a pipeline that its work has ended, by the Standard Webhooks convention (standardwebhooks.com)."""

import asyncio
import base64
import hmac
import ssl
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import httpx
from anyio import to_thread
from pydantic_core import to_json

from tvpfit.errors import RequestError, refusal, shorten
from tvpfit.version import __version__
from tvpfit_api.service import Service
from tvpfit_api.webhook_replies import PAUSES, Reply, wait_after
from tvpfit_api.wire import Batch, Job
from tvpfit_store.logs import log, log_crash, warn
from tvpfit_store.troubles import DatabaseUnavailable
from tvpfit_store.webhooks import Webhook

GONE_NOTE = (
    "No webhook will be sent: that address once answered 410 Gone. Give another; a change in its query is enough."
)
_HEADERS = {"Content-Type": "application/json", "User-Agent": f"tvpfit/{__version__}"}
_PATIENCE_SECONDS = 15
_LOOK_SECONDS = 0.25
_AT_ONCE = 256
# A receiver that hangs gets no more while it has so many, which leaves room for the others.
_FOR_ONE_RECEIVER = 16
_DEFAULT_PORTS = {"http": 80, "https": 443}
_FIELD = ("Webhook-URL",)


def checked_address(url: str, hosts: Sequence[str]) -> httpx.URL:
    """Parsed once, by the library that connects, so that the host which is checked is the one that is called."""
    try:
        address = httpx.URL(url)
        host = address.raw_host.decode()
    except (httpx.InvalidURL, ValueError):
        address = httpx.URL()
        host = ""
    has_valid_port = 0 <= (address.port or 0) < 2**16
    if address.scheme not in _DEFAULT_PORTS or not host or address.userinfo or not has_valid_port:
        raise refusal(_FIELD, "give an address such as https://lims.example.org/done, with no user or password.")
    if ":" in host:
        host = f"[{host}]"
    port = address.port or _DEFAULT_PORTS[address.scheme]
    if host not in hosts and f"{host}:{port}" not in hosts:
        remedy = "have the operator add it to TVPFIT_WEBHOOK_HOSTS, or wait with `Prefer: wait`"
        raise refusal(_FIELD, f"this service sends nothing to '{shorten(address.netloc.decode())}'; {remedy}.")
    return address


def signed_headers(secrets: Sequence[str], message_id: str, body: bytes) -> dict[str, str]:
    """With a signature for each secret. A receiver takes the message if any of them is right."""
    now = str(int(time.time()))
    signatures = []
    for secret in secrets:
        key = base64.b64decode(secret.removeprefix("whsec_"))
        digest = hmac.digest(key, f"{message_id}.{now}.".encode() + body, "sha256")
        signatures.append(f"v1,{base64.b64encode(digest).decode()}")
    return {"webhook-id": message_id, "webhook-timestamp": now, "webhook-signature": " ".join(signatures)}


class Courier:
    """Every API process has one. They share the work through the database, which also carries it over a restart."""

    def __init__(self, service: Service) -> None:
        self._store = service.store
        self._keys = service.keys
        self._settings = service.settings
        self._webhooks = service.webhooks

    async def run(self) -> None:
        # A bare transport, since a client would also keep cookies, read `Location` and look for a proxy.
        limits = httpx.Limits(max_connections=_AT_ONCE)
        transport = httpx.AsyncHTTPTransport(verify=ssl.create_default_context(), limits=limits)
        under_way: dict[asyncio.Task[None], str] = {}
        async with transport as http, asyncio.TaskGroup() as tasks:
            while True:
                due = await self._due(list(under_way.values()))
                for webhook in due:
                    task = tasks.create_task(self._deliver(http, webhook))
                    under_way[task] = webhook.receiver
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

    async def _deliver(self, http: httpx.AsyncHTTPTransport, webhook: Webhook) -> None:
        try:
            with suppress(DatabaseUnavailable):
                if reply := await self._attempt(http, webhook):
                    await to_thread.run_sync(self._settle, webhook, reply)
        except Exception:
            log_crash("a webhook's outcome was not stored", job_id=webhook.job_id, batch=webhook.batch)

    async def _attempt(self, http: httpx.AsyncHTTPTransport, webhook: Webhook) -> Reply | None:
        """None if there is nothing to send. Any failure but the database's counts, so that attempts come to an end."""
        try:
            request = await to_thread.run_sync(self._request, webhook)
            if request is None:
                await to_thread.run_sync(self._webhooks.remove, webhook)
                return None
            async with asyncio.timeout(_PATIENCE_SECONDS):
                response = await http.handle_async_request(request)
                # Its body is not read.
                await response.aclose()
            return Reply(response.status_code, response.headers.get("Retry-After", ""))
        except DatabaseUnavailable:
            raise
        except (RequestError, httpx.HTTPError, OSError) as error:
            return Reply(str(error) or type(error).__name__)
        except Exception as error:
            log_crash("a webhook crashed", job_id=webhook.job_id, batch=webhook.batch)
            return Reply(type(error).__name__)

    def _request(self, webhook: Webhook) -> httpx.Request | None:
        if self._webhooks.is_gone(webhook.owner, webhook.url):
            warn("webhook dropped, as its address is gone", job_id=webhook.job_id, batch=webhook.batch)
            return None
        if (body := self._message(webhook)) is None:
            return None
        # The list may have changed since the job was accepted.
        address = checked_address(webhook.url, self._settings.webhook_hosts)
        # Never the shared one beside a key's own, or its messages would still pass at other keys' receivers.
        secrets = self._keys.webhook_secrets(webhook.owner) or [self._settings.webhook_secret]
        headers = _HEADERS | signed_headers(secrets, f"msg_{webhook.id}", body)
        return httpx.Request("POST", address, content=body, headers=headers)

    def _message(self, webhook: Webhook) -> bytes | None:
        """None if its subject has just been deleted."""
        shown: Job | Batch
        if webhook.job_id and (job := self._store.get(webhook.owner, webhook.job_id)):
            kind = "job"
            shown = Job.of(job)
        elif webhook.batch and (batch := self._store.batch(webhook.owner, webhook.batch)):
            kind = "batch"
            shown = Batch.of(batch)
        else:
            return None
        return to_json({"type": f"{kind}.{shown.status}", "timestamp": shown.finished_at, "data": shown})

    def _settle(self, webhook: Webhook, reply: Reply) -> None:
        fields: dict[str, Any] = {
            "job_id": webhook.job_id,
            "batch": webhook.batch,
            "attempt": webhook.attempts + 1,
            "outcome": reply.outcome,
        }
        is_gone = reply.outcome == httpx.codes.GONE
        if is_gone:
            self._webhooks.mark_gone(webhook)
        if reply.is_success:
            self._webhooks.remove(webhook)
            log("webhook delivered", **fields)
        elif is_gone or webhook.attempts >= len(PAUSES):
            self._webhooks.remove(webhook)
            warn("webhook given up", **fields)
        else:
            wait = wait_after(reply, webhook.attempts)
            self._webhooks.put_off(webhook, wait.message, wait.address)
            warn("webhook put off", seconds=round(wait.message, 1), **fields)
