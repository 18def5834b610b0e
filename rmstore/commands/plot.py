"""The `plot` command, which draws a stored map."""

import click

from rmstore.commands.support.session import open_store, say


@click.command()
@click.argument("ref", metavar="STATION[@V]")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="The PNG, SVG or PDF file to write.  [default: STATION@V.png]",
)
def plot(ref: str, output: str | None) -> None:
    """Draw a version's gain, first arrival and path count over the scene."""
    from rmstore.pictures.coverage import save_coverage

    store = open_store()
    ref = store.version(ref).ref
    output = output or f"{ref.replace('/', '-')}.png"
    save_coverage(store.radio_map(ref), output, title=ref)
    say(f"Wrote {output}.")
