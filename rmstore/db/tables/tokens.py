"""Credentials for the HTTP service."""

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from rmstore.db.tables.base import (
    Instant,
    authorship,
    check,
    identity,
    metadata,
    optional,
    required,
)

api_tokens = sa.Table(
    "api_tokens",
    metadata,
    identity(),
    required("name", sa.Text, "Whom it was issued to; unique until revoked."),
    required("sha256", sa.Text, "Hash of the token, which is itself never stored.", unique=True),
    required("scopes", ARRAY(sa.Text), "locate, read or both."),
    *authorship(),
    optional("revoked_at", Instant, "When it was revoked; NULL while it is valid."),
    check("scopes", "cardinality(scopes) > 0 AND scopes <@ ARRAY['locate', 'read']"),
    sa.Index(None, "name", unique=True, postgresql_where=sa.text("revoked_at IS NULL")),
    comment="A bearer token for the HTTP service.",
)
