"""Numba's internals stay in a few files, and the plain kernels give the same answers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import lane_cases
import numpy as np
import pytest
from test_architecture import ROOT, installed_name, names_imported

INTERNAL = re.compile(
    r"llvmlite|numba\.(?!(prange|njit|extending\.(overload|register_jitable))$)|.*\._llvm"
)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "results.npz"
    # A cache of its own, which later runs of the tests find again.
    cache = Path(lane_cases.__file__).parent / "__pycache__" / "plain"
    environment = {**os.environ, "ISP_PLAIN_KERNELS": "1", "NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([sys.executable, lane_cases.__file__, path], env=environment, check=True)
    with np.load(path) as saved:
        assert saved["plain"]
        return dict(saved)


def expected_operations():
    x = lane_cases.operands().astype(float)
    (a, b, c), odd, bits = x[:3], x[7], 2 ** np.arange(8)
    total = (2 + a) * b - 0.5
    rows = np.vstack([x[:7], total])
    forwards = np.linalg.solve(np.eye(8) - np.diag(b[1:], -1), a + np.eye(8)[0] * b * c[7])
    backwards = np.linalg.solve(np.eye(8) - np.diag(b[:7], 1), a + np.eye(8)[7] * b * c[0])
    with np.errstate(divide="ignore"):
        results = [
            x.ravel()[3:11], a + b, a - b, a * b, a / b, 2 + a, 1 - a, 0.3 * a, 1 / odd, a / 3,
            total, x[1, 2], a.sum(), rows.sum(1), a > odd, a < 0, forwards, backwards,
            bits @ (a < odd), bits @ (b < 0), 0, 29, *rows.T,
        ]  # fmt: skip
    return np.array(np.broadcast_arrays(*results))


def test_every_vector_operation_matches_numpy():
    np.testing.assert_allclose(lane_cases.operations(), expected_operations(), 1e-6, 1e-6)


def test_every_plain_operation_matches_numpy(plain):
    np.testing.assert_allclose(plain["operations"], expected_operations(), 1e-6, 1e-6)


def test_plain_kernels_give_what_the_vector_ones_do(plain):
    for name, fast in lane_cases.kernels().items():
        assert np.any(fast), name
        np.testing.assert_allclose(plain[name], fast, 1e-4, 1e-5, equal_nan=False, err_msg=name)


def test_the_plain_kernels_take_over_when_an_internal_is_gone(monkeypatch):
    monkeypatch.delenv("ISP_PLAIN_KERNELS", raising=False)
    script = (
        "import numba.extending; del numba.extending.models\n"
        "from isp.plugins.numerics.simd import vectors\n"
        "print(vectors.PLAIN_KERNELS, vectors.load.__module__)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["True", "isp.plugins.numerics.simd._plain"]
    assert "IspWarning" in done.stderr and "ISP_PLAIN_KERNELS=1" in done.stderr


def test_only_files_with_a_fallback_import_numbas_internals():
    users = {}
    for folder in ("isp", "plugins", "calibration", "apps"):
        for path in (ROOT / folder).rglob("*.py"):
            text = path.read_text("utf-8")
            names = names_imported(text, installed_name(path).rpartition(".")[0])
            names += re.findall(r"\bnumba\.(?:core|cpython|np|parfors|_\w+)\b", text)
            if internal := set(filter(INTERNAL.match, names)):
                users[path.name] = internal
    assert users.pop("vectors.py") == {"isp.plugins.numerics.simd._llvm"}
    assert users.pop("wide_vectors.py") == {"isp.plugins.numerics.simd._llvm_wide"}
    vector_files = {"_llvm.py", "_llvm_wide.py"}
    assert set(users) == {*vector_files, "_loading.py", "_kernel_cache.py", "_parallel_loops.py"}
