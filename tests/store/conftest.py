from contextlib import closing

import pytest

from tvpfit_store.database import Database
from tvpfit_store.jobs import JobStore
from tvpfit_store.migrations import migrate


@pytest.fixture(params=["sqlite", "postgres"])
def empty_database(request, tmp_path):
    on_postgres = request.param == "postgres"
    url = request.getfixturevalue("postgres").new_database() if on_postgres else f"sqlite:///{tmp_path}/jobs.db"
    with closing(Database(url)) as database:
        yield database


@pytest.fixture
def database(empty_database):
    migrate(empty_database)
    return empty_database


@pytest.fixture
def store(database):
    return JobStore(database)
