"""Write a dataset's shards, here or on a cluster, and keep those that an earlier run finished."""

import contextlib
import hashlib
import math
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

from isp import IspError
from isp.engine.record import get_software_versions
from isp.files.paths import escape_non_utf8
from isp.files.results.manifest import hash_whole_file
from isp.files.results.output_folder import OutputFolder
from isp.studies.cluster.client import call_on_cluster
from isp.support.progress import Progress

from .manifest import (
    MANIFEST_NAME,
    Manifest,
    Settings,
    ShardEntry,
    describe_difference,
    read_manifest,
)
from .recipe import SPLITS, Recipe, Split, encode_shard
from .shards import PATCHES_PER_SHARD


class PlannedShard(NamedTuple):
    split: Split
    number: int
    patches: int

    @property
    def file(self) -> str:
        return f"{self.split}/{self.number:05d}.npz"


def write_dataset(
    folder: OutputFolder, recipe: Recipe, count: int, scheduler: str | None, progress: Progress
) -> tuple[Manifest, int]:
    """Bring the folder to `count` patches. Returns its manifest, and how many were made now."""
    path, plan = folder.path / MANIFEST_NAME, _plan_shards(count, recipe.validation)
    manifest = Manifest(settings=_make_settings(recipe), count=count, shards=[])
    earlier = _find_earlier_shards(folder, manifest.settings)
    wanted = {(shard.file, shard.patches) for shard in plan}
    finished = {entry.file: entry for entry in earlier if (entry.file, entry.patches) in wanted}
    waiting = [shard for shard in plan if shard.file not in finished]
    folder.check([path, *(folder.path / shard.file for shard in waiting)])

    def write_manifest() -> None:
        manifest.shards = [finished[name] for name in sorted(finished)]
        folder.write(path, manifest.model_dump_json(indent=1).encode())

    made, total = 0, sum(shard.patches for shard in waiting)
    with contextlib.closing(_make_shards(recipe, waiting, scheduler)) as results:
        for shard, content in results:
            folder.write(folder.path / shard.file, content)
            finished[shard.file] = ShardEntry(
                file=shard.file,
                split=shard.split,
                patches=shard.patches,
                sha256=hashlib.sha256(content).hexdigest(),
            )
            write_manifest()
            made += shard.patches
            progress(f"{made} of {total} patches", made / total)
    folder.remove(folder.path / entry.file for entry in earlier if entry.file not in finished)
    write_manifest()
    return manifest, made


def _plan_shards(count: int, validation: float) -> list[PlannedShard]:
    """Each split gets at least one patch, if there are two and `validation` is not 0."""
    held = min(math.ceil(round(validation * count, 6)), count - 1)
    return [
        PlannedShard(split, number, min(total - first, PATCHES_PER_SHARD))
        for split, total in zip(SPLITS, (count - held, held), strict=True)
        for number, first in enumerate(range(0, total, PATCHES_PER_SHARD))
    ]


def _make_settings(recipe: Recipe) -> Settings:
    photographs = {
        split: [(escape_non_utf8(path.name), hash_whole_file(path)) for path in paths]
        for split, paths in recipe.files.items()
    }
    release = get_software_versions()["rgbir-isp"]
    return Settings(**recipe.describe(), photographs=photographs, release=release)


def _find_earlier_shards(folder: OutputFolder, settings: Settings) -> list[ShardEntry]:
    """The whole shards of an earlier run there. Raises if that had other settings."""
    if not (folder.path / MANIFEST_NAME).exists():
        return []
    earlier = read_manifest(folder.path)
    if difference := describe_difference(earlier.settings.model_dump(), settings.model_dump()):
        raise IspError(
            f"{folder.path}: holds a dataset with other settings: {difference}. Give the same "
            "ones to resume it, or choose another --out."
        )
    whole = [entry for entry in earlier.shards if _is_whole(folder.path / entry.file, entry)]
    # A copy of the folder may lack the hidden list of our files.
    folder.adopt(folder.path / name for name in (MANIFEST_NAME, *(entry.file for entry in whole)))
    return whole


def _is_whole(path: Path, entry: ShardEntry) -> bool:
    return path.is_file() and hash_whole_file(path) == entry.sha256


def _make_shards(
    recipe: Recipe, shards: list[PlannedShard], scheduler: str | None
) -> Generator[tuple[PlannedShard, bytes], None, None]:
    """Yield each shard and its file's bytes, in the order in which they finish."""
    if scheduler is None:
        yield from ((shard, encode_shard(recipe.make_shard(*shard))) for shard in shards)
        return
    calls = {recipe.make_call(*shard): shard for shard in shards}
    with contextlib.closing(call_on_cluster(list(calls), scheduler)) as results:
        yield from ((calls[call], content) for call, content in results)
