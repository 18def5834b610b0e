"""rmstore token ..."""

from collections.abc import Sequence

import click

from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import open_store, say
from rmstore.store.tokens import SCOPES, Token


@click.group()
def token() -> None:
    """Issue, list and revoke the service's API tokens."""


@token.command()
@click.argument("name")
@click.option(
    "--scope",
    "scopes",
    type=click.Choice(SCOPES),
    multiple=True,
    required=True,
    help="locate: ask for fixes and report true positions. read: listings, metrics and the "
    "console. Repeat it for both.",
)
def create(name: str, scopes: Sequence[str]) -> None:
    """Print a new token. NAME says whom it is for."""
    click.echo(open_store().create_token(name, scopes))
    say("Keep it now: only its hash is stored. Send it as `Authorization: Bearer TOKEN`.")


@token.command("list")
@format_option
def list_tokens(output_format: str) -> None:
    """List the tokens' names and scopes, revoked ones included."""
    print_records(open_store().tokens(), output_format, Token)


@token.command()
@click.argument("name")
def revoke(name: str) -> None:
    """Revoke a token. Running services refuse it within a second."""
    open_store().revoke_token(name)
    click.echo(f"Token {name!r} is revoked.")
