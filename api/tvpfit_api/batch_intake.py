"""From the bytes of a body to a batch whose every job is fit to queue. This runs in a helper process."""

from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, Field

from tvpfit.errors import Fault, Path, RequestError, refusal, shorten
from tvpfit.spec.base import MOST_FAULTS, Part, validated
from tvpfit.spec.request import LONGEST_LABEL, Label
from tvpfit.tables import File
from tvpfit.tables.grid import quoted
from tvpfit.tables.spread import members_of
from tvpfit_api.bodies import Body
from tvpfit_api.intake import Caller, fit_of, spec_of
from tvpfit_store.records import NewBatch, NewJob
from tvpfit_store.settings import ServiceLimits


class BatchRequest(Part):
    """Several jobs in one call."""

    requests: Annotated[list[dict[str, Any]], Field(min_length=1, fail_fast=True)]
    """Each as for `POST /v1/jobs`."""
    label: Label | None = None
    """Any text by which to know the batch."""


class _Labelled(BaseModel):
    label: Label | None = None


class _Entry(NamedTuple):
    spec: dict[str, Any]
    files: list[File]
    # What tells its job, and its faults, from the others'.
    name: str | None
    path: Path


def _listed(requests: list[dict[str, Any]]) -> Iterator[_Entry]:
    return (_Entry(request, [], None, ("requests", index)) for index, request in enumerate(requests))


def _spread(spec: dict[str, Any], body: Body, limits: ServiceLimits) -> Iterator[_Entry]:
    for member in members_of(spec, [File(*each) for each in body.files], limits):
        label = shorten(member.name.replace("\0", ""), LONGEST_LABEL)
        yield _Entry(member.spec | {"label": label}, [member.file], label, ())


def new_batch(body: Body, caller: Caller) -> NewBatch:
    spec, limits, calibration_of = spec_of(body, caller.limits), caller.limits, cache(caller.calibration_of)
    if body.files:
        label, entries = validated(_Labelled, spec).label, _spread(spec, body, limits)
    else:
        listed = validated(BatchRequest, spec)
        label, entries = listed.label, _listed(listed.requests)
    jobs, faults, size = list[NewJob](), dict[Fault, Fault](), 0
    for count, entry in enumerate(entries, 1):
        _hold(limits, count, size)
        try:
            job = fit_of(entry.spec, entry.files, calibration_of, limits)
        except RequestError as error:
            placed = error.within(*entry.path, place=f"for {quoted(entry.name)}, " if entry.name else "")
            # A fault of the spec itself comes again with every file, and is told once.
            for fault, told in zip(error.within(*entry.path).faults, placed.faults, strict=True):
                faults[fault] = fault if fault in faults else told
            if len(faults) >= MOST_FAULTS:
                break
            continue
        jobs.append(job)
        size += len(job.request)
    if faults and len(body.files) == count == 1 and (first := next(iter(faults))).path[:1] == ("columns",):
        raise refusal(first.path, f'{first.message} For a job for each column, give a list of headings, or "*".')
    if faults:
        raise RequestError(*faults.values())
    return NewBatch(jobs, label)


def _hold(limits: ServiceLimits, count: int, size: int) -> None:
    if count > (most := min(limits.batch_jobs, limits.queued_jobs)):
        limit = "batch_jobs" if most == limits.batch_jobs else "queued_jobs"
        raise refusal((), f"The batch has more jobs than the limit '{limit}' of {most:,}; split it.")
    limits.hold("body_mb", size / 2**20, (), "written out one by one, the requests take that many MB; split the batch")
