"""Sparse matrices on a picture's pixels."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


def gradient(shape: tuple[int, ...]) -> sparse.csr_array:
    """The differences to the left, then those upwards; zero where there is no neighbour."""
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    left = np.pad(index[:, :-1], [(0, 0), (1, 0)], "edge")
    up = np.pad(index[:-1], [(1, 0), (0, 0)], "edge")
    pixels = sparse.eye_array(index.size, format="csr")
    return sparse.vstack([pixels - pixels[other.ravel()] for other in (left, up)], "csr")


def solve(matrix: sparse.sparray, wanted: np.ndarray, start: np.ndarray, rtol: float) -> np.ndarray:
    matrix = matrix.tocsr()
    scaling = sparse.diags_array(1 / matrix.diagonal())
    return linalg.cg(matrix, wanted, start, rtol=rtol, M=scaling)[0]
