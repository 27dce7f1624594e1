"""Webhook secrets of keys, and addresses that are on hold"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("api_keys", sa.Column("webhook_secret", sa.Text(), nullable=True))
    op.add_column("api_keys", sa.Column("former_secret", sa.Text(), nullable=True))
    op.add_column("api_keys", sa.Column("former_secret_until", sa.BigInteger(), nullable=True))
    op.create_table(
        "webhook_holds",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("url", sa.Text(), nullable=False),
        sa.Column("ends_at", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("webhook_holds_pkey")),
    )
    op.create_index("webhook_holds_by_url", "webhook_holds", ["url"], postgresql_using="hash")
