"""Real FFTs over the last two axes, on as many threads as the kernels use."""

import numba
import numpy as np
import scipy

from .bands import mixed


def spectrum(planes: np.ndarray) -> np.ndarray:
    """The half spectrum: the columns of non-negative frequency."""
    return scipy.fft.rfft2(planes, workers=numba.get_num_threads())


def planes_of(half_spectrum: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `spectrum`; its argument is used up."""
    workers = numba.get_num_threads()
    columns = scipy.fft.ifft(half_spectrum, axis=-2, overwrite_x=True, workers=workers)
    return scipy.fft.irfft(columns, shape[-1], workers=workers)


def cosine_transform(blocks: np.ndarray) -> np.ndarray:
    return scipy.fft.dctn(blocks, axes=(-2, -1), norm="ortho", workers=numba.get_num_threads())


def transfer(kernels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The OTF of centred convolution kernels, at rows × columns (cycles per pixel)."""
    down, across = transfer_factors(kernels, rows, columns)
    # A real matrix product, and not by BLAS, whose threads would spin against the next kernels.
    terms = np.concatenate([across, 1j * across], 1).view(np.float32)
    product = mixed(np.hstack([down.real, down.imag]), terms.swapaxes(0, 1))
    return product.view(np.complex64).swapaxes(0, 1)


def transfer_factors(
    kernels: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """down[row, y] and across[kernel, y, column], whose product summed over y is the OTF."""

    def waves(frequencies: np.ndarray, side: int) -> np.ndarray:
        phases = np.outer(frequencies, np.arange(side) - side // 2)
        return np.exp(-2j * np.pi * phases).astype(np.complex64)

    height, width = kernels.shape[-2:]
    along = waves(columns, width)
    across = np.einsum("nyx,cx->nyc", kernels.astype(np.complex64), along, order="C")
    return waves(rows, height), across


def gradient_power(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The squared gain of the finite-difference gradient at the frequencies rows × columns."""
    down, across = ((2 - 2 * np.cos(2 * np.pi * f)).astype(np.float32) for f in (rows, columns))
    return down[:, None] + across


def fast_length(least: int, multiple: int = 1) -> int:
    """A length of at least `least` that is a multiple of `multiple` and quick to transform."""
    return multiple * scipy.fft.next_fast_len(-(-least // multiple), real=True)
