"""rmstore serve"""

import logging
import signal
from contextlib import suppress
from typing import Any

import click

from rmstore.commands.support.session import open_store, say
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
    "--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="0: a free one."
)
@click.option("--require-tokens", is_flag=True, help="Also on loopback, as behind a proxy.")
@click.option("--keep-observations", is_flag=True, help="Log every observation, for replay.")
@_limit("--max-body-mib", Settings.max_body_bytes // MIB, "A larger body gets 413.")
@_limit("--max-queue", Settings.max_queue, "Requests at once; any more get 429.")
@_limit("--cache-mib", Settings.cache_bytes // MIB, "Memory for loaded maps and models.")
@click.option("--threads", type=click.IntRange(min=1), help="That locate. Default: one per core.")
def serve(host: str, port: int, max_body_mib: int, cache_mib: int, **others: Any) -> None:
    """Locate over HTTP, and show the console.

    Promotions, rollbacks and revoked tokens take effect without a restart. Any number of these
    processes may share one database.
    """
    from threadpoolctl import threadpool_limits

    from rmstore.web.server import listening

    settings = Settings(max_body_bytes=max_body_mib * MIB, cache_bytes=cache_mib * MIB, **others)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("rmstore").setLevel(logging.INFO)
    threadpool_limits(1, user_api="blas")  # Requests fill the cores already.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), listening(open_store(), settings, host, port) as server:
        access = "with tokens" if server.service.settings.require_tokens else "without tokens"
        say(f"Serving on {server.url} {access}. The console is at /console, the API at /docs.")
        server.answer()
