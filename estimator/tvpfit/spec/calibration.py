"""What calibration runs showed, in a form that a later request takes in their place."""

import hashlib
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tvpfit.errors import refusal
from tvpfit.model.tree import Call, Node, walk
from tvpfit.spec.base import Identifier, Part, Real
from tvpfit.spec.observations import TimeUnit
from tvpfit.spec.parts import Model

CALIBRATION_VERSION = 1
Size = Annotated[Real, Field(ge=0)]


class CalibratedConstant(Part):
    """A constant that is normal on its scale."""

    value: Real
    """Its median."""
    sd: Annotated[Real, Field(gt=0)]
    """Its sd; of the logarithm, on that scale."""
    scale: Literal["linear", "log"]
    """The scale."""

    @model_validator(mode="after")
    def _has_a_logarithm(self) -> Self:
        if self.scale == "log" and self.value <= 0:
            raise refusal(("value",), "on the log scale it is above 0; send the calibration as it was given.")
        return self


class Miss(Part):
    """How far one run's curve would have been missed, had it not been logged.

    Where the estimate is u, the miss is `offset` + `gain` × (u − `centre`), with an sd of `scatter` about that.
    """

    run: str
    """The run's name."""
    centre: Real
    """The mean of the estimate."""
    spread: Size
    """Its sd over the run."""
    offset: Real
    """The mean miss."""
    gain: Real
    """The share by which swings were overstated."""
    scatter: Size
    """The sd of the rest, beyond what the band accounted for."""


class Seen(Part):
    """The range of a state, an input or a logged curve."""

    low: Real
    """The least."""
    high: Real
    """The most."""


class Calibration(Part):
    """The joint posterior of the shared constants, and the error that the calibration runs showed."""

    format_version: int = Field(CALIBRATION_VERSION, ge=1)
    """The version of this layout."""
    equations: str = Field(max_length=64)
    """A digest of the equations that it was made for."""
    time_unit: TimeUnit | None = None
    """That of its constants, if the request stated one."""
    runs: int = Field(ge=1)
    """How many runs it rests on."""
    constants: dict[Identifier, CalibratedConstant]
    """Each constant that those determined."""
    correlations: list[list[Real]]
    """Between the constants, in their order and on their scales."""
    misses: dict[Identifier, list[Miss]]
    """For each curve that was logged, one for each run."""
    seen: dict[str, Seen]
    """What the runs covered."""

    @model_validator(mode="before")
    @classmethod
    def _not_newer(cls, data: object) -> object:
        version = data.get("format_version") if isinstance(data, dict) else None
        if isinstance(version, int) and version > CALIBRATION_VERSION:
            raise refusal(("format_version",), "this calibration is of a later tvpfit; upgrade, or calibrate again.")
        return data

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        count = len(self.constants)
        square = len(self.correlations) == count and all(len(row) == count for row in self.correlations)
        matrix = np.array(self.correlations if square else []).reshape(count * square, count * square)
        if not (square and np.allclose(matrix, matrix.T) and (np.linalg.eigvalsh(matrix) > 0).all()):
            raise refusal(("correlations",), "these are no correlations of the constants; send it as it was given.")
        return self


def _outline(node: Node) -> str:
    tables = [part.table for part in walk(node) if isinstance(part, Call) and part.table]
    return repr(node) + "".join(table.digest for table in tables)


def digest_of(model: Model) -> str:
    """Spacing, the order of the equations, and units do not count."""
    parts = [
        sorted((name, _outline(model.tree(text))) for name, text in texts.items())
        for texts in (model.equations, model.outputs)
    ]
    return hashlib.sha256(repr((parts, sorted(model.counters))).encode()).hexdigest()[:16]
