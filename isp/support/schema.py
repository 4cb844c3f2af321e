"""Checked sets of keys, and pydantic's findings about them as plain sentences."""

import typing
from collections.abc import Sequence
from typing import Any

import pydantic

from .errors import suggest

Location = tuple[str | int, ...]


class Schema(pydantic.BaseModel):
    """A part of a document: fixed keys, finite numbers, and no changes once read."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True
    )


def complaints(error: pydantic.ValidationError, schema: type[Schema]) -> list[tuple[Location, str]]:
    """Each of pydantic's findings as its place and a plain sentence."""
    found = []
    for item in error.errors()[:10]:
        at = item["loc"]
        name = ".".join(str(key) for key in at)
        if item["type"] == "extra_forbidden":
            text = f"unknown key '{name}'. {suggest(str(at[-1]), _keys_at(schema, at[:-1]))}"
        elif item["type"] == "missing":
            text = f"'{name}' is missing. Add it."
        elif item["type"] == "value_error":
            text = f"{name}: {item['ctx']['error']}"
        else:
            reason = item["msg"].removeprefix("Input ")
            if item["type"] in ("model_type", "dict_type"):
                reason = "should be `key: value` pairs"
            text = f"{name} {reason[0].lower()}{reason[1:]}; found {item['input']!r:.60}."
        found.append((at, text))
    return found


def _keys_at(schema: type[Schema], location: Sequence[str | int]) -> list[str]:
    for key in location:
        if key in schema.model_fields:
            schema = _schema_within(schema.model_fields[str(key)].annotation) or schema
    return list(schema.model_fields)


def _schema_within(annotation: Any) -> type[Schema] | None:
    if isinstance(annotation, type) and issubclass(annotation, Schema):
        return annotation
    return next(filter(None, map(_schema_within, typing.get_args(annotation))), None)
