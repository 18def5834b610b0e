"""Database URLs, read by libpq so that they work as typed, and shown without their password."""

import re
from collections.abc import Mapping
from urllib.parse import quote, urlencode

import psycopg
from psycopg.conninfo import conninfo_to_dict

from rmstore.errors import InputError

_SECRETS = (
    "password",
    "sslpassword",
    "oauth_client_secret",
    "scram_client_key",
    "scram_server_key",
)
_PLAIN_HOST = re.compile(r"[\w.-]+")


def parse_url(url: str) -> dict[str, str]:
    """Return libpq's connection parameters. A refusal never quotes the URL, or its password."""
    url = re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", url.strip())
    try:
        parameters = {key: str(value) for key, value in conninfo_to_dict(url).items()}
    except (psycopg.Error, UnicodeError):
        parameters = {}
    # After an unescaped @ or / in a password, libpq takes the rest of the password for the host,
    # port or database. Error messages would then show it.
    spilled = "@" in parameters.get("host", "") + parameters.get("dbname", "")
    if not parameters or spilled or not re.fullmatch(r"[\d,]*", parameters.get("port", "")):
        raise InputError(
            "The database URL cannot be read. Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, "
            "and percent-encode any @, / or % in the password (as %40, %2F, %25)."
        )
    return parameters


def format_url(parameters: Mapping[str, str], *, with_password: bool = False) -> str:
    """Write connection parameters as a URL that both psql and SQLAlchemy take."""
    rest = {k: v for k, v in parameters.items() if with_password or k not in _SECRETS}
    authority = quote(rest.pop("user", ""), safe="")
    if "password" in rest:
        authority += ":" + quote(rest.pop("password"), safe="")
    authority += "@" if authority else ""
    if _PLAIN_HOST.fullmatch(rest.get("host", "")):
        authority += rest.pop("host") + (f":{rest.pop('port')}" if "port" in rest else "")
    name = quote(rest.pop("dbname", ""), safe="")
    query = urlencode(rest, quote_via=quote, safe="/")
    return f"postgresql://{authority}/{name}" + (f"?{query}" if query else "")
