"""Read and encode a profile's tables: spectral responses, PSFs, lens shading and weights."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...model.optics import FILTERS
from ...model.psf import PsfTable
from ...model.quantum_efficiency import percent_to_fraction
from ...model.sensor import Sensor
from ...model.spectra import Spectra
from ...support import limits
from ...support.errors import IspError, suggest_name
from ..numpy_files import read_npz
from ..paths import get_file_size
from ..spectra.curves import average_greens, read_spectra
from .schema import parse_filter_name


def read_responses(path: Path, sensor: Sensor) -> Spectra:
    """Each filter's response as fractions, in the order of `sensor.filters`, from a CSV file."""
    spectra = average_greens(read_spectra(path))
    letters = [parse_filter_name(name) for name in spectra.names]
    if unclear := [letter for letter in sensor.filters if letters.count(letter) != 1]:
        raise IspError(
            f"{path}: expected one column for the filter {unclear[0]}; the columns are "
            f"{', '.join(spectra.names)}. Name them {', '.join(sensor.filters)} in a header row."
        )
    if "I" in sensor.bands and spectra.wavelengths[-1] < 850:
        raise IspError(
            f"{path}: the curves end at {spectra.wavelengths[-1]:g} nm, but this sensor sees "
            "infrared. Extend them to where its response ends."
        )
    values = spectra.values[:, [letters.index(letter) for letter in sensor.filters]]
    if values.max(0).min() <= 0:
        raise IspError(f"{path}: a filter has no response at any wavelength. Check its column.")
    return Spectra(spectra.wavelengths, sensor.filters, percent_to_fraction(values))


def read_filter_curve(path: Path) -> Spectra:
    """The transmission curve of `optics.filter`, when that does not name a modelled filter."""
    if not path.exists():
        raise IspError(f"no filter is called '{path.name}'. {suggest_name(path.name, FILTERS)}")
    return read_spectra(path)


def read_psf_table(path: Path, bands: int) -> PsfTable:
    """Read kernels[(focus,) depth, row, column, band, y, x] and their distances from an npz.

    Each kernel is normalised to sum to exactly 1, and the distances are sorted.
    """
    arrays = read_npz(path)
    kernels = arrays.get("kernels", np.empty(0)).astype(np.float32)
    if kernels.ndim not in (6, 7) or kernels.shape[-3] != bands:
        raise IspError(
            f"{path}: expected kernels[depth, row, column, band, y, x] with {bands} bands; found "
            f"shape {kernels.shape}. Save an array of that form under the name 'kernels'."
        )
    kernels = kernels.reshape(-1, *kernels.shape[-6:])
    height, width = kernels.shape[-2:]
    if not height % 2 or not width % 2 or max(height, width) > limits.KERNEL_SIDE:
        raise IspError(
            f"{path}: kernels of {height}×{width} cannot be used. Pad or crop them to odd sides "
            f"of at most {limits.KERNEL_SIDE}, so that they have a centre."
        )
    sums = kernels.sum((-2, -1), keepdims=True)
    if np.abs(sums - 1).max() > 0.02:
        raise IspError(
            f"{path}: kernels sum to between {sums.min():.3g} and {sums.max():.3g}. "
            "Divide each by its sum."
        )
    focuses = _read_distances(arrays, "focuses", kernels.shape[0], path)
    depths = _read_distances(arrays, "depths", kernels.shape[1], path)
    ordered = (kernels / sums)[np.argsort(focuses)][:, np.argsort(depths)]
    return PsfTable(ordered, np.sort(depths), np.sort(focuses))


def _read_distances(arrays: dict[str, np.ndarray], name: str, count: int, path: Path) -> np.ndarray:
    distances = arrays.get(name, np.ones(1)).astype(float).ravel()
    if len(distances) != count or len(set(distances)) != count or distances.min() <= 0:
        raise IspError(f"{path}: '{name}' must hold {count} different positive values, in metres.")
    return distances


def read_shading_table(path: Path, sensor: Sensor) -> np.ndarray:
    """Read gains[row, column, filter] from an npz. A single plane serves all filters."""
    gains = read_npz(path).get("gains", np.empty(0))
    if gains.ndim != 3 or gains.shape[2] not in (1, len(sensor.filters)) or gains.min() <= 0:
        raise IspError(
            f"{path}: expected positive gains[row, column, filter] with 1 or "
            f"{len(sensor.filters)} filters; found shape {gains.shape}. Save an array of that form "
            "under the name 'gains'."
        )
    return np.broadcast_to(gains.astype(np.float32), (*gains.shape[:2], len(sensor.filters)))


def read_weights_bytes(path: Path) -> np.ndarray:
    """The bytes of a file of network weights, as uint8. The stage that uses them decodes them."""
    if get_file_size(path) <= limits.WEIGHTS_BYTES:
        content = path.read_bytes()
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "header.npy" in archive.namelist():
                return np.frombuffer(content, np.uint8)
    raise IspError(
        f"{path}: not a whole file of network weights. Give a file that `isp train` wrote."
    )


def encode_npz(**arrays: Any) -> bytes:
    """The bytes of a compressed .npz file that holds these arrays."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def encode_psf_table(table: PsfTable, **more: np.ndarray) -> bytes:
    """The npz that `read_psf_table` reads, with any `more` arrays. A single focus gets no axis."""
    if len(table.focuses) == 1:
        return encode_npz(kernels=table.kernels[0], depths=table.depths, **more)
    return encode_npz(kernels=table.kernels, depths=table.depths, focuses=table.focuses, **more)


def encode_spectra_csv(spectra: Spectra, note: str = "") -> bytes:
    """A CSV with the wavelength in nm and a column for each curve, under an optional comment."""
    rows = np.column_stack([spectra.wavelengths, spectra.values])
    lines = [",".join(("nm", *spectra.names)), *(",".join(f"{v:.6g}" for v in row) for row in rows)]
    return "\n".join([f"# {note}"] * bool(note) + lines + [""]).encode()
