"""The client."""

import json
import math
import string
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, overload
from urllib.parse import quote
from uuid import uuid4

import httpx
from pydantic import BaseModel, RootModel, ValidationError

from tvpfit.errors import EstimationError, RequestError
from tvpfit.folders import files_in
from tvpfit.spec.observations import as_columns, holds_durations
from tvpfit.spec.request import Request
from tvpfit.spec.result import Ensemble, History, Result
from tvpfit.tables.from_frames import with_frames
from tvpfit_client.records import Batch, Job, JobPage, Results, Status
from tvpfit_client.transport import send, unexpected

Document = TypeVar("Document", bound=BaseModel)
Files = str | PathLike[str] | Sequence[str | PathLike[str]]
_LONGEST_PAGE = 500
# Short enough for proxies, which close a connection that stays silent for a minute.
_LONG_POLL_SECONDS = 30
# Often enough for a progress bar to move.
_PROGRESS_SECONDS = 1


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist") and not holds_durations(value):
        return value.tolist()
    raise TypeError(f"a request cannot hold a {type(value).__name__}; give numbers, text, lists, dicts or arrays")


def _with_columns(part: Any, time_unit: Any) -> Any:
    if isinstance(part, Mapping) and "observations" in part:
        return {**part, "observations": as_columns(part["observations"], time_unit)}
    return part


def _document(request: Request | Mapping[str, Any]) -> dict[str, Any]:
    given = request.document() if isinstance(request, Request) else request
    time_unit = given.get("time_unit")
    document = dict(_with_columns(given, time_unit))
    if isinstance(runs := document.get("runs"), Mapping):
        document["runs"] = {name: _with_columns(run, time_unit) for name, run in runs.items()}
    return document


def _paths(files: Files | None) -> list[Path]:
    if isinstance(files, str | PathLike):
        files = [files]
    return list(files_in(files or []))


def _id(subject: Job | Batch | str) -> str:
    return subject if isinstance(subject, str) else subject.id


def _batch_path(batch: Batch | str, tail: str = "") -> str:
    return f"/v1/batches/{quote(_id(batch), safe='')}{tail}"


def _path(job: Job | Batch | str, tail: str = "") -> str:
    if isinstance(job, Batch):
        return _batch_path(job, tail)
    return f"/v1/jobs/{quote(_id(job), safe='')}{tail}"


