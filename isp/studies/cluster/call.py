"""A job that is one call of a function of ours, for work that is no pipeline."""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...model.encoding import hash_value
from ...support.errors import collect_warnings, format_error
from ...support.message_style import keep_flags_in_messages


@dataclass(frozen=True, eq=False)
class Call:
    """function(copies, *arguments), where `function` is written as MODULE:NAME.

    `copies` has the worker's copy of each of `files`, by its path here with forward slashes. Files
    from one folder stay together. `arguments` must hold no Path, which other systems cannot read.
    """

    function: str
    arguments: tuple[Any, ...]
    files: tuple[Path, ...] = ()


class PackedCall:
    """A call in a form that can be unpickled on any system. `files` are those sent with it."""

    def __init__(self, call: Call, files: Sequence[Path]) -> None:
        self.function, self.arguments = call.function, call.arguments
        self.paths = [file.as_posix() for file in files]

    def run(self, contents: list[bytes], folder: Path) -> dict[str, Any]:
        """The call's `result` and `warnings`, or its `error`. The copies stay for the next call."""
        copies, parents = {}, {}
        try:
            for path, content in zip(self.paths, contents, strict=True):
                parent, _, name = path.rpartition("/")
                copies[path] = copy = folder / hash_value(parent)[:16] / Path(name).name
                parents[str(copy.parent)] = parent or "."
                if not copy.exists():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    copy.write_bytes(content)
            with keep_flags_in_messages(), collect_warnings() as warnings:
                result = pkgutil.resolve_name(self.function)(copies, *self.arguments)
        except Exception as error:
            message = format_error(error)
            for copied, original in parents.items():  # name the user's file, and not our copy
                message = message.replace(copied, original)
            return {"error": message}
        return {"result": result, "warnings": warnings}
