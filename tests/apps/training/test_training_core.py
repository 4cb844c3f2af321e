"""The network in PyTorch, its optimiser, and the training loop."""

import itertools

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="training needs the extra `train`")

import isp  # noqa: E402
from isp.apps.dataset.ranges import Ranges  # noqa: E402
from isp.apps.dataset.recipe import Recipe  # noqa: E402
from isp.apps.dataset.shards import read_captures  # noqa: E402
from isp.apps.training import fit  # noqa: E402
from isp.apps.training.budget import Budget  # noqa: E402
from isp.apps.training.examples import draw_batches  # noqa: E402
from isp.apps.training.optimiser import orthogonalise  # noqa: E402
from isp.apps.training.patches import align_shard  # noqa: E402
from isp.apps.training.torch_layers import (  # noqa: E402
    TorchLayers,
    compute_loss,
    draw_initial_weights,
)
from isp.apps.training.winograd_convolution import convolve_3x3  # noqa: E402
from isp.plugins.learned.correction import find_alignment  # noqa: E402
from isp.plugins.learned.network_inputs import CONTEXT_CHANNELS, DETAIL_CHANNELS  # noqa: E402
from isp.plugins.learned.unet import NumbaLayers, run_unet  # noqa: E402


@pytest.fixture(scope="module")
def captures():
    sensor = isp.load_sensor("rgbir-4x4")
    shard = Recipe(sensor, Ranges(), seed=0, side=64).make_shard("training", 0, 6)
    return list(read_captures(shard, sensor.cfa))


def make_layers():
    return TorchLayers(draw_initial_weights(np.random.default_rng(0)))


def test_the_torch_and_numba_networks_agree():
    rng = np.random.default_rng(0)
    weights = {
        name: (array + rng.normal(0, 0.02, array.shape)).astype(np.float32)
        for name, array in draw_initial_weights(rng).items()
    }
    inputs = [rng.standard_normal((16, 32, n), "f4") for n in (DETAIL_CHANNELS, CONTEXT_CHANNELS)]
    tensors = (torch.from_numpy(array).permute(2, 0, 1)[None] for array in inputs)
    wanted = run_unet(TorchLayers(weights), *tensors)[0].permute(1, 2, 0).detach().numpy()
    assert wanted.std() > 0.1
    assert run_unet(NumbaLayers(weights), *inputs) == pytest.approx(wanted, abs=1e-4)


def test_the_winograd_convolution_and_its_gradients_equal_pytorch_s():
    rng = np.random.default_rng(0)
    features, weights, gradient = (
        torch.tensor(rng.standard_normal(shape, "f4"), requires_grad=True)
        for shape in ((2, 32, 8, 12), (16, 32, 3, 3), (2, 16, 8, 12))
    )
    found, wanted = (
        (out, *torch.autograd.grad(out, (features, weights), gradient))
        for out in (convolve_3x3(features, weights), torch.conv2d(features, weights, padding=1))
    )
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-3)  # the values' deviation is 14


def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values():
    matrices = (
        np.random.default_rng(0).standard_normal((2, 16, 48)) * np.geomspace(1, 20, 16)[:, None]
    )
    results = orthogonalise(torch.tensor(matrices, dtype=torch.float32)).float().numpy()
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    for core in left.swapaxes(1, 2) @ results @ right.swapaxes(1, 2):
        values = np.diag(core)
        assert values.min() > 0.6 and values.max() < 1.25  # the iteration stops short of 1
        assert np.abs(core - np.diag(values)).max() < 0.1


def test_a_few_steps_lower_the_loss(captures, monkeypatch):
    monkeypatch.setattr(fit, "_WARM_UP_STEPS", 3)
    layers, rng = make_layers(), np.random.default_rng(0)
    batch = next(draw_batches(itertools.cycle(captures), 12, rng, lambda count: count >= 6))
    before = compute_loss(layers, batch).item()
    losses = list(fit.fit_network(layers, itertools.cycle(captures), Budget(None, 20), rng))
    assert len(losses) == 20 and compute_loss(layers, batch).item() < before - 0.1


@pytest.mark.parametrize("failing", [{1}, set(range(100))])
def test_a_loss_that_is_not_finite_changes_no_weight(captures, monkeypatch, failing):
    layers, calls = make_layers(), itertools.count()
    before = layers.export_weights()
    monkeypatch.setattr(fit, "_MAX_FAILURES", 3)
    monkeypatch.setattr(
        fit, "compute_loss", lambda *a: compute_loss(*a) * (np.nan if next(calls) in failing else 1)
    )
    steps = fit.fit_network(layers, iter(captures), Budget(None, 3), np.random.default_rng(0))
    if len(failing) == 1:
        assert np.isfinite(list(steps)).sum() == 3
        assert all(np.isfinite(array).all() for array in layers.export_weights().values())
    else:
        with pytest.raises(isp.IspError, match="not finite"):
            list(steps)
        assert all(np.array_equal(a, before[name]) for name, a in layers.export_weights().items())


@pytest.mark.parametrize("cfa", [("IR", "BG"), ("GB", "RI"), ("BI", "GR"), ("RG", "IB")])
def test_patches_are_cut_to_the_trained_phase(cfa):
    letters = np.tile([[ord(letter) for letter in row] for row in cfa], (1, 8, 8))
    shard = {"raw": letters, "truth": letters[..., None], "psf": np.zeros((1, 4, 3, 3))}
    aligned = align_shard(shard, find_alignment(cfa, ("BG", "IR")))
    assert "".join(map(chr, aligned["raw"][0, :2, :2].ravel())) == "BGIR"
    assert np.array_equal(aligned["raw"], aligned["truth"][..., 0])
