"""Which entries of the implicit integrator's matrix, I/(γh) − J, can be other than 0 once it is factorised.

Only those are stored and worked on. For a chain of states that is three in a row, so a step costs in proportion to the
states and not to their cube.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tvpfit.arrays import Ints
from tvpfit.model.tree import Node, names_in


class Sparsity(NamedTuple):
    """The stored entries, row by row."""

    starts: Ints  # the first entry of each row, and one more
    columns: Ints  # by entry
    entries: Ints  # by row and column; -1 where none is stored


def sparsity_of(slopes: Mapping[str, Node]) -> Sparsity:
    rows = {state: row for row, state in enumerate(slopes)}
    stored = np.eye(len(rows), dtype=bool)
    for state, slope in slopes.items():
        stored[rows[state], [rows[name] for name in names_in(slope) if name in rows]] = True
    # Elimination fills in wherever a pivot's column and its row both have an entry.
    for pivot in range(len(rows)):
        later = slice(pivot + 1, None)
        stored[later, later] |= np.outer(stored[later, pivot], stored[pivot, later])
    entries = np.full(stored.shape, -1)
    entries[stored] = np.arange(stored.sum())
    starts = np.append(0, stored.sum(axis=1).cumsum())
    return Sparsity(starts, np.nonzero(stored)[1].copy(), entries)
