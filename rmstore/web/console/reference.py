"""The OpenAPI description, reduced to what the API's page shows."""

from collections.abc import Mapping
from typing import Any

Schema = Mapping[str, Any]


def operations(description: Schema) -> list[dict[str, Any]]:
    return [
        {
            "method": method.upper(),
            "path": path,
            "access": operation["tags"][0],
            "description": operation["description"],
            "parameters": [
                _field(one["name"], one["schema"] | one, one["required"], one["in"])
                for one in operation.get("parameters", [])
            ],
            "bodies": _contents(operation.get("requestBody", {})),
            "answers": {
                code: _contents(answer)
                for code, answer in operation["responses"].items()
                if code != "default"
            },
        }
        for path, methods in description["paths"].items()
        for method, operation in methods.items()
    ]


def records(description: Schema) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "description": schema.get("description", ""),
            "fields": [
                _field(key, one, key in schema.get("required", ()), "")
                for key, one in schema["properties"].items()
            ],
        }
        for name, schema in sorted(description["components"]["schemas"].items())
    ]


def _field(name: str, schema: Schema, required: bool, place: str) -> dict[str, Any]:
    return {
        "name": name,
        "place": place,
        "type": _type(schema).removesuffix(" | null" if place else ""),
        "required": required,
        "default": schema.get("default"),
        "description": schema.get("description", ""),
    }


def _contents(part: Schema) -> dict[str, str]:
    return {media: _type(one["schema"]) for media, one in part.get("content", {}).items()}


def _type(schema: Schema) -> str:
    if "$ref" in schema:
        return schema["$ref"].rpartition("/")[2]
    if "anyOf" in schema:
        return " | ".join(map(_type, schema["anyOf"]))
    if "enum" in schema:
        return " | ".join(f'"{value}"' for value in schema["enum"])
    if schema.get("items"):
        return f"[{_type(schema['items'])}]"
    kind = schema.get("format") or schema.get("type", "")
    return kind if isinstance(kind, str) else " | ".join(kind)
