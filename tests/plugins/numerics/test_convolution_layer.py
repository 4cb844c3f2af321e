"""A network's convolution layer, against SciPy in float64."""

import itertools
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy

from isp.plugins.numerics.filters import convolution_layer
from isp.plugins.numerics.filters.convolution_layer import apply_layer, pack_layer

# Fewer channels than a vector, whole vectors, and a last vector that overlaps.
CHANNELS = [(1, 1), (3, 17), (24, 40), (28, 16), (48, 5), (33, 32), (128, 128)]
# Less than a tile, whole tiles, a patch that ends on the last pixel, and several blocks.
SHAPES = [(1, 1), (1, 14), (7, 2), (8, 12), (9, 9), (18, 23)]


def draw(*shapes):
    random = np.random.default_rng(0)
    return [random.standard_normal(shape, np.float32) for shape in shapes]


def correlate(features, weights):
    margin = weights.shape[2] // 2
    padded = np.pad(features.astype(float), ((margin, margin), (margin, margin), (0, 0)))
    filters = weights.astype(float).transpose(0, 2, 3, 1)
    return np.dstack([scipy.signal.correlate(padded, each, "valid") for each in filters])


def assert_close(found, expected):
    assert found.dtype == np.float32 and found.flags.c_contiguous and found.shape == expected.shape
    np.testing.assert_allclose(found, expected, 0, 3e-5 * np.abs(expected).max())


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(("inputs", "outputs"), CHANNELS)
def test_a_layer_is_a_cross_correlation_with_zero_padding(size, inputs, outputs):
    for shape in SHAPES:
        weights, features = draw((outputs, inputs, size, size), (*shape, inputs))
        assert_close(apply_layer(pack_layer(weights), features), correlate(features, weights))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("outputs", [3, 20])
def test_the_order_is_bias_rectifier_gate_and_addend(size, outputs):
    weights, bias, features, (gate, add) = draw(
        (outputs, 18, size, size), outputs, (10, 7, 18), (2, 10, 7, outputs)
    )
    layer, linear = pack_layer(weights, bias), correlate(features, weights) + bias
    for rectify, g, a in itertools.product((False, True), (None, gate), (None, add)):
        expected = np.maximum(linear, 0) if rectify else linear
        expected = expected * (1 if g is None else g) + (0 if a is None else a)
        assert_close(apply_layer(layer, features, rectify=rectify, gate=g, add=a), expected)


def test_nothing_beyond_the_features_enters_the_result():
    weights, features = draw((16, 20, 3, 3), (9, 9, 20))
    surrounded = np.full((13, 9, 20), np.nan, np.float32)
    surrounded[2:-2] = features
    assert_close(apply_layer(pack_layer(weights), surrounded[2:-2]), correlate(features, weights))


def test_one_compilation_serves_views_and_other_types():
    weights, features, add = draw((16, 16, 3, 3), (16, 9, 11), (9, 22, 16))
    features, add = features.astype(float).transpose(1, 2, 0), add[:, ::2]
    found = apply_layer(pack_layer(weights), features, rectify=0, add=add)
    assert_close(found, correlate(features, weights) + add)
    apply_layer(pack_layer(weights[..., :1, :1]), found, gate=found)
    assert len(convolution_layer._convolve.signatures) == 1


def test_threads_that_share_a_layer_get_the_same_bits():
    weights, features = draw((32, 32, 3, 3), (70, 70, 32))
    layer = pack_layer(weights)
    expected = apply_layer(layer, features)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(apply_layer, [layer] * 12, [features] * 12):
            np.testing.assert_array_equal(found, expected)


def test_arrays_of_the_wrong_shape_are_named():
    weights, features = draw((4, 3, 3, 3), (5, 6, 3))
    for wrong in (weights[0], weights[..., :2, :2], weights[:0]):
        with pytest.raises(ValueError, match="k = 1 or 3"):
            pack_layer(wrong)
    with pytest.raises(ValueError, match=r"`bias` of shape \(4,\)"):
        pack_layer(weights, np.zeros(3))
    with pytest.raises(ValueError, match=r"`features` of shape \(5, 6, 3\)"):
        apply_layer(pack_layer(weights), features[..., :2])
    for name in ("gate", "add"):
        with pytest.raises(ValueError, match=rf"`{name}` of shape \(5, 6, 4\)"):
            apply_layer(pack_layer(weights), features, **{name: features})


@pytest.mark.parametrize("name", ["plain", "narrow"])
def test_the_plain_kernels_and_those_without_avx_512_agree_with_scipy(name):
    if name == "narrow" and platform.machine().lower() not in ("x86_64", "amd64"):
        pytest.skip("this machine's own kernels have no AVX-512")
    setting = {"ISP_PLAIN_KERNELS": "1"} if name == "plain" else {"NUMBA_CPU_NAME": "generic"}
    # A cache of its own, which later runs of the tests find again.
    cache = Path(__file__).parent / "__pycache__" / name
    environment = {**os.environ, **setting, "NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


if __name__ == "__main__":
    for size in (1, 3):
        test_a_layer_is_a_cross_correlation_with_zero_padding(size, 3, 17)
        test_the_order_is_bias_rectifier_gate_and_addend(size, 3)
        test_the_order_is_bias_rectifier_gate_and_addend(size, 20)
