"""`restore_learned` with the shipped weights: it gains, does not invent, and knows its range."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scenes import CROSSTALK, blurred, capture, gaussians, leaves, psnr, sampled, sensor
from scipy import ndimage

import isp
from isp.model.psf import PsfTable
from isp.plugins.learned import network_choice
from isp.plugins.learned.correction import find_alignment
from isp.plugins.learned.demosaic_learned import restore_learned
from isp.plugins.restore.demosaic_hqs import restore
from isp.support.auto_parameters import collect_used

SHIPPED_TILES = ["4x4", "2x2", "bayer"]
SHARP = gaussians(0.55, 0.55, 0.55, 0.55)
# The exposure of R, G, B and I.
LIGHTS = {"day": [0.5] * 4, "strobe": [0.04, 0.04, 0.04, 0.6], "dim": [0.02] * 4}
INSIDE = np.s_[6:-6, 6:-6]


def camera(tile, kernels=SHARP, **keys):
    return sensor(tile, kernels[: 3 if tile == "bayer" else 4], **keys)


def run(mosaic, **settings):
    """The result, and what the record says."""
    with collect_used() as used:
        return restore_learned(mosaic, **settings), used


def gain_over_restore(mosaic, truth):
    learned, classical = (
        psnr(stage(mosaic).values[..., :3], truth[..., :3]) for stage in (restore_learned, restore)
    )
    return learned - classical


def print_text():
    """Black text on white paper. Its ink is transparent in the infrared."""
    page = Image.new("L", (480, 384), 255)
    lines = "Wavelength 850 nm\nB8 6G 0O 1lI rn m\nQuartz jugs, 73 kg\nvexed by 4.5 lux\n" * 2
    ImageDraw.Draw(page).text((8, 4), lines, 0, ImageFont.load_default(48))
    ink = 0.04 + 0.76 * np.asarray(page.reduce(4)) / 255
    return np.dstack([ink, ink, ink, np.full_like(ink, 0.8)])


def draw_star(side=128, spokes=36):
    y, x = np.mgrid[: 4 * side, : 4 * side] - (2 * side - 0.5)
    star = 0.1 + 0.6 * (np.sin(spokes * np.arctan2(y, x)) > 0)
    return star.reshape(side, 4, side, 4).mean((1, 3))[..., None].repeat(4, 2)


def measure_misfit(mosaic, bands):
    """The RMS of j − F·h over the noise's deviation, by an image formation of the tests' own."""
    profile = mosaic.sensor
    predicted = sampled(blurred(bands, profile.psf.kernels[0, 0, 0, 0]), profile)
    well, read = profile.noise.full_well, profile.noise.read_noise
    variance = (predicted.clip(0) * well + read**2) / well**2
    return np.sqrt(np.mean(((mosaic.values - predicted) ** 2 / variance)[INSIDE]))


def test_the_shipped_weights_are_small_and_their_hashes_are_stated():
    files = {path.stem: path.read_bytes() for path in weights_folder().glob("*.npz")}
    assert sum(map(len, files.values())) < 5e6
    hashes = {name: hashlib.sha256(content).hexdigest()[:16] for name, content in files.items()}
    assert hashes == network_choice.SHIPPED


def weights_folder():
    return Path(network_choice.__file__).parent / "weights"


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_it_beats_the_classical_method_in_every_light(tile, light):
    truth = leaves() * LIGHTS[light]
    # Flat discs are the best case of non-local Bayes. On the 2×2 tile the two are level unless the
    # infrared is strong: −0.1 dB by day and +0.2 in dim light. The next test has photographs.
    least = -0.2 if tile == "2x2" and light != "strobe" else 0.3
    assert gain_over_restore(capture(truth, camera(tile)), truth) > least


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_it_beats_the_classical_method_on_photographs(tile, light, data):
    gains = []
    for path in sorted((data / "rgb_nir_more").glob("*_rgb.png"))[::4]:
        infrared = Image.open(path.with_name(path.name.replace("rgb", "nir"))).convert("L")
        pair = np.dstack([Image.open(path).convert("RGB"), infrared])[80:176, 80:200]
        truth = (pair / 255) ** 2.2 * LIGHTS[light]
        gains.append(gain_over_restore(capture(truth, camera(tile)), truth))
    assert np.mean(gains) > 0.3


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_the_result_fits_the_samples_to_within_their_noise(tile, light):
    for scene in (leaves(), print_text(), draw_star()):
        mosaic = capture(scene * LIGHTS[light], camera(tile))
        assert measure_misfit(mosaic, restore_learned(mosaic).values) < 1.1  # the truth gives 1


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_a_flat_field_keeps_its_colour_and_gets_no_texture(tile, light):
    colour = np.array([0.7, 0.45, 0.2, 0.6]) * LIGHTS[light]
    mosaic = capture(np.full((160, 160, 4), colour), camera(tile))
    bands = restore_learned(mosaic).values
    np.testing.assert_allclose(bands.mean((0, 1)), colour[: bands.shape[2]], rtol=0.02)
    noise = np.sqrt(mosaic.values.mean() / 10_000)
    # Subtracting strong infrared raises a colour's noise by √2 before any is removed.
    assert bands.std((0, 1)).max() < (0.5 if light == "strobe" else 0.35) * noise
    phases = bands.reshape(40, 4, 40, 4, -1).mean((0, 2))  # a dot pattern repeats with the tile
    assert np.ptp(phases, (0, 1)).max() < 0.15 * noise  # under a quarter of 1 of 255 levels


@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_black_text_stays_black_and_keeps_its_letters_in_strong_infrared(tile):
    exposure = np.array([0.12, 0.12, 0.12, 0.5])
    truth = print_text()
    mosaic = capture(truth * exposure, camera(tile))
    learned, classical = (s(mosaic).values[..., :3] / 0.12 for s in (restore_learned, restore))
    assert np.ptp(learned, 2).mean() < min(1.05 * np.ptp(classical, 2).mean(), 0.04)
    grey = learned.mean(2)
    is_wrong = (grey < 0.42) & (truth[..., 0] > 0.7) | (grey > 0.42) & (truth[..., 0] < 0.15)
    assert is_wrong.mean() < 0.007  # strokes are a pixel wide; `restore` gets 4% wrong with IR


@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_a_star_gets_no_detail_where_the_lens_has_passed_none(tile):
    """This lens leaves under 1% of the spokes' contrast within 10 pixels of the centre."""
    truth = draw_star()
    mosaic = capture(0.6 * truth, camera(tile, gaussians(1, 1, 1, 1)))
    bands = restore_learned(mosaic).values[..., :3] / 0.6
    radius = np.hypot(*np.mgrid[:128, :128] - 63.5)
    assert bands[radius < 8].std() < 0.05  # the spokes' own deviation is 0.3
    assert psnr(bands[radius > 30], truth[radius > 30, :3]) > 22


