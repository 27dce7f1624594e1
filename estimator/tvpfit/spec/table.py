"""A function that a model gives as measured points."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from tvpfit.errors import refusal
from tvpfit.model.indices import SUM
from tvpfit.model.lookup import Lookup, lookup_through
from tvpfit.model.parser import is_built_in, is_name
from tvpfit.model.summaries import REDUCTIONS
from tvpfit.spec.base import Identifier, Part, Real

# The points are compiled into the model, and Numba caches no code with an array of over a megabyte.
_MOST_POINTS = 10_000
# A cubic's coefficients go as the rise over the cube of the step, which has to stay finite.
_LEAST_STEP = 1e-50


def _function_name(text: str) -> str:
    if not is_name(text):
        raise ValueError("a table's name has no index.")
    if is_built_in(text) or text in (SUM, *REDUCTIONS):
        raise ValueError(f"'{text}' is built in; choose another name.")
    return text


TableName = Annotated[Identifier, AfterValidator(_function_name)]
Points = Annotated[list[Real], Field(min_length=2, max_length=_MOST_POINTS, fail_fast=True)]


class Table(Part):
    """A function of one argument. Beyond its points it is level."""

    shape_hint = 'a table is {"x": […], "y": […]}.'
    x: Points
    """The arguments, rising or falling throughout."""
    y: Points
    """The value at each."""
    smooth: bool = False
    """Whether a curve that never overshoots joins the points, in place of straight lines."""

    @model_validator(mode="after")
    def _is_a_function(self) -> Self:
        if len(self.y) != len(self.x):
            raise refusal(("y",), f"has {len(self.y)} values but 'x' has {len(self.x)}; give one for each.")
        steps = np.diff(self.x) * np.sign(self.x[-1] - self.x[0])
        for place in np.flatnonzero(steps < _LEAST_STEP).tolist():
            problem = f"{self.x[place + 1]:.10g} follows {self.x[place]:.10g}; sort the points, and give each x once."
            raise refusal(("x", place + 1), problem)
        return self

    def lookup(self, name: str) -> Lookup:
        return lookup_through(name, tuple(self.x), tuple(self.y), self.smooth)
