"""The client, and jobs as it sees them."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote
from uuid import uuid4

import httpx
from pydantic import BaseModel, ValidationError

from tvpfit.errors import EstimationError
from tvpfit.spec.observations import as_columns
from tvpfit.spec.request import Request
from tvpfit.spec.result import Ensemble, History, Result
from tvpfit_client.transport import send, unexpected

Document = TypeVar("Document", bound=BaseModel)
# Short enough for proxies, which close a connection that stays silent for a minute.
_LONG_POLL_SECONDS = 30


class Failure(BaseModel):
    code: str
    message: str


class Job(BaseModel):
    """A job as it stood when it was fetched. `notes` tells how its file was read."""

    id: str
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    progress: float
    label: str | None
    parent: str | None
    created_at: datetime
    finished_at: datetime | None
    error: Failure | None
    notes: list[str]


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a request cannot hold a {type(value).__name__}; give numbers, text, lists, dicts or arrays")


def _with_columns(part: Any) -> Any:
    has_rows = isinstance(part, Mapping) and "observations" in part
    return {**part, "observations": as_columns(part["observations"])} if has_rows else part


def _path(job: Job | str, tail: str = "") -> str:
    return f"/v1/jobs/{quote(job.id if isinstance(job, Job) else job, safe='')}{tail}"


class Client:
    """Submits jobs to the service at `url`, waits for them and fetches their results.

    A call that meets a lost connection, a restart or a full queue is repeated for up to `retry_seconds`. Each
    submission carries an idempotency key, so a repeat never makes a second job. A job is given as a Job or by its id.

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
        file: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
        *,
        idempotency_key: str | None = None,
    ) -> Job:
        """Queue a request, with its observations in it or in `file`. Several files are several runs.

        Give an `idempotency_key` of your own to get the same job again when your whole program is rerun.
        """
        document = request.document() if isinstance(request, Request) else request
        files = [file] if isinstance(file, str | PathLike) else file or []
        return self._create("/v1/jobs", document, idempotency_key, [Path(each) for each in files])

    def add_observations(
        self, job: Job | str, observations: Any, *, run: str | None = None, idempotency_key: str | None = None
    ) -> Job:
        """Queue a job that goes on from `job` with later rows, of its own or of a `run`. Waits for `job` first."""
        path = _path(self._succeeded(job), "/observations")
        return self._create(path, {"observations": observations} | ({"run": run} if run else {}), idempotency_key)

    def add_predictions(
        self, job: Job | str, predictions: Sequence[Mapping[str, Any]], *, idempotency_key: str | None = None
    ) -> Job:
        """Queue a job that predicts from the posterior of `job`. Waits for `job` first."""
        return self._create(_path(self._succeeded(job), "/predictions"), {"predictions": predictions}, idempotency_key)

    def job(self, job: Job | str) -> Job:
        """The job as it stands now."""
        return self._fetch(Job, "GET", _path(job))

    def wait(
        self, job: Job | str, *, timeout: float | None = None, progress: Callable[[float], None] | None = None
    ) -> Job:
        """The job once it has ended, in whatever way. After `timeout` seconds: TimeoutError, and the job goes on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not isinstance(job, Job) or job.finished_at is None:
            seconds = math.ceil(max(0, min(deadline - time.monotonic(), 1 if progress else _LONG_POLL_SECONDS)))
            job = self._fetch(Job, "GET", _path(job), headers={"Prefer": f"wait={seconds}"})
            if progress:
                progress(job.progress)
            if job.finished_at is None and time.monotonic() >= deadline:
                raise TimeoutError(f"job {job.id} is still {job.status} after {timeout} s")
        return job

    def result(self, job: Job | str) -> Result:
        """The result, waiting for it if need be."""
        return self._fetch(Result, "GET", _path(self._succeeded(job), "/result"))

    def history(self, job: Job | str) -> History:
        """The filter's history and the residuals, waiting if need be."""
        return self._fetch(History, "GET", _path(self._succeeded(job), "/history"))

    def ensemble(self, job: Job | str) -> Ensemble:
        """The posterior sample, waiting if need be."""
        return self._fetch(Ensemble, "GET", _path(self._succeeded(job), "/ensemble"))

    def cancel(self, job: Job | str) -> Job:
        """Stop a job. One that has ended stays as it is."""
        return self._fetch(Job, "POST", _path(job, "/cancel"))

    def delete(self, job: Job | str) -> None:
        """Remove a job with all its data."""
        send(self._http, self._retry_seconds, "DELETE", _path(job))

    def _succeeded(self, job: Job | str) -> Job:
        job = self.wait(job)
        if job.error:
            raise EstimationError(job.error.code, job.error.message)
        if job.status != "succeeded":
            raise EstimationError(job.status, f"Job {job.id} was {job.status}, so it has no result.")
        return job

    def _create(self, path: str, document: Mapping[str, Any], key: str | None, paths: Sequence[Path] = ()) -> Job:
        document = _with_columns(document)
        if isinstance(runs := document.get("runs"), Mapping):
            document = {**document, "runs": {name: _with_columns(run) for name, run in runs.items()}}
        spec = json.dumps(dict(document), default=_plain, separators=(",", ":"))
        # A header holds only ASCII, and a user's key may be a file's name.
        headers = {"Idempotency-Key": quote(key) if key else uuid4().hex}
        if not paths:
            return self._fetch(Job, "POST", path, content=spec, headers=headers | {"Content-Type": "application/json"})
        files = [("file", (quote(file.name, errors="replace"), file.read_bytes())) for file in paths]
        return self._fetch(Job, "POST", path, data={"spec": spec}, files=files, headers=headers)

    def _fetch(self, kind: type[Document], method: str, path: str, **options: Any) -> Document:
        reply = send(self._http, self._retry_seconds, method, path, **options)
        try:
            return kind.model_validate_json(reply.content)
        except ValidationError:
            raise unexpected(reply) from None
