"""Pieces, batches, turns and webhooks"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

PIECE_BYTES = 256 * 1024


def upgrade() -> None:
    _add_batches()
    _add_pieces()
    _cut_long_documents()


def _partial_index(name: str, table: str, columns: list[str], where: str) -> None:
    op.create_index(name, table, columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


def _add_batches() -> None:
    op.create_table(
        "batches",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("label", sa.Text(), nullable=True),
        sa.Column("idempotency_key", sa.Text(), nullable=True),
        sa.Column("fingerprint", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("batches_pkey")),
        sa.UniqueConstraint("owner", "idempotency_key", name="one_batch_per_idempotency_key"),
    )
    op.create_index("batches_by_owner", "batches", ["owner", "id"])
    # SQLite takes a new foreign key only as part of a new column.
    op.execute("ALTER TABLE jobs ADD COLUMN batch TEXT REFERENCES batches (id)")
    op.add_column("jobs", sa.Column("turn", sa.BigInteger(), nullable=False, server_default="0"))
    op.drop_index("jobs_in_line", "jobs")
    op.create_index("jobs_in_line", "jobs", ["status", "lane", "turn", "id"])
    _partial_index("jobs_waiting", "jobs", ["owner", "lane", "turn", "batch"], "status = 'queued'")
    _partial_index("jobs_by_batch", "jobs", ["batch", "owner", "id"], "batch IS NOT NULL")
    _partial_index("jobs_by_parent", "jobs", ["parent", "owner", "id"], "parent IS NOT NULL")
    op.create_table(
        "webhooks",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("url", sa.Text(), nullable=False),
        sa.Column("job_id", sa.Text(), nullable=True),
        sa.Column("batch", sa.Text(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("due_at", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("webhooks_job_id_fkey"), ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["batch"], ["batches.id"], name=op.f("webhooks_batch_fkey"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id", name=op.f("webhooks_pkey")),
    )
    op.create_index("webhooks_by_job", "webhooks", ["job_id"])


def _add_pieces() -> None:
    op.create_table(
        "chains",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("writer", sa.Text(), nullable=True),
        sa.Column("written_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("chains_pkey")),
    )
    _partial_index("chains_by_writer", "chains", ["writer"], "writer IS NOT NULL")
    op.create_table(
        "pieces",
        sa.Column("chain", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["chain"], ["chains.id"], name=op.f("pieces_chain_fkey")),
        sa.PrimaryKeyConstraint("chain", "number", name=op.f("pieces_pkey")),
    )
    op.execute("ALTER TABLE documents ADD COLUMN chain TEXT REFERENCES chains (id)")
    op.add_column("documents", sa.Column("pieces", sa.Integer(), nullable=True))
    _partial_index("documents_by_chain", "documents", ["chain"], "chain IS NOT NULL")


def _cut_long_documents() -> None:
    """Their bytes stay as they are."""
    connection = op.get_bind()
    long = sa.text("SELECT job_id, name, length(content) FROM documents WHERE length(content) > :size")
    the_one = "FROM documents WHERE job_id = :job AND name = :name"
    for job, name, length in connection.execute(long, {"size": PIECE_BYTES}).all():
        count = -(-length // PIECE_BYTES)
        values = {"job": job, "name": name, "chain": f"{job}.{name}", "count": count, "size": PIECE_BYTES, "empty": b""}
        connection.execute(sa.text("INSERT INTO chains (id, written_at) VALUES (:chain, 0)"), values)
        if connection.dialect.name == "sqlite":
            content = connection.scalar(sa.text(f"SELECT content {the_one}"), values)
            for number in range(count):
                piece = {"number": number, "piece": content[number * PIECE_BYTES : (number + 1) * PIECE_BYTES]}
                connection.execute(sa.text("INSERT INTO pieces VALUES (:chain, :number, :piece)"), values | piece)
        else:
            # On the server, which cannot send the longest. Joined to nothing, a value is decompressed only once.
            cut = (
                f"WITH whole AS MATERIALIZED (SELECT content || CAST(:empty AS bytea) AS content {the_one}) "
                "INSERT INTO pieces SELECT :chain, n, substring(content FROM n * :size + 1 FOR :size) "
                "FROM whole, generate_series(0, :count - 1) AS n"
            )
            connection.execute(sa.text(cut), values)
        change = "UPDATE documents SET content = :empty, chain = :chain, pieces = :count"
        connection.execute(sa.text(f"{change} WHERE job_id = :job AND name = :name"), values)
