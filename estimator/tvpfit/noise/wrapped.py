"""Readings that are taken modulo a turn, as angles are."""

import math

from tvpfit.compiled import inlined


@inlined
def unwrapped(value: float, expected: float, turn: float) -> float:
    """In the turn that is nearest to what was expected. A turn of 0 is none."""
    return value - turn * math.floor((value - expected) / turn + 0.5) if turn and abs(expected) < 1e15 * turn else value
