"""From the bytes of a body to a batch whose every job is fit to queue. This runs in a helper process."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from tvpfit_api.sources import PLATE, attachments
from tvpfit_store.records import NewBatch, NewJob
from tvpfit_store.settings import ServiceLimits

_MOST_NAMED = 12
_TOO_BULKY = "written out one by one, the requests take that many MB; split the batch"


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
    notes: Sequence[str] = ()


def _listed(requests: list[dict[str, Any]]) -> Iterator[_Entry]:
    return (_Entry(request, [], None, ("requests", index)) for index, request in enumerate(requests))


def _spread(spec: dict[str, Any], body: Body, limits: ServiceLimits) -> Iterator[_Entry]:
    for member in members_of(spec, body.files, limits):
        label = shorten(member.name.replace("\0", ""), LONGEST_LABEL)
        yield _Entry(member.spec | {"label": label}, [member.file], label, (), member.notes)


def new_batch(body: Body, caller: Caller) -> NewBatch:
    spec, limits, calibration_of = spec_of(body, caller.limits), caller.limits, cache(caller.calibration_of)
    if body.files:
        _hold_jobs(limits, len(body.files))
        label = validated(_Labelled, spec).label
        entries = _counted(_spread(spec, body, limits), limits)
    elif "model" in spec:
        raise refusal(("file",), "a batch of one request needs files; send them, or a list of 'requests'.")
    else:
        listed = validated(BatchRequest, spec)
        label = listed.label
        entries = _counted(_listed(listed.requests), limits)
    jobs, faulty, size = list[NewJob](), dict[Fault, list[str]](), 0
    count = 0
    for entry in entries:
        count += 1
        limits.hold("body_mb", size / 2**20, (), _TOO_BULKY)
        try:
            job = fit_of(entry.spec, entry.files, calibration_of, limits)
        except RequestError as error:
            for fault in error.within(*entry.path).faults:
                faulty.setdefault(fault, []).extend([entry.name] if entry.name else [])
            if len(faulty) >= MOST_FAULTS:
                break
            continue
        if not any(file.sheet for file in entry.files):
            attached = attachments(entry.spec, entry.files)
        else:
            # A plate is kept once, with its first well.
            attached = {} if jobs else attachments(spec, list(body.files), PLATE)
        jobs.append(replace(job, attached=attached, notes=[*job.notes, *entry.notes]))
        size += len(job.request)
    if faulty and len(body.files) == count == 1 and (first := next(iter(faulty))).path[:1] == ("columns",):
        raise refusal(first.path, f'{first.message} For a job for each column, give a list of headings, or "*".')
    if faulty:
        raise RequestError(*(_naming(fault, names, count) for fault, names in faulty.items()))
    return NewBatch(jobs, label)


def _naming(fault: Fault, names: list[str], checked: int) -> Fault:
    """A fault that every member has lies in the spec, unless it is about the data."""
    if not names or (len(names) == checked > 1 and fault.path[:1] not in (("file",), ("observations",))):
        return fault
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return Fault(fault.path, f"for {', '.join(map(quoted, names[:_MOST_NAMED]))}{more}, {fault.message}")


def _counted(entries: Iterator[_Entry], limits: ServiceLimits) -> list[_Entry]:
    """Before any of them is checked, which is most of the work."""
    counted = []
    for entry in entries:
        counted.append(entry)
        _hold_jobs(limits, len(counted))
    return counted


def _hold_jobs(limits: ServiceLimits, count: int) -> None:
    if count > (most := min(limits.batch_jobs, limits.queued_jobs)):
        limit = "batch_jobs" if most == limits.batch_jobs else "queued_jobs"
        raise refusal((), f"The batch has more jobs than the limit '{limit}' of {most:,}; split it.")
