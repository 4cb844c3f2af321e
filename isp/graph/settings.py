"""A stage's settings, with the descriptions that its docstring gives them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

# `name [unit]: sentence` at the start of a line; the lines that go on with it are indented.
_ENTRY = re.compile(r"^(\w+)(?: \[([^]\n]+)\])?: (.*(?:\n +\S.*)*)\n?", re.MULTILINE)


@dataclass(frozen=True)
class Setting:
    """`default` is `...` where the setting is required. Switches and choices have no `unit`."""

    annotation: Any
    default: Any
    description: str = ""
    unit: str = ""


def split_docstring(text: str, names: Collection[str]) -> tuple[str, dict[str, tuple[str, str]]]:
    """The docstring without its entries for these settings, and each one's sentence and unit."""
    entries = {}

    def take(entry: re.Match[str]) -> str:
        name, unit, sentence = entry.groups("")
        if name not in names:
            return entry[0]
        entries[name] = " ".join(sentence.split()), unit
        return ""

    return _ENTRY.sub(take, text).strip(), entries
