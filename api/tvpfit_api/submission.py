"""The steps that every route which queues work goes through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Generic, TypeVar

from anyio import to_thread
from fastapi import Depends, Header, Request, Response

from tvpfit_api.bodies import JSON, MULTIPART, Body, received
from tvpfit_api.dependencies import Owner, TheService, find_job, require_result
from tvpfit_api.helpers import compute, is_large
from tvpfit_api.intake import Caller
from tvpfit_api.problems import problems
from tvpfit_api.service import Service
from tvpfit_api.waiting import WaitSeconds, after_waiting
from tvpfit_api.webhooks import GONE_NOTE, checked_address
from tvpfit_api.wire import Batch, Job
from tvpfit_store.logs import log
from tvpfit_store.records import BatchRecord, Idempotency, JobRecord, NewBatch, NewJob, Sender

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any text of your own. The same request under the same key gives the same job, not a second one.",
    ),
]
WebhookURL = Annotated[
    str | None,
    Header(
        alias="Webhook-URL",
        max_length=2_000,
        description="Where to post a signed message when the work has ended. The operator has to have listed the host.",
    ),
]
Shown = TypeVar("Shown", Job, Batch)
New = TypeVar("New", NewJob, NewBatch)
Made = TypeVar("Made", JobRecord, BatchRecord)


def replies(model: type[Shown]) -> dict[int | str, dict[str, Any]]:
    location = {"Location": {"description": "Its path.", "schema": {"type": "string"}}}
    return {
        200: {"model": model, "description": "It ended within the wait; see its `status`.", "headers": location},
        202: {"description": "It is stored, and will end with a result or a reason.", "headers": location},
        **problems(404, 429, 507),
    }


@dataclass(frozen=True)
class _Work(Generic[New, Made]):
    """All that differs between taking in a job and taking in a batch."""

    build: Callable[[Body, Caller], New]
    queue: Callable[[New], Made]
    repeated: Callable[[str, Idempotency], Made | None]
    find: Callable[[str, str], Made | None]
    is_batch: bool = False
    parent: str | None = None


@dataclass
class _Submission:
    request: Request
    response: Response
    service: Service
    sender: Sender
    wait: float
    key: str | None

    async def accept_job(self, build: Callable[[Body, Caller], NewJob], parent: str | None = None) -> Job:
        store = self.service.store

        def queue(new: NewJob) -> JobRecord:
            job, is_new = store.submit(self.sender, new, parent)
            if is_new:
                self.service.publisher.send(job.lane)
                log("job accepted", job_id=job.id, lane=job.lane, owner=self.sender.owner)
            return job

        work = _Work(build, queue, store.repeated, store.get, parent=parent)
        return self._reply(Job.of(await self._accept(work)))

    async def accept_batch(self, build: Callable[[Body, Caller], NewBatch]) -> Batch:
        store = self.service.store

        def queue(new: NewBatch) -> BatchRecord:
            batch, is_new = store.submit_batch(self.sender, new)
            if is_new:
                self.service.publisher.send(*(job.lane for job in new.jobs))
                log("batch accepted", batch=batch.id, jobs=batch.size, owner=self.sender.owner)
            return batch

        work = _Work(build, queue, store.repeated_batch, store.batch, is_batch=True)
        return self._reply(Batch.of(await self._accept(work)))

    async def _accept(self, work: _Work[New, Made]) -> Made:
        media_types = (JSON,) if work.parent else (JSON, MULTIPART)
        async with received(self.request, self.service, *media_types) as body:
            made = await self._earlier(work, body)
            if made is None:
                new = await self._built(work, body)
                made = await to_thread.run_sync(work.queue, new)
        return await after_waiting(self.service, work.find, self.sender.owner, made, self.wait)

    async def _earlier(self, work: _Work[New, Made], body: Body) -> Made | None:
        """Asked first of all, so that a repeat works even if the queue has filled or the parent has gone."""
        if self.key is None:
            return None
        route = self.request.scope["path"]
        if self.sender.webhook:
            route += f" {self.sender.webhook}"
        fingerprint = await to_thread.run_sync(body.fingerprint, route, work.is_batch)
        idempotency = Idempotency(self.key, fingerprint)
        self.sender = replace(self.sender, idempotency=idempotency)
        return await to_thread.run_sync(work.repeated, self.sender.owner, idempotency)

    async def _built(self, work: _Work[New, Made], body: Body) -> New:
        service = self.service
        heavy = work.is_batch or body.heavy
        if not heavy and work.parent is not None:
            heavy = await self._is_large_parent(work.parent)
        if self.sender.webhook is not None:
            await self._check_webhook(self.sender.webhook)
        if heavy:
            await to_thread.run_sync(service.store.check_room, self.sender)
        caller = Caller(self.sender.owner, service.documents, service.settings.limits)
        return await compute(service, heavy, work.build, body, caller)

    async def _is_large_parent(self, parent: str) -> bool:
        await require_result(await to_thread.run_sync(find_job, self.service.store, self.sender.owner, parent))
        return await to_thread.run_sync(is_large, self.service, parent)

    async def _check_webhook(self, url: str) -> None:
        checked_address(url, self.service.settings.webhook_hosts)
        if await to_thread.run_sync(self.service.webhooks.is_gone, self.sender.owner, url):
            self.sender = replace(self.sender, notes=(GONE_NOTE,))

    def _reply(self, shown: Shown) -> Shown:
        self.response.headers["Location"] = shown.links.self
        if self.wait and shown.finished_at:
            self.response.status_code = 200
        return shown


async def _submission(
    request: Request,
    response: Response,
    service: TheService,
    owner: Owner,
    wait: WaitSeconds,
    key: IdempotencyKey = None,
    webhook: WebhookURL = None,
) -> _Submission:
    sender = Sender(owner, service.settings.limits.queued_jobs, request.state.request_id, webhook=webhook)
    return _Submission(request, response, service, sender, wait, key)


Submission = Annotated[_Submission, Depends(_submission)]
