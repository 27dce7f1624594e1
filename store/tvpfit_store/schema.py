"""The tables. Times are milliseconds since 1970 on the database's clock, so that hosts need not agree on the time."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    CheckConstraint,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    text,
)

# The newest migration. Naming it here lets a part check the database without loading Alembic.
REVISION = "0003"
# A document's `format_version`: its bytes as they are sent, or the records of `packing`.
PLAIN = 1
PACKED = 2

metadata = MetaData(naming_convention={"pk": "%(table_name)s_pkey", "fk": "%(table_name)s_%(column_0_name)s_fkey"})


def _partial_index(name: str, *columns: str, where: str) -> Index:
    options: dict[str, Any] = {"sqlite_where": text(where), "postgresql_where": text(where)}
    return Index(name, *columns, **options)


# A batch's status is that of its jobs.
batches = Table(
    "batches",
    metadata,
    Column("id", Text, primary_key=True),
    Column("owner", Text, nullable=False),
    Column("label", Text),
    Column("idempotency_key", Text),
    Column("fingerprint", Text),
    UniqueConstraint("owner", "idempotency_key", name="one_batch_per_idempotency_key"),
    Index("batches_by_owner", "owner", "id"),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("owner", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("lane", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("progress", Double, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("label", Text),
    # No foreign key: a job outlives its parent.
    Column("parent", Text),
    Column("notes", JSON, nullable=False),
    Column("request_id", Text, nullable=False),
    Column("idempotency_key", Text),
    Column("fingerprint", Text),
    Column("created_at", BigInteger, nullable=False),
    Column("sent_at", BigInteger, nullable=False),
    Column("started_at", BigInteger),
    Column("finished_at", BigInteger),
    Column("claim", Text),
    Column("lease_until", BigInteger),
    Column("error_code", Text),
    Column("error_message", Text),
    Column("batch", Text, ForeignKey("batches.id")),
    # Its place in its lane; see `turns`.
    Column("turn", BigInteger, nullable=False, server_default="0"),
    CheckConstraint("status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')", name="known_status"),
    CheckConstraint("(status = 'running') = (claim IS NOT NULL AND lease_until IS NOT NULL)", name="running_is_leased"),
    CheckConstraint("(status IN ('queued', 'running')) = (finished_at IS NULL)", name="ended_has_time"),
    CheckConstraint("(status = 'failed') = (error_code IS NOT NULL)", name="failed_has_reason"),
    UniqueConstraint("owner", "idempotency_key", name="one_job_per_idempotency_key"),
    Index("jobs_by_owner", "owner", "id"),
    Index("jobs_by_status", "owner", "status", "id"),
    Index("jobs_by_label", "owner", "label", "id"),
    Index("jobs_in_line", "status", "lane", "turn", "id"),
    _partial_index("jobs_waiting", "owner", "lane", "turn", "batch", where="status = 'queued'"),
    _partial_index("jobs_by_batch", "batch", "owner", "id", where="batch IS NOT NULL"),
    _partial_index("jobs_by_parent", "parent", "owner", "id", where="parent IS NOT NULL"),
    Index("jobs_by_end", "finished_at"),
)

# Apart from `jobs`, so that lists and status replies never touch the data.
documents = Table(
    "documents",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("format_version", Integer, nullable=False),
    # Empty where the document is a chain of so many pieces.
    Column("content", LargeBinary, nullable=False),
    Column("chain", Text, ForeignKey("chains.id")),
    Column("pieces", Integer),
    _partial_index("documents_by_chain", "chain", where="chain IS NOT NULL"),
)

chains = Table(
    "chains",
    metadata,
    Column("id", Text, primary_key=True),
    # Set until the chain is sealed or given up.
    Column("writer", Text),
    Column("written_at", BigInteger, nullable=False),
    _partial_index("chains_by_writer", "writer", where="writer IS NOT NULL"),
)

pieces = Table(
    "pieces",
    metadata,
    Column("chain", Text, ForeignKey("chains.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

# Messages that are still to be sent, each once its job or its batch has ended.
webhooks = Table(
    "webhooks",
    metadata,
    Column("id", Text, primary_key=True),
    Column("url", Text, nullable=False),
    Column("job_id", Text, ForeignKey("jobs.id", ondelete="CASCADE")),
    Column("batch", Text, ForeignKey("batches.id", ondelete="CASCADE")),
    Column("attempts", Integer, nullable=False),
    Column("due_at", BigInteger, nullable=False),
    Index("webhooks_by_job", "job_id"),
)

# Addresses that have asked for none of a key's messages: until a time, or for good.
webhook_holds = Table(
    "webhook_holds",
    metadata,
    Column("id", Text, primary_key=True),
    Column("owner", Text, nullable=False),
    Column("url", Text, nullable=False),
    Column("ends_at", BigInteger),
    # An address can be too long for an entry of Postgres's usual index.
    Index("webhook_holds_by_url", "url", postgresql_using="hash"),
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("name", Text, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("created_at", BigInteger, nullable=False),
    Column("revoked_at", BigInteger),
    # Signing needs the secrets themselves, so unlike the key they are not hashed.
    Column("webhook_secret", Text),
    Column("former_secret", Text),
    Column("former_secret_until", BigInteger),
    UniqueConstraint("digest", name="one_name_per_key"),
)

# Running totals of ended jobs. Unlike counts over `jobs`, they do not fall when jobs are deleted.
tallies = Table(
    "tallies",
    metadata,
    Column("status", Text, primary_key=True),
    Column("code", Text, primary_key=True),
    Column("up_to_ms", BigInteger, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("jobs", BigInteger, nullable=False),
    Column("run_ms", BigInteger, nullable=False),
    Column("wait_ms", BigInteger, nullable=False),
)
