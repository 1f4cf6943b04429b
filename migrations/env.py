"""Alembic's entry point. `app.store.schema` hands it a connection that is already in a transaction."""

from alembic import context

from app.store.tables import metadata

context.configure(connection=context.config.attributes["connection"], target_metadata=metadata)
context.run_migrations()
