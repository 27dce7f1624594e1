"""Settings for fuzzing: quick and the same each time, or with FUZZ_EXAMPLES=20000 long and fresh."""

import os
from functools import cache

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

_LONG = int(os.environ.get("FUZZ_EXAMPLES", 0))

fuzzing = settings(
    max_examples=_LONG or 150,
    derandomize=not _LONG,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@cache
def _branching(leaves, branches, depth):
    return branches(nested(leaves, branches, depth - 1))


@st.composite
def nested(draw, leaves, branches, depth=3):
    """Like `st.recursive`, whose description of itself grows too long for a grammar of many rules."""
    if depth == 0 or draw(st.integers(0, 3)) == 0:
        return draw(leaves)
    return draw(_branching(leaves, branches, depth))
