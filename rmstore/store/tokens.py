"""API tokens for the service. Only a token's hash is stored."""

import hashlib
import secrets
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from rmstore.db import Database
from rmstore.db.tables import api_tokens
from rmstore.errors import InputError, NotFoundError
from rmstore.store.names import clean_name

SCOPES = ("locate", "read")

_PREFIX = "rms_"  # Lets a secret scanner, or a person, tell what has leaked.
_IS_VALID = api_tokens.c.revoked_at.is_(None)


@dataclass(frozen=True, kw_only=True)
class Token:
    """What is stored about a token. The secret itself is not."""

    name: str
    scopes: list[str]
    created_at: datetime
    created_by: str
    revoked_at: datetime | None


def digest_of(secret: str) -> str:
    """Hash a token. It has 256 random bits, so a fast hash without salt is safe enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create_token(database: Database, name: str, scopes: Iterable[str]) -> str:
    scopes = sorted({scopes} if isinstance(scopes, str) else set(scopes))
    if not scopes or not set(scopes) <= set(SCOPES):
        raise InputError(f"A token cannot have the scopes {scopes}. Give locate, read or both.")
    secret = _PREFIX + secrets.token_hex(32)
    new = api_tokens.insert().values(
        name=clean_name("token", name),
        sha256=digest_of(secret),
        scopes=scopes,
        created_by=database.author,
    )
    with database.transaction() as connection:
        connection.execute(new)
    return secret


def revoke_token(database: Database, name: str) -> None:
    change = api_tokens.update().where(api_tokens.c.name == clean_name("token", name), _IS_VALID)
    with database.transaction() as connection:
        if not connection.execute(change.values(revoked_at=sa.func.clock_timestamp())).rowcount:
            raise NotFoundError(
                f"There is no valid token named {name!r}. `rmstore token list` shows them all."
            )


def list_tokens(database: Database) -> list[Token]:
    """List all tokens, oldest first, revoked ones included."""
    with database.transaction() as connection:
        rows = connection.execute(api_tokens.select().order_by(api_tokens.c.id))
        return [_record(row) for row in rows]


def valid_tokens(database: Database, digests: Collection[str]) -> dict[str, Token]:
    """Look up token hashes. Returns, by hash, the tokens that exist and are not revoked."""
    asked = api_tokens.c.sha256 == sa.any_(sa.literal(list(digests), sa.ARRAY(sa.Text)))
    with database.transaction() as connection:
        rows = connection.execute(api_tokens.select().where(asked, _IS_VALID))
        return {row.sha256: _record(row) for row in rows}


def _record(row: Any) -> Token:
    return Token(**{name: getattr(row, name) for name in Token.__annotations__})
