"""Options that settle how an ambiguous file is read."""

from typing import Literal

from tvpfit.spec.base import Part


class Reading(Part):
    """How to read an uploaded file. Needed only where the file itself is ambiguous."""

    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
