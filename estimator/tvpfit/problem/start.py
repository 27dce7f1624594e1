"""The states at the start: numbers, unknowns, expressions in constants, or the rest that the model had reached."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Floats
from tvpfit.compiled import LANES
from tvpfit.model.tree import Node, evaluate, names_in
from tvpfit.problem.priors import Scalar, links_of
from tvpfit.solve.ensemble import trace
from tvpfit.solve.integrate import new_controls
from tvpfit.solve.plant import MOST_STEPS, Lanes, Plant

# The model is at rest once ten times as long moves no state by this share of its size.
_AT_REST = 1e-8
# It may take up to 10^this records to get there.
_MOST_DECADES = 12


class Rest(NamedTuple):
    constants: dict[str, Node]  # those that had another value
    states: dict[str, Node]  # where each set out from
    # The integrator's. Differences between rests are taken as derivatives, so they have to be precise.
    tolerance: float = 1e-9
    most_steps: int = MOST_STEPS


class Start(NamedTuple):
    """What the start takes from the constants and curves. Numbers and unknowns are laid over it."""

    expressions: dict[str, Node]
    rest: Rest | None

    def __bool__(self) -> bool:
        return bool(self.expressions or self.rest)

    @property
    def names(self) -> set[str]:
        parts = [self.expressions, *((self.rest.constants, self.rest.states) if self.rest else ())]
        return {name for part in parts for node in part.values() for name in names_in(node)}


def values_of(nodes: Mapping[str, Node], constants: Mapping[str, Floats], members: int) -> dict[str, Floats]:
    return {name: evaluate(node, constants) + np.zeros(members) for name, node in nodes.items()}


def at_rest(plant: Plant, lanes: Lanes, rows: list[int], parameters: Floats, states: Floats, span: float) -> Floats:
    """Members' states in working coordinates, run on with time standing still. NaN for a member that never settles.

    `parameters` are for these `rows` of the plant's, and stand in for its curves too.
    """
    plant = plant._replace(frozen=True, curves=plant.curves[:0], changes=plant.changes[:0])
    links = links_of([Scalar("", 0.0, 1.0)] * len(rows), rows)
    members = states.shape[1]
    arguments = (plant, lanes, links, states, np.ascontiguousarray(parameters), new_controls(-(-members // LANES)))
    none = np.empty((1, 0, members))
    seen = np.empty((1, len(states), members))
    scales = np.where(plant.logged, 1.0, plant.sizes)[:, None]
    moving = np.ones(members, dtype=bool)
    for decade in range(_MOST_DECADES):
        before = states.copy()
        until = np.array([span * 10.0**decade])
        trace(*arguments, np.zeros((2, len(states))), none, none, 0.0, until, plant.counted[None], seen)
        moving = (np.abs(states - before) > max(_AT_REST, plant.tolerance / 10) * (scales + np.abs(states))).any(axis=0)
        if not moving.any():
            break
    return np.where(moving, np.nan, states)
