"""From the bytes of a body to a job that is fit to queue. These functions may run in a helper process."""

import codecs
import re
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from pydantic_core import from_json

from tvpfit.errors import refusal
from tvpfit.spec.base import validated
from tvpfit.spec.calibration import Calibration
from tvpfit.spec.follow import LaterRows, Questions, Scenarios, asked_anew, with_later_rows
from tvpfit.spec.limits import Limits
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Result
from tvpfit.spec.sizes import check_raw
from tvpfit.tables import File, with_files
from tvpfit_api.bodies import Body
from tvpfit_api.sources import attachments
from tvpfit_store.documents import Documents
from tvpfit_store.lanes import lane_for
from tvpfit_store.reading import JobReader
from tvpfit_store.records import FROM_POSTERIOR, ID_PATTERN, Kind, NewJob
from tvpfit_store.settings import ServiceLimits

_BYTES_PER_PARSED_VALUE = 40
# So many take a few MB when parsed, and the checks that follow name the fault better.
_HARMLESS_VALUES = 100_000
_KEY_BEFORE_LIST = re.compile(rb'"([^"]*)"\s*:\s*$')


class Caller(NamedTuple):
    """What a request may refer to: its sender's other jobs."""

    owner: str
    documents: Documents
    limits: ServiceLimits

    def calibration_of(self, job_id: str) -> Calibration:
        """Another key's job looks the same as none at all."""
        job = None
        if re.fullmatch(ID_PATTERN, job_id):
            job = JobReader(self.documents.database).get(self.owner, job_id)
        if job is None:
            raise refusal(("calibration",), "you have no job with this id; give one that has calibration runs.")
        if job.status != "succeeded":
            raise refusal(("calibration",), f"that job is {job.status}; give one that has succeeded.")
        calibration = self.documents.get(job_id, "result").load(Result).calibration
        if calibration is None:
            raise refusal(("calibration",), "that job had no calibration runs; name one with 'recorded' curves.")
        return calibration


def spec_of(body: Body, limits: Limits) -> dict[str, Any]:
    if body.spec is None:
        raise refusal(("spec",), "this part is required; give the request as JSON, with the data in the part 'file'.")
    return read_json(body.spec, limits)


def new_fit(body: Body, caller: Caller) -> NewJob:
    spec = spec_of(body, caller.limits)
    files = list(body.files)
    caller.limits.hold("runs", len(files), ("file",), "each file is a run, so split them among several jobs")
    job = fit_of(spec, files, caller.calibration_of, caller.limits)
    return replace(job, attached=attachments(spec, files))


def fit_of(
    data: dict[str, Any], files: list[File], calibration_of: Callable[[str], Calibration], limits: Limits
) -> NewJob:
    notes: list[str] = []
    if isinstance(data.get("calibration"), str):
        # Copied, so that the job stands even if that one is deleted.
        data = data | {"calibration": calibration_of(data["calibration"]).model_dump(mode="json")}
    if files:
        data, notes = with_files(data, files, limits)
    return _job(parse_request(data, limits), "fit", notes)


def _request_of(job_id: str, caller: Caller) -> Request:
    return parse_request(from_json(caller.documents.get(job_id, "request").whole()))


def new_continuation(parent: str, body: Body, caller: Caller) -> NewJob:
    later = validated(LaterRows, spec_of(body, caller.limits))
    result = caller.documents.get(parent, "result").load(Result)
    request = with_later_rows(_request_of(parent, caller), result, later, caller.limits)
    return _job(request, "continue", [])


def new_question(parent: str, part: type[Scenarios | Questions], kind: Kind, body: Body, caller: Caller) -> NewJob:
    asked = validated(part, spec_of(body, caller.limits))
    request = asked_anew(_request_of(parent, caller), asked, caller.limits)
    return _job(request, kind, [])


def _job(request: Request, kind: Kind, notes: list[str]) -> NewJob:
    if request.seed is None:
        # Drawn here, so that every attempt gives the same numbers; small enough for JavaScript to keep exact.
        request = request.model_copy(update={"seed": secrets.randbits(32)})
    document = request.model_dump_json(exclude_defaults=True).encode()
    lane = lane_for(request, fitted=kind in FROM_POSTERIOR)
    return NewJob(document, lane, kind, request.label, notes)


def read_json(text: bytes, limits: Limits) -> dict[str, Any]:
    _check_bulk(text, limits)
    try:
        data = from_json(text.removeprefix(codecs.BOM_UTF8))
    except ValueError as error:
        raise refusal((), f"The request is not valid JSON in UTF-8: {error}.") from None
    if not isinstance(data, dict):
        raise refusal((), "The request has to be a JSON object of keys and values.")
    check_raw(data, limits)
    return data


def _check_bulk(text: bytes, limits: Limits) -> None:
    """Parsed, JSON can take twenty times its size, so what is plainly too much is refused from its punctuation."""
    structure = text.count(b"{") + text.count(b"[") + text.count(b'":')
    # Ample for every name in each prediction and in some ten parts of the request, and for the keys of each run.
    most_structure = 10 * limits.names * (limits.predictions + 10) + 100 * limits.runs
    if structure > most_structure:
        limits.hold("names", structure, (), "the request has that many keys, objects and lists; give data as columns")
    values = text.count(b",")
    longest = max(limits.rows, limits.grid_points, _HARMLESS_VALUES)
    if values < longest:
        return
    for flat_list in re.finditer(rb"\[[^\[\]{}]*+", text):
        start, end = flat_list.span()
        cells = text.count(b",", start, end) + 1
        if cells > longest:
            key = _KEY_BEFORE_LIST.search(text[max(start - 200, 0) : start])
            name = key[1].decode(errors="replace") if key else ""
            if name == "grid":
                limits.hold("grid_points", cells, (name,), "use a coarser grid")
            limits.hold("rows", cells, ("observations", name), "thin or split the record")
    megabytes = values * _BYTES_PER_PARSED_VALUE / 2**20
    limits.hold("memory_mb", megabytes, ("observations",), "reading it would take that many MB, so thin the record")
