"""The stage `read_raw_frames`: a burst or a clip of raw frames, read one frame at a time."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from isp import Count, IspError, Mosaic, Positive, RawFrames, Sensor, Source, stage, warn
from isp.files.dng.reader import read_dng_sequence_info
from isp.files.frame_folders import list_frame_files, open_frame_files
from isp.files.images.cut_tiff import is_cut_tiff
from isp.files.images.reader import PICTURE_SUFFIXES, open_stack
from isp.files.paths import is_pipe, warn_of_cut_stack
from isp.files.raw.bit_alignment import Crop
from isp.files.raw.capture_buffers import decode_array
from isp.files.raw.headerless import open_dump_frames, read_piped_frames
from isp.files.unsupported_formats import refuse_unsupported_format
from isp.model.value_types import is_value

from .black_level import RawLevels, find_levels, normalise_counts
from .camera_metadata import CAMERA_SUFFIXES
from .green_imbalance import correct_green_imbalance
from .read_raw import (
    CropSetting,
    Turn,
    crop_and_orient,
    decompand,
    read_stored_frame,
    require_sensor,
)
from .tile_guess import check_tile

# Frames between checks of the CFA tile. One check is not enough: the first frame may be too dark.
_TILE_CHECK_INTERVAL = 64


class _StoredFrame(NamedTuple):
    """A normalised frame that is not yet cropped or turned."""

    mosaic: Mosaic
    orientation: int  # the EXIF code to apply
    label: str


_Frame = _StoredFrame | np.ndarray  # an array is H×W right-justified codes


@stage
def read_raw_frames(
    source: Source,
    sensor: Sensor | None = None,
    *,
    crop: CropSetting | None = None,
    turn: Turn | None = None,
    balance_greens: bool = False,
    exposures: tuple[Positive, ...] = (),
    frame_rate: Positive | None = None,
    saturation_interval: Count = 1,
    whole_brackets: bool = True,
) -> RawFrames:
    """Read a burst or a clip: one dump, an array, a multi-page TIFF, a folder, or a pipe.

    Each frame is read as by `read_raw`, and only when it is needed. A folder's files are taken in
    numerical order, and all are turned as the first one is. `-` is standard input. If a file or a
    folder was cut short, its whole frames are read and a warning is given.

    crop [pixels]: The part to keep, as x, y, width and height on the stored frame, before any turn.
    turn: How to turn the frames, as in `read_raw`.
    balance_greens: Whether to scale the two greens to their common mean, as in `read_raw`.
    exposures [s]: Each frame's exposure time, in place of what the files state. A shorter list is
        repeated, as for a repeating exposure bracket.
    frame_rate [1/s]: Frames per second, for video files. By default it is CinemaDNG's tag, or 30.
    saturation_interval [count]: For dumps and arrays, the sensor's saturation level is detected
        once in this many frames, and reused for the frames between, which saves time.
    whole_brackets: Whether to refuse frames that end within a repeat of `exposures`. A clip may.
    """
    label = source.label
    count, frames, stated_rate = _open_frames(source, sensor, crop, turn)
    if (
        count
        and exposures
        and count % len(exposures)
        and (whole_brackets or count < len(exposures))
    ):
        raise IspError(
            f"{label} holds {count} frames, but `exposures` lists {len(exposures)} times. Give one "
            "for each frame, or those of a bracket that repeats."
        )
    levels: dict[int, RawLevels] = {}  # the latest levels, under the index of their frame
    first_format: list[tuple[str, str]] = []

    def normalise_codes(index: int, codes: np.ndarray) -> Mosaic:
        counts, profile = decompand(codes, require_sensor(sensor, label))
        # Levels come from the first frame of each interval, whatever order frames are read in.
        reference_index = index - index % saturation_interval
        if (known := levels.get(reference_index)) is None:
            reference = counts
            if callable(frames) and reference_index != index:
                reference = decompand(frames(reference_index), profile)[0]
            known = find_levels(reference, profile, label)
            levels.clear()
            levels[reference_index] = known
        return normalise_counts(counts, known)

    def read(index: int, frame: _Frame) -> Mosaic:
        frame_label = f"{label}, frame {index}"
        if isinstance(frame, _StoredFrame):
            mosaic, orientation = frame.mosaic, frame.orientation
            if frame.label != label:  # a file of its own
                frame_label = frame.label
        else:
            mosaic, orientation = normalise_codes(index, frame), 1
        if balance_greens:
            mosaic = correct_green_imbalance(mosaic, crop)
        if index % _TILE_CHECK_INTERVAL == 0:
            check_tile(mosaic, label, crop)
        mosaic = crop_and_orient(mosaic, crop, turn, orientation)
        _check_same_format(mosaic, frame_label, first_format)
        if exposures:
            mosaic = replace(mosaic, exposure_time=exposures[index % len(exposures)])
        return mosaic

    rate = frame_rate or stated_rate
    if callable(frames):
        return RawFrames(count, lambda index: read(index, frames(index)), frame_rate=rate)
    return RawFrames.arriving((read(*each) for each in enumerate(frames)), frame_rate=rate)


def _check_same_format(mosaic: Mosaic, label: str, first_format: list[tuple[str, str]]) -> None:
    """Raise if the size or tile differs from the first frame's, which `first_format` remembers."""
    height, width = mosaic.values.shape
    description = f"{width}×{height} with the tile [{', '.join(mosaic.cfa)}]"
    if not first_format:
        first_format.append((description, label))
    first_description, first_label = first_format[0]
    if description != first_description:
        raise IspError(
            f"{label} is {description}, but {first_label} is {first_description}. Give frames of "
            "one camera, in one mode."
        )


