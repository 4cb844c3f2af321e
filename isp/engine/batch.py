"""Inputs that are folders of frames."""

from collections.abc import Collection, Mapping
from pathlib import Path

from ..files.text import numbered_files
from ..support.errors import IspError

# What lies beside frames without being one.
_NOT_FRAMES = (".yaml", ".yml", ".json", ".txt", ".md", ".xmp")


def frames_in(inputs: Mapping[str, Path], whole: Collection[str]) -> dict[str, dict[str, Path]]:
    """The inputs of each run, by name. Several folders are paired in counting order.

    Inputs named in `whole` take a folder as it is. Without folders there is one run, named "".
    """
    folders = {
        name: [file for file in numbered_files(path) if file.suffix.lower() not in _NOT_FRAMES]
        for name, path in inputs.items()
        if path.is_dir() and name not in whole
    }
    if not folders:
        return {"": dict(inputs)}
    first = next(iter(folders.values()))
    if not first or len({len(files) for files in folders.values()}) > 1:
        counts = ", ".join(f"{inputs[name]} has {len(files)}" for name, files in folders.items())
        raise IspError(f"Each folder must hold the same number of frames, and some: {counts}.")
    are_stems_unique = len({file.stem for file in first}) == len(first)
    return {
        file.stem if are_stems_unique else file.name: {
            **inputs,
            **{n: f[index] for n, f in folders.items()},
        }
        for index, file in enumerate(first)
    }
