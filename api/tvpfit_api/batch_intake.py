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
    limits = caller.limits
    spec = spec_of(body, limits)
    label, entries = _label_and_entries(spec, body, limits)
    calibration_of = cache(caller.calibration_of)

    jobs: list[NewJob] = []
    # Each fault, with the names of the entries that have it.
    faulty: dict[Fault, list[str]] = {}
    request_bytes = 0
    checked = 0
    for entry in entries:
        checked += 1
        limits.hold("body_mb", request_bytes / 2**20, (), _TOO_BULKY)
        try:
            job = fit_of(entry.spec, entry.files, calibration_of, limits)
        except RequestError as error:
            for fault in error.within(*entry.path).faults:
                names = faulty.setdefault(fault, [])
                if entry.name:
                    names.append(entry.name)
            if len(faulty) >= MOST_FAULTS:
                break
            continue
        attached = _kept_files(entry, spec, body, is_first=not jobs)
        jobs.append(replace(job, attached=attached, notes=[*job.notes, *entry.notes]))
        request_bytes += len(job.request)
    if faulty:
        raise _refusal_of(faulty, checked, len(body.files))
    return NewBatch(jobs, label)


def _label_and_entries(spec: dict[str, Any], body: Body, limits: ServiceLimits) -> tuple[str | None, list[_Entry]]:
    if body.files:
        _hold_jobs(limits, len(body.files))
        return validated(_Labelled, spec).label, _counted(_spread(spec, body, limits), limits)
    if "model" in spec:
        raise refusal(("file",), "a batch of one request needs files; send them, or a list of 'requests'.")
    listed = validated(BatchRequest, spec)
    return listed.label, _counted(_listed(listed.requests), limits)


def _kept_files(entry: _Entry, spec: dict[str, Any], body: Body, is_first: bool) -> dict[str, bytes]:
    """A job keeps its own file. A plate is kept once, with its first well."""
    is_well = any(file.sheet for file in entry.files)
    if not is_well:
        return attachments(entry.spec, entry.files)
    if is_first:
        return attachments(spec, list(body.files), PLATE)
    return {}


def _refusal_of(faulty: dict[Fault, list[str]], checked: int, files: int) -> RequestError:
    first = next(iter(faulty))
    # One file that makes one job is probably a plate whose wells were not listed.
    if files == checked == 1 and first.path[:1] == ("columns",):
        return refusal(first.path, f'{first.message} For a job for each column, give a list of headings, or "*".')
    return RequestError(*(_naming(fault, names, checked) for fault, names in faulty.items()))


def _naming(fault: Fault, names: list[str], checked: int) -> Fault:
    """A fault that every member has lies in the spec, unless it is about the data."""
    all_have_it = checked > 1 and len(names) == checked
    is_about_data = fault.path[:1] in (("file",), ("observations",))
    if not names or (all_have_it and not is_about_data):
        return fault
    named = ", ".join(map(quoted, names[:_MOST_NAMED]))
    if len(names) > _MOST_NAMED:
        named += f" and {len(names) - _MOST_NAMED:,} more"
    return Fault(fault.path, f"for {named}, {fault.message}")


def _counted(entries: Iterator[_Entry], limits: ServiceLimits) -> list[_Entry]:
    """Before any of them is checked, which is most of the work."""
    counted = []
    for entry in entries:
        counted.append(entry)
        _hold_jobs(limits, len(counted))
    return counted


def _hold_jobs(limits: ServiceLimits, count: int) -> None:
    most = min(limits.batch_jobs, limits.queued_jobs)
    if count > most:
        limit = "batch_jobs" if most == limits.batch_jobs else "queued_jobs"
        raise refusal((), f"The batch has more jobs than the limit '{limit}' of {most:,}; split it.")
