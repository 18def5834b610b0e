"""The command line. Commands parse, call the store and print; each is imported when it is used."""

import warnings
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from localizer.errors import Error, NotTrainedError
from rmstore.commands.support.terminal import printable_lines, set_output_encoding

# name: ("module:function" within this package, its line in --help)
COMMANDS = {
    "demo": ("demo:demo", "Run the whole job on the bundled scene."),
    "inspect": ("inspect:inspect", "Show what a survey file holds, without storing it."),
    "ingest": ("ingest:ingest", "Store a survey as a station's next map version."),
    "trace": ("trace:trace", "Trace a Sionna RT scene into a new map version."),
    "reorient": ("station:reorient", "Store a version again with another boresight."),
    "export": ("export:export", "Write a version's ray table."),
    "plot": ("plot:plot", "Draw a version's gain, first arrival and path count."),
    "train": ("train:train", "Fit and calibrate a version's models for a sounder."),
    "calibrate": ("train:calibrate", "Recalibrate on observations with known positions."),
    "learn": ("learn:learn", "Correct a version with a drive test, and store the result."),
    "evaluate": ("evaluate:evaluate", "Measure a version's accuracy beside the baselines."),
    "simulate": ("simulate:simulate", "Write an observation file with known positions."),
    "locate": ("locate:locate", "Locate each observation of a file, and log the fixes."),
    "fuse": ("fuse:fuse", "Locate with several stations' captures together."),
    "track": ("fuse:track", "Follow devices over time, with one station or several."),
    "scene": ("scene:scene", "Calibrate the radii of a scene's fused and tracked fixes."),
    "serve": ("serve:serve", "Locate over HTTP, and show the console."),
    "token": ("token:token", "Issue, list and revoke the service's API tokens."),
    "replay": ("replay:replay", "Locate kept observations again, with another version."),
    "promote": ("releases:promote", "Make a version the live one."),
    "rollback": ("releases:rollback", "Restore what was live before."),
    "diff": ("releases:diff", "Compare two versions cell by cell."),
    "prune": ("releases:prune", "Delete the maps and models of old versions."),
    "stations": ("listings:stations", "List the stations."),
    "station": ("station:station", "Rename, move or remove a station."),
    "versions": ("listings:versions", "List map versions."),
    "models": ("listings:models", "List trained models and their calibration."),
    "history": ("listings:history", "List what was live when, by whom and why."),
    "fixes": ("fixes:fixes", "List logged fixes, also as GeoJSON."),
    "georeference": ("georeference:georeference", "Place a scene on the globe."),
    "expire": ("retention:expire", "Delete fixes older than a given age."),
    "erase": ("retention:erase", "Delete everything logged about a device."),
    "sql": ("sql:sql", "Run a read-only query."),
    "db": ("db:db", "Set up, back up and restore the database."),
}
_HOW_TO_TRAIN = (
    "Run `rmstore train STATION@V --like FILE`, where FILE holds such observations. To use the new "
    "model under the bare name STATION, also run `rmstore promote STATION@V`."
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if not ctx.resilient_parsing and (close := get_close_matches(cmd_name, COMMANDS, 1)):
                ctx.fail(f"No such command {cmd_name!r}. Did you mean {close[0]!r}?")
            return None
        module, function = COMMANDS[cmd_name][0].split(":")
        return getattr(import_module(f"{__name__}.{module}"), function)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show_once(message: Warning | str, *origin: object, **more: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(printable_lines(f"Warning: {message}"), err=True)

        set_output_encoding()
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            try:
                return super().invoke(ctx)
            except NotTrainedError as error:
                raise click.ClickException(printable_lines(f"{error} {_HOW_TO_TRAIN}")) from None
            except Error as error:
                raise click.ClickException(printable_lines(str(error))) from None
            except click.NoSuchOption as error:
                if error.option_name != "--db":
                    raise
                ctx.fail("--db goes before the command, as in `rmstore --db URL stations`.")
            except MemoryError:
                message = "Out of memory. Use a smaller map or file, or a larger machine."
                raise click.ClickException(message) from None
            except BrokenPipeError:
                raise  # Click ends quietly when the reader of a pipe has left.
            except OSError as error:
                where = f"{error.filename}: " if error.filename else ""
                message = printable_lines(f"{where}{error.strerror or error}.")
                raise click.ClickException(message) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--db",
    metavar="URL",
    help="PostgreSQL URL. Default: $RMSTORE_DATABASE_URL, else an embedded server "
    "kept in $RMSTORE_HOME.",
)
@click.version_option(package_name="rmstore")
def main(db: str | None) -> None:
    """Locate devices from one or more base stations, with ray-traced radio maps in PostgreSQL.

    STATION@3 names a station's third map version, and a bare STATION its live one.
    """
