"""`Prefer: wait=N` (RFC 7240): hold the reply until the job ends, for N seconds at most."""

import re
from contextlib import suppress
from typing import Annotated

from anyio import to_thread
from fastapi import Depends, Header

from tvpfit_api.problems import no_such_job
from tvpfit_api.service import Service
from tvpfit_store.database import DatabaseUnavailable
from tvpfit_store.records import JobRecord

LONGEST_WAIT = 300
_WAIT = re.compile(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', re.IGNORECASE)
_HELP = f"`wait=N` holds the reply until the job has ended, for N seconds at most (up to {LONGEST_WAIT})."


async def _seconds(
    prefer: Annotated[
        str | None, Header(alias="Prefer", description=_HELP, openapi_examples={"wait": {"value": "wait=30"}})
    ] = None,
) -> float:
    # The RFC has a server ignore a preference that it does not understand.
    asked = _WAIT.search(prefer or "")
    return min(float(asked[1]), LONGEST_WAIT) if asked else 0.0


WaitSeconds = Annotated[float, Depends(_seconds)]


async def after_waiting(service: Service, owner: str, job: JobRecord, seconds: float) -> JobRecord:
    if job.ended or not seconds:
        return job
    await service.waiters.until_ended(job.id, seconds)
    # A job that was accepted must not be answered with a 503, or its sender would submit it again.
    with suppress(DatabaseUnavailable):
        if (latest := await to_thread.run_sync(service.store.get, owner, job.id)) is None:
            raise no_such_job()
        return latest
    return job
