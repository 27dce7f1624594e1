"""Receiving a body without stalling other requests: spooled to disk, and worked on in another process if large."""

import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Request
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException

from tvpfit.errors import refusal, suggest
from tvpfit.tables import File
from tvpfit_api.dependencies import Owner, TheService
from tvpfit_api.problems import Problem
from tvpfit_api.service import Service
from tvpfit_store.settings import ServiceLimits

JSON = "application/json"
MULTIPART = "multipart/form-data"
# Parsing this much holds the interpreter's lock for some milliseconds.
LARGE_BYTES = 256 * 1024
_LONGEST_FIELD = 16 * 2**20


@dataclass(frozen=True)
class Body:
    """`spec` is a JSON body, or the part of that name."""

    spec: bytes | None = None
    files: Sequence[File] = ()

    @property
    def heavy(self) -> bool:
        """Any file is: a small workbook can unpack to a great deal."""
        return bool(self.files) or len(self.spec or b"") > LARGE_BYTES

    def fingerprint(self, route: str, is_batch: bool) -> str:
        parts = [route.encode(), self.spec, self.files[0].content if self.files else None]
        if is_batch or len(self.files) > 1:
            # The files' names count too, as they name the jobs or the runs.
            parts += [part for file in self.files for part in (repr(file.name).encode(), file.content)]
        digests = [hashlib.sha256(part or b"").digest() for part in parts]
        return hashlib.sha256(b"".join(digests)).hexdigest()


@asynccontextmanager
async def received(request: Request, service: Service, *media_types: str) -> AsyncIterator[Body]:
    """The body, which the gate has bounded. A large one waits on disk for its turn in memory."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in media_types:
        raise Problem(415, "unsupported_media_type", f"Send the header Content-Type: {' or '.join(media_types)}.")
    async with AsyncExitStack() as stack:
        if media_type == MULTIPART:
            parts = await _form_parts(request, stack, service.settings.limits)
        else:
            parts = await _whole_body(request, stack)
        if sum(part.size or 0 for part in parts.values()) > LARGE_BYTES:
            await stack.enter_async_context(service.large_bodies)
        spec = await parts.pop("spec").read() if "spec" in parts else None
        files = [File(part.filename and unquote(part.filename), await part.read()) for part in parts.values()]
        yield Body(spec, files)


async def _spooled(stack: AsyncExitStack, content: bytes = b"") -> UploadFile:
    spool = UploadFile(stack.enter_context(SpooledTemporaryFile(LARGE_BYTES)), size=0)  # type: ignore[arg-type]  # noqa: SIM115
    await spool.write(content)
    return spool


async def _whole_body(request: Request, stack: AsyncExitStack) -> dict[str, UploadFile]:
    spool = await _spooled(stack)
    async for chunk in request.stream():
        await spool.write(chunk)
    await spool.seek(0)
    return {"spec": spool}


async def _form(request: Request, stack: AsyncExitStack, limits: ServiceLimits) -> FormData:
    # With room for `spec`, and for one too many, so that the route can say which of the limits it is past.
    most_files = max(limits.runs, limits.batch_jobs) + 2
    try:
        return await stack.enter_async_context(
            request.form(max_files=most_files, max_fields=4, max_part_size=_LONGEST_FIELD)
        )
    except HTTPException as error:
        if not error.detail.startswith("Too many files"):
            raise
    both = f"'batch_jobs' of {limits.batch_jobs:,} for a batch, and 'runs' of {limits.runs:,} for a job"
    raise refusal(("file",), f"there are more files than the limits {both}; send fewer.")


async def _form_parts(request: Request, stack: AsyncExitStack, limits: ServiceLimits) -> dict[str, UploadFile]:
    form = await _form(request, stack, limits)
    parts: dict[str, UploadFile] = {}
    for name, value in form.multi_items():
        if name not in ("spec", "file"):
            raise refusal((name,), f"unknown part. {suggest(name, ['spec', 'file'])}")
        if name == "file":
            name = f"file {len(parts)}"
        if name in parts:
            raise refusal((name,), "this part is given twice; send one.")
        if isinstance(value, str):
            value = await _spooled(stack, value.encode(errors="replace"))
        await value.seek(0)
        parts[name] = value
    return parts


async def _upload(request: Request, service: TheService, _: Owner) -> AsyncIterator[Body]:
    async with received(request, service, MULTIPART) as body:
        yield body


# A multipart body, read only once the caller is known.
Upload = Annotated[Body, Depends(_upload, scope="function")]
