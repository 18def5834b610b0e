"""List what programs may rely on, one fact a line, in tests/release/interface.txt.

python -m scripts.record_interface

It needs a migrated database, which it finds as the commands do, and only reads it.
"""

import inspect
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import click

import rmstore
from rmstore.commands import main as command_line
from rmstore.store import Store
from rmstore.web.app import create_app
from rmstore.web.replica.service import Service

RECORD = Path(__file__).parents[1] / "tests" / "release" / "interface.txt"
PUBLIC_MODULES = (
    *("localizer", "rmstore", "rmstore.demo"),
    *("rmstore.errors", "rmstore.formats", "rmstore.store"),
)
# Programs make these. Other records they only read, so those may gain required fields.
_INPUTS = (
    *("BuildSettings", "Condition", "Csi", "Georeference", "Localizer", "Panel"),
    *("PowerMaps", "SceneCaptures", "SceneLocalizer"),
    *("Rays", "Sounder", "Survey", "TraceSettings", "Window"),
)
_VIEW_COLUMNS = """
    SELECT table_name, ordinal_position, column_name, data_type
    FROM information_schema.columns WHERE table_schema = 'analytics'
"""


def interface(store: Store) -> set[str]:
    views = (
        f"view {row[0]} {row[1]:02} {row[2]} {row[3]}" for row in store.sql(_VIEW_COLUMNS).rows
    )
    return {*_python(), *_command("rmstore", command_line), *_routes(), *views}


def _python() -> Iterator[str]:
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"python {module.__name__}.{name}"
            is_called = inspect.isfunction(thing) or name in _INPUTS
            yield from _callable(path, thing) if is_called else [path]
            if inspect.isclass(thing):
                yield from _members(path, thing)


def _members(path: str, kind: type) -> Iterator[str]:
    attributes = [one.name for one in fields(kind)] if is_dataclass(kind) else kind.__annotations__
    yield from (f"{path}.{name}" for name in attributes if not name.startswith("_"))
    for base in kind.__mro__:
        if issubclass(kind, Exception) and base is not kind:
            yield f"{path} is {base.__name__}"
        if base.__module__.startswith(("localizer", "rmstore")):
            for name, member in vars(base).items():
                if name.startswith("_"):
                    continue
                if isinstance(member, property | cached_property):
                    yield f"{path}.{name}"
                elif inspect.isroutine(getattr(kind, name)):
                    yield from _callable(f"{path}.{name}", getattr(kind, name))


def _callable(path: str, thing: Any) -> Iterator[str]:
    yield path
    required = []
    for place, one in enumerate(inspect.signature(thing).parameters.values()):
        position = "" if one.kind == one.KEYWORD_ONLY else f" at {place}"
        is_plain = isinstance(one.default, str | int | float | None)
        yield f"{path}({one.name}){position}{f' = {one.default!r}' if is_plain else ''}"
        required += [one.name] if one.default is one.empty and one.name != "self" else []
    yield f"{path} requires {', '.join(required) or 'nothing'}"


def _command(path: str, command: click.Command) -> Iterator[str]:
    required = [one.opts[-1] for one in command.params if one.required]
    yield f"command {path} requires {', '.join(required) or 'nothing'}"
    for one in command.params:
        yield from (f"command {path} {flag}" for flag in one.opts + one.secondary_opts)
        if isinstance(one.default, str | int | float):
            yield f"command {path} {one.opts[-1]} = {one.default!r}"
        for choice in getattr(one.type, "choices", ()):
            yield f"command {path} {one.opts[-1]} {choice}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _command(
                f"{path} {name}", cast(click.Command, command.get_command(context, name))
            )


def _routes() -> Iterator[str]:
    description = create_app(cast(Service, None)).openapi()  # Describing it serves nothing.
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            route = f"route {method.upper()} {path}"
            yield route
            yield from (
                f"{route} {one['in']} {one['name']}" for one in operation.get("parameters", ())
            )
    for name, schema in description["components"]["schemas"].items():
        yield from (f"json {name}.{field}" for field in schema.get("properties", ()))


if __name__ == "__main__":
    with rmstore.connect() as opened:
        RECORD.write_text("\n".join(sorted(interface(opened))) + "\n", encoding="utf-8")
