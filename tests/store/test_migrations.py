import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import CheckConstraint, event, inspect, text

from tests.support.processes import tvpfit
from tvpfit_store.keys import KeyStore
from tvpfit_store.migrations import alembic_config, migrate
from tvpfit_store.schema import REVISION, jobs, metadata
from tvpfit_store.settings import SetupError
from tvpfit_store.webhooks import WebhookStore


def check_constraints(database):
    return {check["name"]: check["sqltext"] for check in inspect(database.engine).get_check_constraints("jobs")}


def test_migrations_give_the_schema(database):
    with database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    # Alembic does not compare the text of these.
    migrated = check_constraints(database)
    metadata.drop_all(database.engine)
    metadata.create_all(database.engine)
    assert migrated == check_constraints(database)
    assert len(migrated) == sum(isinstance(constraint, CheckConstraint) for constraint in jobs.constraints)


def test_the_code_names_the_newest_migration():
    assert ScriptDirectory.from_config(alembic_config()).get_heads() == [REVISION]


def test_a_migration_that_fails_leaves_nothing_behind(empty_database):
    @event.listens_for(empty_database.engine, "before_cursor_execute")
    def fail_midway(*call):
        if "CREATE INDEX" in call[2]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        migrate(empty_database)
    assert inspect(empty_database.engine).get_table_names() == []
    with pytest.raises(SetupError, match="tvpfit migrate"):
        empty_database.check_schema()


def test_several_may_migrate_at_once(empty_database):
    url = empty_database.engine.url.render_as_string()
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda _: tvpfit("migrate", database_url=url), range(2)))
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 2


def test_a_database_of_a_later_version_is_refused(database):
    with database.transaction() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    for step in (database.check_schema, lambda: migrate(database)):
        with pytest.raises(SetupError, match="upgrade tvpfit"):
            step()


def test_keys_and_owed_webhooks_of_schema_0002_come_through(empty_database):
    config = alembic_config()
    with empty_database.transaction() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, "0002")
        digest = hashlib.sha256(b"tvp_old").hexdigest()
        connection.execute(text("INSERT INTO api_keys VALUES ('lab', :digest, 1, NULL)"), {"digest": digest})
        connection.execute(text("INSERT INTO batches (id, owner) VALUES ('b', 'lab')"))
        connection.execute(text("INSERT INTO webhooks VALUES ('w', 'http://a.example/', NULL, 'b', 3, 0)"))
    migrate(empty_database)
    keys = KeyStore(empty_database)
    assert (keys.owner_of("tvp_old"), keys.webhook_secrets("lab")) == ("lab", [])
    assert WebhookStore(empty_database).take(9, 60) == [("w", "http://a.example/", None, "b", 3, "lab")]
    assert [keys.new_webhook_secret("lab", 60)] == keys.webhook_secrets("lab")
