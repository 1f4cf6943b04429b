"""PostgreSQL: tables, queries, the event chain and the embedded server."""
