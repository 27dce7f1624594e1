"""Work that would hold up other requests: done in helper processes, against a deadline."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from tempfile import NamedTemporaryFile
from typing import IO, BinaryIO, TypeVar, TypeVarTuple

from anyio import BrokenWorkerProcess, CapacityLimiter, create_task_group, fail_after, to_process, to_thread
from fastapi.responses import StreamingResponse

from tvpfit.errors import Fault
from tvpfit_api import drawing
from tvpfit_api.problems import Problem
from tvpfit_api.service import Service
from tvpfit_store.packing import PIECE_BYTES

_WARM_SECONDS = 120
_LARGE_JOB_BYTES = 2**20

Arguments = TypeVarTuple("Arguments")
Answer = TypeVar("Answer")


async def compute(
    service: Service, heavy: bool, function: Callable[[*Arguments], Answer], *arguments: *Arguments
) -> Answer:
    """Run a module-level function in a thread, or if `heavy` in a helper process, which is ended at the deadline."""
    if not heavy:
        return await to_thread.run_sync(function, *arguments)
    seconds = service.settings.limits.reply_seconds
    try:
        # The wait for a turn does not count.
        async with service.helpers:
            with fail_after(seconds):
                return await to_process.run_sync(function, *arguments, cancellable=True, limiter=CapacityLimiter(1))
    except TimeoutError:
        detail = f"This took longer than the limit 'reply_seconds' of {seconds:,}; use less data, or have it raised."
        raise Problem(422, "too_slow", detail, faults=[Fault((), detail)]) from None
    except (BrokenWorkerProcess, MemoryError):
        detail = "The service ran out of memory on these data; thin or split the record, or send it as CSV."
        raise Problem(413, "body_too_large", detail) from None


def is_large(service: Service, job_id: str) -> bool:
    """Whether reading a job's request and result is work for a helper."""
    found = (service.documents.find(job_id, name) for name in ("request", "result"))
    return sum(document.size for document in found if document) > _LARGE_JOB_BYTES


async def warm_helpers(service: Service) -> None:
    """Someone is at the pages, so figures will be asked for. Helpers that have been idle for five minutes end."""
    if time.monotonic() - service.helpers_warmed > _WARM_SECONDS:
        service.helpers_warmed = time.monotonic()
        async with create_task_group() as tasks:
            for _ in range(int(service.helpers.available_tokens)):
                tasks.start_soon(compute, service, True, drawing.warm_up)


def _write_to(path: str, write: Callable[[BinaryIO], None]) -> None:
    with open(path, "wb") as file:  # noqa: PTH123
        write(file)


def _read_out(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")


async def download(
    service: Service, heavy: bool, write: Callable[[BinaryIO], None], filename: str, media_type: str = "text/csv"
) -> StreamingResponse:
    """What `write` writes, by way of a file with no name, so that a slow reader costs no memory."""
    with NamedTemporaryFile(prefix="tvpfit-") as named:
        await compute(service, heavy, _write_to, named.name, write)
        file = open(named.name, "rb")  # noqa: PTH123, SIM115
        size = named.seek(0, 2)
    headers = {"Content-Disposition": f'attachment; filename="{filename}"', "Content-Length": str(size)}
    return StreamingResponse(_read_out(file), media_type=media_type, headers=headers)
