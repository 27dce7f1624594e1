import pytest

from tests.support.processes import IN_CI
from tests.support.stacks import Distributed, Embedded

# The repeats on Postgres take minutes. `CI=true make test` runs them.
SHAPES = ["sqlite", "postgres"] if IN_CI else ["sqlite"]


@pytest.fixture(scope="module", params=SHAPES)
def stack(request, tmp_path_factory):
    """The service in each of its shapes, with two places for slow jobs, a short lease and the module's SETTINGS."""
    settings = {"lease_seconds": 3} | getattr(request.module, "SETTINGS", {})
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "sqlite":
        chosen = Embedded(folder, **settings)
    else:
        chosen = Distributed(folder, request.getfixturevalue("postgres"), **settings)
    with chosen:
        yield chosen


@pytest.fixture
def http(stack):
    """A client of a stack that is whole, and that is left with nothing to do."""
    stack.revive()
    stack.wait_until_ready()
    yield stack.http
    for status in ("queued", "running"):
        for job in stack.store.page("", limit=500, status=status)[0]:
            stack.store.cancel("", job.id)