def _open_frames(
    source: Source, sensor: Sensor | None, crop: Crop | None, turn: Turn | None
) -> tuple[int, Callable[[int], Any] | Iterator[_Frame], float | None]:
    """The number of frames, a function from index to frame, and the frame rate if one is stated.

    For a source that can be read only once, the number is 0 and the frames are an iterator.
    """
    content, label = source.content, source.label
    orientations: list[int] = []  # each that a frame has stated, with the first frame's first

    def read_stored(file: Source, index: int | None = None) -> _StoredFrame:
        mosaic, orientation = read_stored_frame(file, sensor, index, crop)
        # A camera that points up or down states any orientation, while its sensor hardly moves.
        if orientation not in orientations:
            orientations.append(orientation)
            if len(orientations) == 2 and turn is None:
                warn(
                    f"{file.label}: its Orientation differs from the first frame's. All frames are "
                    "turned as the first is. To choose another way up, set read.turn."
                )
        return _StoredFrame(mosaic, orientations[0], file.label)

    name = label if isinstance(content, Path) else source.name

    def to_frame(item: Any) -> _Frame:
        if isinstance(item, str | Path):
            return read_stored(Source(Path(item)))
        if isinstance(item, bytes | bytearray | memoryview):
            item = np.frombuffer(item, np.uint8)
        if isinstance(item, np.ndarray) and item.dtype.kind == "u" and item.ndim == 2 and item.size:
            return decode_array(item, require_sensor(sensor, label).raw, label, None, crop)
        return read_stored(Source(item if is_value(item) else np.asarray(item), name))

    if isinstance(content, Path) and is_pipe(content):
        return 0, _read_pipe(content, require_sensor(sensor, label), crop), None
    if isinstance(content, Path) and content.is_dir():
        if not (files := list_frame_files(content, are_raw=True)):
            raise IspError(f"{content}: this folder holds no frames. Check the path.")
        return *open_frame_files(files, to_frame), read_dng_sequence_info(files[0])[1]
    if isinstance(content, Path) and content.suffix.lower() not in PICTURE_SUFFIXES:
        is_dump = content.suffix.lower() not in CAMERA_SUFFIXES
        if is_dump and sensor is not None and sensor.raw.width is not None:
            refuse_unsupported_format(content, sensor.raw.offset)
            return *open_dump_frames(content, sensor.raw, crop), None
        count, rate = read_dng_sequence_info(content)
        if content.suffix.lower() == ".dng" and is_cut_tiff(content):
            try:
                read_stored_frame(source, sensor, count - 1, crop)
            except IspError:
                if not (count := count - 1):
                    raise
            warn_of_cut_stack(content, count)
        return count, lambda index: read_stored(source, index or None), rate
    if isinstance(content, Path | np.ndarray):
        if stack := open_stack(content):
            return stack.length, lambda index: to_frame(stack.read_page(index).pixels), None
    elif isinstance(content, RawFrames) and content.count:
        return content.count, lambda index: to_frame(content[index]), content.frame_rate
    elif isinstance(content, Iterable):
        return 0, map(to_frame, content), getattr(content, "frame_rate", None)
    return 1, lambda _: read_stored(source), None


def _read_pipe(path: Path, sensor: Sensor, crop: Crop | None) -> Iterator[np.ndarray]:
    is_standard = str(path) == "-"
    if is_standard and sys.stdin.isatty():
        raise IspError("`-` is standard input, and nothing is piped into it. Give a file.")
    with nullcontext(sys.stdin.buffer) if is_standard else path.open("rb") as pipe:
        yield from read_piped_frames(
            pipe, sensor.raw, "standard input" if is_standard else path, crop
        )
