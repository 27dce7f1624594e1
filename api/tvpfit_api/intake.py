"""From the bytes of a body to a job that is fit to queue. These functions may run in a helper process."""

import codecs
import re
import secrets
from typing import Any

from pydantic_core import from_json

from tvpfit.errors import refusal
from tvpfit.spec.base import validated
from tvpfit.spec.follow import LaterRows, Scenarios, with_later_rows, with_predictions
from tvpfit.spec.limits import Limits
from tvpfit.spec.request import Request, parse_request
from tvpfit.spec.result import Result
from tvpfit.spec.sizes import check_raw
from tvpfit_store.lanes import lane_for
from tvpfit_store.records import Kind, NewJob

_BYTES_PER_PARSED_VALUE = 40
_KEY_BEFORE_LIST = re.compile(rb'"([^"]*)"\s*:\s*$')


class CalibrationWanted(Exception):
    """The request names a job for its calibration. The one argument is that job's id."""


def new_fit(
    spec: bytes | None, files: list[tuple[str | None, bytes]], calibrated: bytes | None, limits: Limits
) -> NewJob:
    """`calibrated` is the result of the job that the request names for its calibration."""
    if spec is None:
        raise refusal(("spec",), "this part is required; give the request as JSON, with the data in the part 'file'.")
    data, notes = read_json(spec, limits), list[str]()
    if isinstance(data.get("calibration"), str):
        if calibrated is None:
            raise CalibrationWanted(data["calibration"])
        # Copied, so that the job stands even if that one is deleted.
        data["calibration"] = from_json(calibrated).get("calibration")
        if data["calibration"] is None:
            raise refusal(("calibration",), "that job had no calibration runs; name one with 'recorded' curves.")
    if files:
        from tvpfit.tables import File, with_files

        data, notes = with_files(data, [File(*each) for each in files], limits)
    return _job(parse_request(data, limits), "fit", notes)


def new_continuation(body: bytes, parent_request: bytes, parent_result: bytes, limits: Limits) -> NewJob:
    later = validated(LaterRows, read_json(body, limits))
    request, result = parse_request(from_json(parent_request)), Result.model_validate_json(parent_result)
    return _job(with_later_rows(request, result, later, limits), "continue", [])


def new_prediction(body: bytes, parent_request: bytes, limits: Limits) -> NewJob:
    asked = validated(Scenarios, read_json(body, limits))
    return _job(with_predictions(parse_request(from_json(parent_request)), asked, limits), "predict", [])


def _job(request: Request, kind: Kind, notes: list[str]) -> NewJob:
    if request.seed is None:
        # Drawn here, so that every attempt gives the same numbers; small enough for JavaScript to keep exact.
        request = request.model_copy(update={"seed": secrets.randbits(32)})
    document = request.model_dump_json(exclude_defaults=True).encode()
    return NewJob(document, lane_for(request, fitted=kind == "predict"), kind, request.label, notes)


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
    if structure > 10 * limits.names * (limits.predictions + 10) + 100 * limits.runs:
        limits.hold("names", structure, (), "the request has that many keys, objects and lists; give data as columns")
    values = text.count(b",")
    if values < (longest := max(limits.rows, limits.grid_points, 100_000)):
        return
    for flat_list in re.finditer(rb"\[[^\[\]{}]*+", text):
        start, end = flat_list.span()
        if (cells := text.count(b",", start, end) + 1) > longest:
            key = _KEY_BEFORE_LIST.search(text[max(start - 200, 0) : start])
            name = key[1].decode(errors="replace") if key else ""
            if name == "grid":
                limits.hold("grid_points", cells, (name,), "use a coarser grid")
            limits.hold("rows", cells, ("observations", name), "thin or split the record")
    megabytes = values * _BYTES_PER_PARSED_VALUE / 2**20
    limits.hold("memory_mb", megabytes, ("observations",), "reading it would take that many MB, so thin the record")