@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_bands_that_share_no_detail_do_not_take_each_other_s(tile):
    truth = 0.6 * np.dstack([leaves(seed=band)[..., band] for band in range(4)])
    mosaic = capture(truth, camera(tile))
    # The network expects shared detail, as photographs have. The Bayer weights saw no saturated
    # patches, which would cost them 0.6 dB on the Kodak pictures, and here they lose 0.54.
    assert gain_over_restore(mosaic, truth) > (-0.6 if tile == "bayer" else -0.2)

    truth[..., [0, 2]] = 0.1, 0.03  # now only G and I have detail
    bands = restore_learned(capture(truth, camera(tile))).values
    detail = truth[..., 1] - ndimage.gaussian_filter(truth[..., 1], 3)
    limit = 0.1 if tile == "4x4" else 0.05  # there only an eighth of the pixels measure each
    for band in (0, 2):
        assert abs(np.sum(bands[..., band] * detail) / np.sum(detail**2)) < limit


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_with_a_wrong_psf_it_stays_near_the_classical_method(tile, factor):
    truth, widths = 0.5 * leaves(), np.array([0.6, 0.6, 0.6, 1.5])
    mosaic = capture(truth, camera(tile, gaussians(*widths)))
    stated = replace(mosaic, sensor=camera(tile, gaussians(*factor * widths)))
    # It deblurs more, so too wide a PSF costs it more, and too narrow a one less.
    assert gain_over_restore(stated, truth) > (-0.8 if factor > 1 else 0.3)


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("tile", SHIPPED_TILES)
def test_with_a_wrong_noise_level_it_stays_near_the_classical_method(tile, factor):
    truth = 0.05 * leaves()
    mosaic = capture(truth, camera(tile))
    stated = replace(mosaic, sensor=camera(tile, full_well=10_000 * factor))
    # It follows the stated noise more closely, so it leaves more if that is too low.
    assert gain_over_restore(stated, truth) > (-0.6 if factor > 1 else -0.2)


@pytest.mark.parametrize("light", LIGHTS)
def test_the_noise_that_it_states_is_within_a_factor_of_two(light):
    first, second = (
        restore_learned(capture(leaves() * LIGHTS[light], camera("4x4"), seed)) for seed in (0, 1)
    )
    real = (first.values - second.values).std((0, 1)) / np.sqrt(2)
    assert np.abs(np.log2(first.noise.std((0, 1)) / real)).max() < 1


@pytest.mark.parametrize(
    "cfa",
    [
        ["GRGB", "IGIG", "GBGR", "IGIG"],
        ["IGIG", "GBGR", "IGIG", "GRGB"],
        ["RG", "IB"],
        ["GB", "RI"],
        ["GR", "BG"],
        ["BGBG", "GRGR"],
    ],
)
def test_every_phase_and_mirror_image_of_a_tile_is_restored_as_well(cfa):
    tile = "bayer" if "I" not in "".join(cfa) else f"{len(cfa)}x{len(cfa)}"
    truth = 0.5 * leaves(97, 123)
    image, used = run(capture(truth, camera(tile, cfa=cfa)))
    usual = restore_learned(capture(truth, camera(tile)))
    assert used["method"] == "network"
    assert (
        psnr(image.values[..., :3], truth[..., :3])
        > psnr(usual.values[..., :3], truth[..., :3]) - 0.4
    )


