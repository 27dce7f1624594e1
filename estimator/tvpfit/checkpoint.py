"""What a finished fit saves, so that predictions and later rows need no new one: named arrays in an npz file."""

import io
import json
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.basis.spline import Spline
from tvpfit.errors import EstimationError
from tvpfit.problem.problem import Problem
from tvpfit.problem.resolve import Experiment, pose_settled
from tvpfit.problem.settings import Settings

FORMAT_VERSION = 1
_FILTER = "filter_"


@dataclass(frozen=True)
class Checkpoint:
    choices: dict[str, Any]
    span: float
    # The ensemble in natural units, with a column for each member.
    states: Floats
    unknowns: Floats
    # Those of the result's warnings that are about the fit, not about its predictions, come first: so many.
    fit_warnings: int
    # Of a single pass, all that it needs to go on.
    filter: dict[str, Any]

    def to_bytes(self) -> bytes:
        own = {"choices": json.dumps(self.choices), "span": self.span, "fit_warnings": self.fit_warnings}
        arrays: dict[str, Any] = own | {"states": self.states, "unknowns": self.unknowns}
        arrays |= {_FILTER + name: value for name, value in self.filter.items()}
        file = io.BytesIO()
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Checkpoint":
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as file:
                arrays = dict(file)
            version = int(arrays["format_version"])
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise EstimationError(
                "bad_checkpoint", "This is no checkpoint of tvpfit; fit the whole record anew."
            ) from None
        if version > FORMAT_VERSION:
            raise EstimationError("bad_checkpoint", f"This checkpoint has the newer format {version}; upgrade tvpfit.")
        return cls(
            choices=json.loads(str(arrays["choices"])),
            span=float(arrays["span"]),
            states=arrays["states"],
            unknowns=arrays["unknowns"],
            fit_warnings=int(arrays["fit_warnings"]),
            filter={name.removeprefix(_FILTER): value for name, value in arrays.items() if name.startswith(_FILTER)},
        )

    def problem(self, experiment: Experiment) -> Problem:
        """The problem that `unknowns` belong to, over the record of `experiment`."""
        problem = pose_settled(experiment, Settings.model_validate(self.choices))
        if len(problem.names) != len(self.unknowns):
            raise EstimationError("bad_checkpoint", "The checkpoint is of another model; fit the whole record anew.")
        for index, curve in enumerate(problem.curves):
            if isinstance(curve.basis, Spline):
                problem = problem.with_curve(index, replace(curve, basis=replace(curve.basis, span=self.span)))
        return problem
