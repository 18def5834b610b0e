"""The study's command."""

from pathlib import Path

import click

import rmstore
from benchmarks.study import figures, plan, tables
from benchmarks.study.runner import Study
from benchmarks.study.window import densest_window
from localizer.errors import Error
from localizer.evaluation.protocol import DEFAULT_QUERIES
from rmstore.commands.support.session import progress_bars, say

_MODELS = sorted({system.model_name for system in plan.SYSTEMS.values()})


@click.command()
@click.argument("ref", metavar="STATION@V")
@click.option("--db", "url", help="A PostgreSQL URL.  [default: as for rmstore]")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="Where finished work is kept, and where results.md and the plots are written.",
)
@click.option(
    "--only",
    type=click.Choice(list(plan.SYSTEMS)),
    multiple=True,
    metavar="SYSTEM",
    help="Run just this system now; may be repeated.",
)
@click.option(
    "--redo",
    type=click.Choice(_MODELS),
    multiple=True,
    metavar="SYSTEM",
    help="Delete this system's models and answers first; may be repeated.",
)
@click.option(
    "--densest",
    type=(click.IntRange(1), click.IntRange(1)),
    metavar="WIDTH HEIGHT",
    help="Study only the densest window of this many metres.",
)
@click.option("--queries", type=click.IntRange(1), default=DEFAULT_QUERIES, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def main(
    ref: str,
    url: str | None,
    folder: Path,
    only: tuple[str, ...],
    redo: tuple[str, ...],
    densest: tuple[int, int] | None,
    queries: int,
    seed: int,
) -> None:
    """Run the experiments of the PALM paper on a stored map. Run it again to resume."""
    try:
        with rmstore.connect(url) as store:
            radio_map = store.radio_map(ref)
        if densest:
            radio_map = densest_window(radio_map, *densest)
        study = Study(radio_map, folder, queries, seed)
        for name in redo:
            study.folder.forget(name)
        for name in only or plan.SYSTEMS:
            with progress_bars() as progress:
                study.run(name, progress)
        (folder / "results.md").write_text(tables.markdown(study), encoding="utf-8")
        figures.save_all(study, folder)
    except (Error, OSError) as error:
        raise click.ClickException(str(error)) from error
    say(f"The tables are in {folder / 'results.md'}, with the plots beside them.")


if __name__ == "__main__":
    main()
