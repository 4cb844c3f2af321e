"""All that determines a dataset's patches, and the split of its scenes."""

import functools
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from isp import Sensor
from isp.model.encoding import hash_value
from isp.studies.cluster.call import Call

from .options import DEFAULT_MODELLED, DEFAULT_SIDE, DEFAULT_VALIDATION
from .photographs import find_infrared_partner, list_photographs
from .ranges import Ranges
from .shards import Shard, Source, make_shard

Split = Literal["training", "validation"]
SPLITS: tuple[Split, ...] = ("training", "validation")


@dataclass(frozen=True)
class Recipe:
    """Patches of side × side pixels, from modelled scenes and from the photographs in `folders`.

    modelled: The modelled scenes' share of the patches. The folders share the rest equally.
    validation: The fraction of each folder's photographs that only validation uses.
    """

    sensor: Sensor
    ranges: Ranges
    seed: int
    side: int = DEFAULT_SIDE
    folders: tuple[tuple[Path, ...], ...] = ()
    modelled: float = DEFAULT_MODELLED
    validation: float = DEFAULT_VALIDATION

    def make_shard(self, split: Split, number: int, count: int) -> Shard:
        """The first `count` patches of one shard."""
        sources, seed = self._list_sources(split), self._get_seed(split, number)
        return make_shard(self.sensor, self.ranges, sources, self.side, count, seed)

    def make_call(self, split: Split, number: int, count: int) -> Call:
        """The job that gives the bytes of the same shard's file on a cluster."""
        sources = [
            ([path.as_posix() for path in source.photographs], source.share)
            for source in self._list_sources(split)
        ]
        seed, files = self._get_seed(split, number), self.files[split]
        arguments = (self.sensor, self.ranges, sources, self.side, count, seed)
        return Call(f"{__name__}:{_encode_shard_from_copies.__name__}", arguments, files)

    @functools.cached_property
    def files(self) -> dict[Split, tuple[Path, ...]]:
        """Each split's photographs, and their infrared partners."""
        files = {}
        for split in SPLITS:
            paths = [path for source in self._list_sources(split) for path in source.photographs]
            partners = filter(None, map(find_infrared_partner, paths))
            files[split] = tuple(dict.fromkeys([*paths, *partners]))
        return files

    def describe(self) -> dict[str, Any]:
        """The settings as they read back from JSON, except for the photographs."""
        sensor = self.sensor
        settings = {
            "sensor": {"name": sensor.name, "sha256": hash_sensor(sensor)},
            "cfa": sensor.cfa,
            "bands": sensor.bands,
            **asdict(self.ranges),
            "seed": self.seed,
            "size": self.side,
            "modelled": self.modelled if self.folders else 1.0,
            "validation": self.validation,
        }
        return json.loads(json.dumps(settings))

    def _get_seed(self, split: Split, number: int) -> list[int]:
        """No seed of validation is one of any training, so no modelled scene is in both."""
        return [self.seed, number] if split == "training" else [self.seed, number, 1]

    def _list_sources(self, split: Split) -> list[Source]:
        parts = [parts[split] for parts in self._split_folders]
        if not (parts := [part for part in parts if part]):
            return [Source((), 1.0)]
        share = (1 - self.modelled) / len(parts)
        return [Source((), self.modelled), *(Source(part, share) for part in parts)]

    @functools.cached_property
    def _split_folders(self) -> list[dict[Split, tuple[Path, ...]]]:
        return [self._split_folder(paths) for paths in self.folders]

    def _split_folder(self, paths: Sequence[Path]) -> dict[Split, tuple[Path, ...]]:
        """Hold out photographs by a hash of their names, so that adding one moves few others."""
        count = max(round(self.validation * len(paths)), int(self.validation > 0))
        ranked = sorted(paths, key=lambda path: hash_value([self.seed, path.name]))
        held = set(ranked[: min(count, len(paths) - 1)])
        return {
            "training": tuple(path for path in paths if path not in held),
            "validation": tuple(path for path in paths if path in held),
        }


def make_recipe(
    sensor: Sensor,
    ranges: Ranges,
    seed: int,
    photographs: Sequence[Path] | None,
    **options: float | None,
) -> Recipe:
    """The recipe for a command's options. None stands for a default."""
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    folders = tuple(tuple(list_photographs(folder)) for folder in photographs or ())
    return Recipe(replace(sensor, weights=None), ranges, seed, folders=folders, **given)


def hash_sensor(sensor: Sensor) -> str:
    """A hash of the parts of a profile that patches depend on."""
    parts = sensor.name, sensor.cfa, sensor.raw, sensor.noise, sensor.mixing.round(6), sensor.psf
    return hash_value(parts)


def encode_shard(shard: Shard) -> bytes:
    """The bytes of a shard's .npz file. Noise does not compress, so it is not compressed."""
    arrays: dict[str, Any] = dict(shard)
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _encode_shard_from_copies(
    copies: Mapping[str, Path],
    sensor: Sensor,
    ranges: Ranges,
    sources: list[tuple[list[str], float]],
    side: int,
    count: int,
    seed: list[int],
) -> bytes:
    copied = [Source(tuple(copies[path] for path in paths), share) for paths, share in sources]
    return encode_shard(make_shard(sensor, ranges, copied, side, count, seed))
