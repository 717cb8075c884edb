"""Where the plumb lines of a Cartesian network meet."""

from alembic import op

revision = "0020"
down_revision = "0019"


def upgrade() -> None:
    op.execute(
        "ALTER TABLE geocov.network ADD plumb_radius float8"
        " CHECK (plumb_radius BETWEEN 1e6 AND 1e8)"
    )


def downgrade() -> None:
    op.execute("ALTER TABLE geocov.network DROP plumb_radius")
