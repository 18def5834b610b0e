"""The speed benchmark's command."""

from importlib import import_module

import click
from threadpoolctl import threadpool_limits

PARTS = (
    "likelihood",
    "panel",
    "scenes",
    "learning",
    "shortcuts",
    "palm",
    "storage",
    "million",
    "service",
    "demo",
)


@click.command()
@click.argument("parts", type=click.Choice(PARTS), nargs=-1)
def main(parts: tuple[str, ...]) -> None:
    """Print the performance table, or parts of it. Run it on a machine that does nothing else."""
    click.echo("| What | Measured | Target | Met | Detail |\n|---|---|---|---|---|")
    for part in parts or PARTS:
        module = import_module(f"benchmarks.speed.{part}")
        with threadpool_limits(1, user_api="blas"):  # The unit D is one thread's.
            for row in module.rows():
                click.echo(row)


if __name__ == "__main__":
    main()
