"""rmstore db ..."""

from pathlib import Path

import click

from rmstore.commands.support.output import format_option, print_records
from rmstore.commands.support.session import database_url, progress_bars, say
from rmstore.db import Database, schema
from rmstore.db import backup as backups
from rmstore.db import status as state
from rmstore.db.embedded import EmbeddedServer


@click.group()
def db() -> None:
    """Set up, back up and restore the database."""


@db.command()
@click.option("--show-password", is_flag=True, help="Include the password, if the URL has one.")
def url(show_password: bool) -> None:
    """Print a URL that psql and pandas take. Starts the embedded server."""
    database = _open()
    if database.embedded:
        schema.require_current(database)
    click.echo(database.url(with_password=show_password))
    if not show_password and database.url() != database.url(with_password=True):
        say("The password is left out; --show-password includes it.")


@db.command()
def stop() -> None:
    """Stop the embedded server. The next command starts it again."""
    server = EmbeddedServer.default()
    stopped = server.stop()
    say(f"The embedded server in {server.home} {'has stopped' if stopped else 'was not running'}.")


@db.command()
@format_option
def status(output_format: str) -> None:
    """Show which database is used, its schema and its size. This starts no server."""
    if (
        not Database.given_url(database_url())
        and not (server := EmbeddedServer.default()).is_running
    ):
        print_records([{"home": str(server.home), "is_running": False}], output_format)
        return
    database = _open()
    home = {"home": str(database.embedded.home)} if database.embedded else {}
    row = {**home, "is_running": True, "url": database.url(), **state.status(database)}
    print_records([row], output_format)


@db.command()
def upgrade() -> None:
    """Create or migrate the schema, in one transaction."""
    database = _open()
    before = schema.upgrade(database)
    if before == schema.REVISION:
        click.echo(f"The schema is at {schema.REVISION} already.")
    else:
        click.echo(f"Migrated from {before or 'an empty database'} to {schema.REVISION}.")
    if not state.status(database)["has_roles"]:
        say(
            "This account may not create roles. Have an account with CREATEROLE run "
            "`rmstore db roles`, and then run it with this one."
        )


@db.command()
def roles() -> None:
    """Create the analyst, service and operator roles, if migrating could not.

    An account with CREATEROLE creates them, and the schema's owner grants them their rights. If
    those are two accounts, run this command with each, in that order.
    """
    names = ", ".join(state.ROLES)
    if owner := state.set_up_roles(_open()):
        click.echo(
            f"The roles {names} exist. To grant them their rights, now run `rmstore db roles` "
            f"as the schema's owner, {owner}."
        )
    else:
        click.echo(f"The roles {names} are ready. Grant them to the accounts that need them.")


@db.command()
@click.argument("file", type=Path)
def backup(file: Path) -> None:
    """Write everything to one file, while the database stays in use."""
    database = _open()
    with progress_bars() as progress:
        counts = backups.backup(database, file, progress)
    click.echo(f"Backed up {_summary(counts)} to {file}.")


@db.command()
@click.argument("file", type=Path)
def restore(file: Path) -> None:
    """Load a backup into an empty database, embedded or external, and migrate it."""
    database = _open()
    with progress_bars() as progress:
        counts = backups.restore(database, file, progress)
    click.echo(f"Restored {_summary(counts)}.")


def _open() -> Database:
    """Open the database without checking or migrating its schema."""
    return click.get_current_context().with_resource(Database.open(database_url()))


def _summary(counts: dict[str, int]) -> str:
    fixes = counts["fixes"] + counts.get("scene_fixes", 0)  # An older backup has no fused fixes.
    return f"{counts['map_versions']} versions, {counts['models']} models and {fixes} fixes"