def test_a_tile_with_the_infrared_beside_green_is_another_tile():
    assert find_alignment(("GI", "RB"), ("BG", "IR")) is None
    assert find_alignment(("IR", "BG"), ("BG", "IR")) == (False, (1, 0))


@pytest.mark.parametrize("tile", ["x-trans", "quad-bayer", "rccb", "monochrome"])
def test_other_tiles_get_the_classical_result_and_the_record_says_so(tile):
    mosaic = capture(0.5 * leaves(48, 60), sensor(tile))
    image, used = run(mosaic)
    np.testing.assert_array_equal(image.values, restore(mosaic).values)
    assert used["method"] == "classical" and "tile" in used["reason"]


@pytest.mark.parametrize(
    "settings", [{"rounds": 10}, {"rounds": 2, "smoothness": 2}, {"prior": "bm3d"}]
)
def test_the_settings_of_the_classical_method_select_it(settings):
    mosaic = capture(0.5 * leaves(48, 60), camera("2x2"))
    changes = {f"restore.{key}": value for key, value in settings.items()}
    results = [
        isp.run("develop", {"raw": mosaic}, settings=changes | stage, only="bands")["bands"].values
        for stage in ({}, {"restore.stage": "restore"})
    ]
    np.testing.assert_array_equal(*results)


def test_smoothness_and_denoise_keep_their_effect():
    mosaic = capture(0.05 * leaves(), camera("4x4"))
    weaker, usual, stronger, undone = (
        np.abs(np.diff(restore_learned(mosaic, **settings).values, axis=0)).mean()
        for settings in ({"smoothness": 0.3}, {}, {"smoothness": 3}, {"denoise": 0})
    )
    assert weaker > 1.05 * usual > 1.1 * stronger and undone > 1.2 * usual


def test_the_result_fades_to_the_classical_one_as_the_lens_gets_softer():
    truth, shares = 0.5 * leaves(48, 60), []
    for width in np.arange(1.2, 2.05, 0.1):
        mosaic = capture(truth, camera("2x2", gaussians(width, width, width, 1)))
        image, used = run(mosaic)
        shares.append(used["network_share"])
    assert (
        shares[0] == 1
        and shares[-1] == 0
        and -0.4 < np.diff(shares).min() <= np.diff(shares).max() <= 0
    )
    np.testing.assert_array_equal(image.values, restore(mosaic).values)
    assert "softer" in used["reason"]


def test_crosstalk_beyond_the_training_is_named():
    strong = CROSSTALK | {"B": [0.03, 0.85, 1, 0.7]}
    assert (
        "crosstalk"
        in run(capture(0.4 * leaves(48, 60), camera("2x2", crosstalk=strong)))[1]["reason"]
    )


def test_patches_of_a_varying_psf_join_without_seams_on_any_number_of_threads():
    truth = 0.5 * leaves(96, 420)
    kernels = [gaussians(0.5, 0.5, 0.5, width) for width in (0.5, 2.5)]
    left, right = (capture(truth, camera("4x4", each)).values for each in kernels)
    share = np.clip((np.arange(420) + 0.5) / 210 - 0.5, 0, 1)
    profile = replace(sensor("4x4"), psf=PsfTable.from_field(np.array(kernels)[None]))
    mosaic = isp.Mosaic(left + share * (right - left), profile)
    learned, classical = (stage(mosaic).values for stage in (restore_learned, restore))
    errors = [
        ((bands - truth) ** 2).reshape(96, -1, 20, 4).mean((0, 2, 3))
        for bands in (learned, classical)
    ]
    ratios = errors[0] / errors[1]  # in strips; with the scene's content it varies by a fifth
    assert ratios.mean() < 1 and ratios.max() < 1.25
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        np.testing.assert_array_equal(restore_learned(mosaic).values, learned)
    finally:
        numba.set_num_threads(threads)


@pytest.mark.parametrize("shape", [(4, 4), (5, 9), (31, 17)])
@pytest.mark.parametrize("level", [0, -0.01, 0.3, 1, 1e6])
def test_tiny_black_and_clipped_frames_stay_finite(shape, level):
    image = restore_learned(isp.Mosaic(np.full(shape, level, np.float32), camera("4x4")))
    assert image.values.shape == (*shape, 4) and np.isfinite([image.values, image.noise]).all()
    if level == 1:  # a clipped sample is only a lower bound
        assert sampled(image.values, image.sensor).min() > 0.95
    elif level > 0:
        np.testing.assert_allclose(sampled(image.values, image.sensor), level, rtol=0.05)