class Client:
    """Submits jobs to the service at `url`, waits for them and fetches their results.

    A call that meets a lost connection, a restart or a full queue is repeated for up to `retry_seconds`. Each
    submission carries an idempotency key, so a repeat never makes a second job. A job is given as a Job or by its id.
    A submission may name a `webhook`, to which the service posts when the work has ended.

    Errors: `tvpfit.RequestError` for a refused request, `tvpfit.EstimationError` for a job that failed or was
    cancelled, and ServiceError for the rest.
    """

    def __init__(self, url: str, key: str | None = None, *, retry_seconds: float = 60) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise ValueError(f"{url!r} is no address of a service; write it as http://127.0.0.1:8000.")
        if key and not (key.isascii() and key.strip().isprintable()):
            raise ValueError("the key holds characters that no API key has; copy it again.")
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        # A proxy from the environment cannot reach this machine's own service.
        local = address.host in ("127.0.0.1", "::1", "localhost")
        timeout = httpx.Timeout(300, connect=10)
        self._http = httpx.Client(base_url=address, headers=headers, timeout=timeout, trust_env=not local)
        self._retry_seconds = retry_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def submit(
        self,
        request: Request | Mapping[str, Any],
        file: Files | None = None,
        *,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Job:
        """Queue a request, with its observations in it or in `file`. Several files are several runs.

        Give an `idempotency_key` of your own to get the same job again when your whole program is rerun.
        """
        if isinstance(request, Request):
            notes = request.frame_notes
        else:
            request, notes = with_frames(request)
        job = self._create(Job, "/v1/jobs", _document(request), idempotency_key, webhook, _paths(file))
        return job.model_copy(update={"notes": [*notes, *job.notes]})

    def submit_batch(
        self,
        requests: Mapping[str, Any] | Sequence[Request | Mapping[str, Any]],
        files: Files | None = None,
        *,
        label: str | None = None,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Batch:
        """Queue a list of requests; or one request for each of `files`, which may be a folder.

        Where the request's `columns` gives a name a list of headings or patterns, each such column is a job.
        """
        if isinstance(requests, Mapping):
            document = _document(requests)
        else:
            document = {"requests": [_document(request) for request in requests]}
        if label is not None:
            document["label"] = label
        return self._create(Batch, "/v1/batches", document, idempotency_key, webhook, _paths(files))

    def add_observations(
        self,
        job: Job | str,
        observations: Any,
        *,
        run: str | None = None,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Job:
        """Queue a job that goes on from `job` with later rows, of its own or of a `run`. Waits for `job` first."""
        try:
            rows = as_columns(observations)
        except RequestError:
            # They hold durations, and only the job knows the unit for those.
            rows = as_columns(observations, self.request(job).get("time_unit"))
        document = {"observations": rows}
        if run:
            document["run"] = run
        path = _path(self._succeeded(job), "/observations")
        return self._create(Job, path, document, idempotency_key, webhook)

    def add_predictions(
        self,
        job: Job | str,
        predictions: Sequence[Mapping[str, Any]],
        *,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Job:
        """Queue a job that predicts from the posterior of `job`. Waits for `job` first."""
        path = _path(self._succeeded(job), "/predictions")
        return self._create(Job, path, {"predictions": predictions}, idempotency_key, webhook)

    def add_summaries(
        self,
        job: Job | str,
        summaries: Mapping[str, str],
        *,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Job:
        """Queue a job that works out these summaries from the posterior of `job`. Waits for `job` first."""
        path = _path(self._succeeded(job), "/summaries")
        return self._create(Job, path, {"summaries": dict(summaries)}, idempotency_key, webhook)

    def job(self, job: Job | str) -> Job:
        """The job as it stands now."""
        return self._fetch(Job, "GET", _path(job))

    def batch(self, batch: Batch | str) -> Batch:
        """The batch as it stands now."""
        return self._fetch(Batch, "GET", _batch_path(batch))

    def jobs(
        self,
        *,
        status: Status | None = None,
        label: str | None = None,
        batch: Batch | str | None = None,
        parent: Job | str | None = None,
    ) -> Iterator[Job]:
        """Your jobs, newest first, fetched a page at a time."""
        filters = {"status": status, "label": label, "batch": batch and _id(batch), "parent": parent and _id(parent)}
        query = {name: value for name, value in filters.items() if value is not None} | {"limit": _LONGEST_PAGE}
        while True:
            page = self._fetch(JobPage, "GET", "/v1/jobs", params=query)
            yield from page.jobs
            if page.next_cursor is None:
                return
            query["cursor"] = page.next_cursor

    @overload
    def wait(
        self, job: Job | str, *, timeout: float | None = None, progress: Callable[[float], None] | None = None
    ) -> Job: ...
    @overload
    def wait(
        self, job: Batch, *, timeout: float | None = None, progress: Callable[[float], None] | None = None
    ) -> Batch: ...
    def wait(
        self, job: Job | Batch | str, *, timeout: float | None = None, progress: Callable[[float], None] | None = None
    ) -> Job | Batch:
        """The job or batch once it has ended, in any way. After `timeout` seconds: TimeoutError, and it goes on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        longest_poll = _PROGRESS_SECONDS if progress else _LONG_POLL_SECONDS
        while isinstance(job, str) or job.finished_at is None:
            seconds_left = max(deadline - time.monotonic(), 0)
            seconds = math.ceil(min(seconds_left, longest_poll))
            job = self._anew(job, "GET", headers={"Prefer": f"wait={seconds}"})
            if progress:
                progress(job.progress)
            if job.finished_at is None and time.monotonic() >= deadline:
                raise TimeoutError(f"{type(job).__name__.lower()} {job.id} is still {job.status} after {timeout} s")
        return job

    def results(self, batch: Batch | str) -> dict[str, list[Any]]:
        """A batch's results as one table of columns, with a row for each job. Waits for the batch first."""
        return self._fetch(Results, "GET", self._ended_batch(batch, "/results")).columns

    def figure(
        self, job: Job | str, name: str = "curves", *, kind: Literal["svg", "png"] = "png", run: str | None = None
    ) -> bytes:
        """A figure as the service draws it, waiting if need be."""
        path = _path(self._succeeded(job), f"/plots/{quote(name, safe='')}.{kind}")
        return self._send("GET", path, params={} if run is None else {"run": run}).content

    def results_csv(self, batch: Batch | str) -> bytes:
        """The table of `results` for a spreadsheet. Waits for the batch first."""
        return self._send("GET", self._ended_batch(batch, "/results.csv")).content

    def curves_csv(self, batch: Batch | str) -> bytes:
        """The curves of all the jobs of a batch, one under another. Waits for the batch first."""
        return self._send("GET", self._ended_batch(batch, "/curves.csv")).content

    def result(self, job: Job | str) -> Result:
        """The result, waiting for it if need be."""
        return self._fetch(Result, "GET", _path(self._succeeded(job), "/result"))

    def request(self, job: Job | str) -> dict[str, Any]:
        """The request as the service understood it, with its data and its seed, fit to be submitted again."""
        return self._fetch(RootModel[dict[str, Any]], "GET", _path(job, "/request")).root

    def history(self, job: Job | str) -> History:
        """The filter's history and the residuals, waiting if need be."""
        return self._fetch(History, "GET", _path(self._succeeded(job), "/history"))

    def ensemble(self, job: Job | str) -> Ensemble:
        """The posterior sample, waiting if need be."""
        return self._fetch(Ensemble, "GET", _path(self._succeeded(job), "/ensemble"))

    @overload
    def cancel(self, job: Job | str) -> Job: ...
    @overload
    def cancel(self, job: Batch) -> Batch: ...
    def cancel(self, job: Job | Batch | str) -> Job | Batch:
        """Stop a job, or those of a batch. One that has ended stays as it is."""
        return self._anew(job, "POST", "/cancel")

    def delete(self, job: Job | Batch | str) -> None:
        """Remove a job or a batch with all its data."""
        self._send("DELETE", _path(job))

    def _anew(self, job: Job | Batch | str, method: str, tail: str = "", **options: Any) -> Job | Batch:
        kind: type[Job | Batch] = Batch if isinstance(job, Batch) else Job
        return self._fetch(kind, method, _path(job, tail), **options)

    def _ended_batch(self, batch: Batch | str, tail: str) -> str:
        """A path under the batch, once that has ended."""
        return _batch_path(self.wait(self.batch(batch)), tail)

    def _succeeded(self, job: Job | str) -> Job:
        job = self.wait(job)
        if job.error:
            raise EstimationError(job.error.code, job.error.message)
        if job.status != "succeeded":
            raise EstimationError(job.status, f"Job {job.id} was {job.status}, so it has no result.")
        return job

    def _create(
        self,
        kind: type[Document],
        path: str,
        document: dict[str, Any],
        key: str | None,
        webhook: str | None,
        paths: Sequence[Path] = (),
    ) -> Document:
        spec = json.dumps(document, default=_plain, separators=(",", ":"))
        # A header holds only ASCII, and a user's key may be a file's name.
        headers = {"Idempotency-Key": quote(key) if key else uuid4().hex}
        if webhook:
            headers["Webhook-URL"] = quote(webhook, safe=string.punctuation)
        if not paths:
            return self._fetch(kind, "POST", path, content=spec, headers=headers | {"Content-Type": "application/json"})
        files = [("file", (quote(file.name, errors="replace"), file.read_bytes())) for file in paths]
        return self._fetch(kind, "POST", path, data={"spec": spec}, files=files, headers=headers)

    def _fetch(self, kind: type[Document], method: str, path: str, **options: Any) -> Document:
        reply = self._send(method, path, **options)
        try:
            return kind.model_validate_json(reply.content)
        except ValidationError:
            raise unexpected(reply) from None

    def _send(self, method: str, path: str, **options: Any) -> httpx.Response:
        return send(self._http, self._retry_seconds, method, path, **options)
