"""What routes ask for: the service, the caller, and the caller's job."""

import ipaddress
import re
from typing import Annotated

from fastapi import Depends, Path, Query, Request
from fastapi.security import APIKeyHeader, HTTPAuthorizationCredentials, HTTPBearer

from tvpfit.errors import shorten
from tvpfit_api.problems import RETRY_SOON, Problem, not_found
from tvpfit_api.service import Service
from tvpfit_store.jobs import JobStore
from tvpfit_store.records import ANONYMOUS, ID_PATTERN, BatchRecord, JobRecord

KEY_COOKIE = "tvpfit_key"
_KEY_HELP = "A key from `tvpfit keys create`. None is needed until the first has been made."
_bearer = HTTPBearer(auto_error=False, description=_KEY_HELP)
_key_header = APIKeyHeader(name="X-API-Key", auto_error=False, description=_KEY_HELP)


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


async def _store(service: TheService) -> JobStore:
    return service.store


Store = Annotated[JobStore, Depends(_store)]


def _owner(
    request: Request,
    service: TheService,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
    header: Annotated[str | None, Depends(_key_header)],
) -> str:
    key = bearer.credentials if bearer else header or request.cookies.get(KEY_COOKIE)
    if key and (owner := service.keys.owner_of(key)):
        return owner
    if service.keys.required():
        detail = "This key is unknown or revoked." if key else "Send an API key as `Authorization: Bearer KEY`."
        raise Problem(401, "unauthorized", f"{detail} `tvpfit keys create` makes one.", {"WWW-Authenticate": "Bearer"})
    _check_host(request.headers.get("host", ""), service.settings.allowed_hosts)
    return ANONYMOUS


def _check_host(host: str, allowed: list[str]) -> None:
    """Another site can point its own name at this address, and its pages then count as ours. Its name gives it away."""
    name = re.sub(r":\d*$", "", host.lower()).strip("[]")
    if name == "localhost" or name in allowed:
        return
    try:
        ipaddress.ip_address(name)
    except ValueError:
        detail = f"With no API key, '{shorten(name)}' is not served; make a key, or add it to TVPFIT_ALLOWED_HOSTS."
        raise Problem(403, "unknown_host", detail) from None


# The name of the caller's key, which owns the caller's jobs.
Owner = Annotated[str, Depends(_owner)]
PageSize = Annotated[int, Query(ge=1, le=500, description="The most on a page.")]
Cursor = Annotated[str | None, Query(pattern=f"^{ID_PATTERN}$", description="A page's `next_cursor`.")]
JobId = Annotated[str, Path(alias="id", description="The job's id.")]


def find_job(store: Store, owner: Owner, job_id: JobId) -> JobRecord:
    job = store.get(owner, job_id) if re.fullmatch(ID_PATTERN, job_id) else None
    if job is None:
        raise not_found("job")
    return job


OwnJob = Annotated[JobRecord, Depends(find_job)]


def find_batch(
    store: Store, owner: Owner, batch_id: Annotated[str, Path(alias="id", description="The batch's id.")]
) -> BatchRecord:
    batch = store.batch(owner, batch_id) if re.fullmatch(ID_PATTERN, batch_id) else None
    if batch is None:
        raise not_found("batch")
    return batch


OwnBatch = Annotated[BatchRecord, Depends(find_batch)]


async def require_result(job: OwnJob) -> JobRecord:
    if not job.ended:
        detail = f"The job is {job.status}; wait for it with `Prefer: wait=30` on /v1/jobs/{job.id}."
        raise Problem(409, "not_finished", detail, RETRY_SOON)
    if job.status != "succeeded":
        reason = f"failed ({job.error.code}). {job.error.message}" if job.error else "was cancelled."
        raise Problem(409, "no_result", f"There is no result, as the job {reason}")
    return job


SucceededJob = Annotated[JobRecord, Depends(require_result)]
