"""A training's patches: made as it goes, or read from a dataset."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from isp import IspError, Sensor, warn
from isp.model.encoding import hash_value
from isp.plugins.learned.correction import Alignment
from isp.plugins.learned.unet import PIXEL_MULTIPLE

from ..dataset.manifest import Manifest, read_manifest, read_shard
from ..dataset.ranges import Ranges
from ..dataset.recipe import Recipe, hash_sensor
from ..dataset.shards import PATCHES_PER_SCENE, PATCHES_PER_SHARD, Shard
from .examples import MIN_SIDE


@dataclass(frozen=True)
class MadePatches:
    """The shards that `isp dataset` would write for this recipe, without end."""

    recipe: Recipe

    def describe(self) -> dict[str, Any]:
        """The settings for the weights' record, which name no path."""
        folders = [paths[0].parent.resolve().name for paths in self.recipe.folders]
        return self.recipe.describe() | {"photographs": folders}

    def get_training_shard(self, number: int) -> Shard:
        return self.recipe.make_shard("training", number, PATCHES_PER_SHARD)

    def iterate_validation_shards(self, first: int = 0) -> Iterator[Shard]:
        """Endless shards of scenes that training does not see, with one patch of each view."""
        return (self.recipe.make_shard("validation", n, 1) for n in itertools.count(first))


@dataclass(frozen=True)
class StoredPatches(MadePatches):
    """A dataset's shards, over and over. If validation runs out, it gets modelled scenes."""

    folder: Path
    manifest: Manifest

    def describe(self) -> dict[str, Any]:
        settings = self.manifest.settings.model_dump(mode="json")
        data = {"name": self.folder.resolve().name, "sha256": hash_value(settings)}
        return self.recipe.describe() | {"modelled": settings["modelled"], "data": data}

    def get_training_shard(self, number: int) -> Shard:
        entries = [entry for entry in self.manifest.shards if entry.split == "training"]
        return read_shard(self.folder, entries[number % len(entries)])

    def iterate_validation_shards(self, first: int = 0) -> Iterator[Shard]:
        entries = [entry for entry in self.manifest.shards if entry.split == "validation"]
        for entry in entries[first:]:
            shard = read_shard(self.folder, entry)
            yield {name: array[::PATCHES_PER_SCENE].copy() for name, array in shard.items()}
        yield from super().iterate_validation_shards(max(first, len(entries)))


def open_dataset(folder: Path, sensor: Sensor) -> StoredPatches:
    """The patches of a dataset. Raises unless they can train a network for this sensor."""
    manifest = read_manifest(folder)
    settings, made = manifest.settings, sum(entry.patches for entry in manifest.shards)
    if (settings.cfa, settings.bands) != (sensor.cfa, sensor.bands):
        raise IspError(
            f"{folder}: its patches have the tile {'/'.join(settings.cfa)} and the bands "
            f"{''.join(settings.bands)}, but the sensor '{sensor.name}' has {'/'.join(sensor.cfa)} "
            f"and {''.join(sensor.bands)}. Run `isp dataset` for this profile."
        )
    if settings.size < MIN_SIDE:
        raise IspError(
            f"{folder}: patches of {settings.size} pixels are too small to train on. Run "
            f"`isp dataset` with --size {MIN_SIDE} or more."
        )
    if made < manifest.count:
        message = f"{folder}: has {made} of its {manifest.count} patches. `isp dataset` resumes it."
        if not any(entry.split == "training" for entry in manifest.shards):
            raise IspError(message)
        warn(message)
    if not settings.any_sensor and settings.sensor.get("sha256") != hash_sensor(sensor):
        warn(
            f"{folder}: it was made with another profile, or before this one was edited. The "
            "network learns that one's lens and noise."
        )
    ranges = Ranges(
        settings.light,
        settings.flash,
        settings.gain,
        settings.defocus,
        settings.any_sensor,
        settings.smooth_chroma,
    )
    recipe = Recipe(
        replace(sensor, weights=None),
        ranges,
        settings.seed,
        settings.size,
        validation=settings.validation,
    )
    return StoredPatches(recipe, folder, manifest)


def align_shard(shard: Shard, alignment: Alignment) -> Shard:
    """Transpose and crop the patches, so that their tile becomes the trained one."""
    raw, truth, psf = shard["raw"], shard["truth"], shard["psf"]
    if alignment.is_transposed:
        raw, truth, psf = raw.swapaxes(1, 2), truth.swapaxes(1, 2), psf.swapaxes(2, 3)
    top, left = alignment.origin
    side = (raw.shape[1] - max(top, left)) // PIXEL_MULTIPLE * PIXEL_MULTIPLE
    window = slice(None), slice(top, top + side), slice(left, left + side)
    return {**shard, "raw": raw[window].copy(), "truth": truth[window].copy(), "psf": psf.copy()}
