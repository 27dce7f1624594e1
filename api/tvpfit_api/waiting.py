"""`Prefer: wait=N` (RFC 7240): hold the reply until the job or batch ends, for N seconds at most."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, TypeVar

from anyio import to_thread
from fastapi import Depends, Header

from tvpfit_api.problems import not_found
from tvpfit_api.service import Service
from tvpfit_store.records import BatchRecord, JobRecord
from tvpfit_store.troubles import DatabaseUnavailable

Awaited = TypeVar("Awaited", JobRecord, BatchRecord)
LONGEST_WAIT = 300
_WAIT = re.compile(r'(?:^|[,;])\s*wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)', re.IGNORECASE)
_HELP = f"`wait=N` holds the reply until the work has ended, for N seconds at most (up to {LONGEST_WAIT})."


async def _seconds(
    prefer: Annotated[
        str | None, Header(alias="Prefer", description=_HELP, openapi_examples={"wait": {"value": "wait=30"}})
    ] = None,
) -> float:
    # The RFC has a server ignore a preference that it does not understand.
    asked = _WAIT.search(prefer or "")
    return min(float(asked[1]), LONGEST_WAIT) if asked else 0.0


WaitSeconds = Annotated[float, Depends(_seconds)]


async def after_waiting(
    service: Service, get: Callable[[str, str], Awaited | None], owner: str, known: Awaited, seconds: float
) -> Awaited:
    if known.ended or not seconds:
        return known
    await service.waiters.until_ended(known.id, seconds)
    # A job that was accepted must not be answered with a 503, or its sender would submit it again.
    with suppress(DatabaseUnavailable):
        if (latest := await to_thread.run_sync(get, owner, known.id)) is None:
            raise not_found("job" if isinstance(known, JobRecord) else "batch")
        return latest
    return known
