"""rmstore serve"""

from contextlib import suppress
from typing import Any

import click

from rmstore.commands.support.session import database_url, open_store, say
from rmstore.web.settings import MIB, Settings


def _limit(name: str, default: int, summary: str) -> Any:
    kind = click.IntRange(min=1)
    return click.option(name, type=kind, default=default, show_default=True, help=summary)


@click.command()
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="Any address but loopback requires API tokens.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    help="0 takes a free port.",
)
@click.option(
    "--require-tokens", is_flag=True, help="Require tokens on loopback too, as behind a proxy."
)
@click.option("--keep-observations", is_flag=True, help="Log every observation, for replay.")
@_limit(
    "--max-body-mib", Settings.max_body_bytes // MIB, "The largest request body; more gets 413."
)
@_limit("--max-queue", Settings.max_queue, "Requests in progress at once; more get 429.")
@_limit("--cache-mib", Settings.cache_bytes // MIB, "Memory for loaded maps and models.")
@click.option(
    "--threads",
    type=click.IntRange(min=1),
    help="Threads that locate, in each worker. Default: the cores, divided among the workers.",
)
@_limit("--workers", 1, "Processes that share the port. The limits above hold for each.")
def serve(
    host: str, port: int, workers: int, max_body_mib: int, cache_mib: int, **others: Any
) -> None:
    """Locate over HTTP, and show the console.

    Promotions, rollbacks and revoked tokens take effect without a restart. Any number of services
    may share one database.
    """
    from rmstore.web.replica.service import Service
    from rmstore.web.server import Server, open_port, prepare_process, url_of
    from rmstore.web.workers import run_workers

    settings = Settings(max_body_bytes=max_body_mib * MIB, cache_bytes=cache_mib * MIB, **others)
    prepare_process()
    store = open_store()
    listener, settings = open_port(store, settings, host, port)
    with suppress(KeyboardInterrupt), listener:
        access = "with tokens" if settings.require_tokens else "without tokens"
        url = url_of(listener)
        say(f"Serving on {url} {access}. The console is at /console, the API at /docs.")
        if workers > 1:
            run_workers(database_url(), settings, listener, workers)
        else:
            with Service(store, settings) as service:
                Server(service, listener).answer()
