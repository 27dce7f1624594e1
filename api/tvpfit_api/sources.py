"""What a job was made from, as files and settings, so that it can be edited or its other columns drawn.

An upload is kept as it came. For any other job, the rows of its request stand in for it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydantic import BaseModel
from pydantic_core import from_json, to_json

from tvpfit.export.report import without_rows
from tvpfit.spec.runs import MAIN
from tvpfit.tables import File
from tvpfit_store.documents import Documents
from tvpfit_store.records import UPLOAD

# In a file's name these would part it, or be escaped on the way.
_UNSAFE = str.maketrans('/\\"%', "____")
# In place of UPLOAD, for the files whose columns made a batch. They are kept with its first job.
PLATE = "plate"
# What the doses and constants in a file add to.
_ADDED_TO = ("model", "constants", "initial", "start", "steady", "events", "runs")


class _Upload(BaseModel):
    format_version: int = 1
    filenames: list[str]
    columns: dict[str, Any]
    reading: dict[str, Any]
    # The user's own, without those of the headings, which another file may not share.
    units: dict[str, str] | None = None
    # The keys in `_ADDED_TO` as the user gave them, if the file added to those.
    stated: dict[str, Any] | None = None


def attachments(spec: dict[str, Any], files: list[File], kept_as: str = UPLOAD) -> dict[str, bytes]:
    """Of a spec that has been checked. One that holds rows of its own is not whole without them."""
    runs = spec["runs"].values() if isinstance(spec.get("runs"), dict) else ()
    if not files or any(part.get("observations") for part in (spec, *runs) if isinstance(part, dict)):
        return {}
    units = None
    if isinstance(spec["model"], dict):
        units = spec["model"].get("units") or {}
    upload = _Upload(
        filenames=[file.name or "data" for file in files],
        columns=spec.get("columns") or {},
        reading=spec.get("reading") or {},
        units=units,
    )
    if upload.reading.get("doses") or upload.reading.get("constants"):
        upload.stated = {key: spec[key] for key in _ADDED_TO if key in spec}
    return {kept_as: to_json(upload)} | {f"{kept_as} {number}": file.content for number, file in enumerate(files)}


@dataclass
class Source:
    documents: Documents
    job_id: str
    kept_as: str = UPLOAD

    @cached_property
    def request(self) -> dict[str, Any]:
        request: dict[str, Any] = from_json(self.documents.get(self.job_id, "request").whole())
        return request

    @cached_property
    def _upload(self) -> _Upload | None:
        stored = self.documents.find(self.job_id, self.kept_as)
        return stored.load(_Upload) if stored else None

    @property
    def is_upload(self) -> bool:
        return self._upload is not None

    @cached_property
    def tables(self) -> dict[str, dict[str, list[Any]]]:
        """The observations, by run."""
        parts = {MAIN: self.request} | self.request.get("runs", {})
        return {name: part["observations"] for name, part in parts.items() if part.get("observations")}

    @cached_property
    def filenames(self) -> list[str]:
        if self._upload:
            return self._upload.filenames
        # The file of the request's own rows needs a name that no run has.
        own = "data" + "_" * max((len(name) for name in self.tables if name.startswith("data")), default=0)
        return [f"{name.translate(_UNSAFE) or own}.json" for name in self.tables]

    def file(self, number: int) -> File:
        if self._upload:
            return File(self.filenames[number], self.documents.get(self.job_id, f"{self.kept_as} {number}").whole())
        return File(self.filenames[number], to_json(list(self.tables.values())[number]))

    def spec(self) -> dict[str, Any]:
        """With the files, this gives the job's request again."""
        spec = without_rows(self.request)
        if self._upload:
            if self._upload.stated is not None:
                spec = {key: value for key, value in spec.items() if key not in _ADDED_TO} | self._upload.stated
            if self._upload.units is not None:
                spec["model"] = spec["model"] | {"units": self._upload.units}
            return spec | {"columns": self._upload.columns, "reading": self._upload.reading}
        runs = {name.translate(_UNSAFE): run for name, run in spec.pop("runs", {}).items()}
        spec |= {"columns": {}, "reading": {"time_numbers": "plain"}}
        if runs:
            spec["runs"] = runs
        return spec
