from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import modelled, psnr, simulated

import isp
from isp import Mosaic, Scene
from isp.model.diffusion import Diffusion, compute_deep_fraction
from isp.model.spectra import WAVELENGTHS
from isp.plugins.simulate.optics.image_formation import form_image
from isp.studies.job_planner import JobPlanner

CURVES = Path(__file__).parents[3] / "sensors/rgbir-4x4-responses.csv"


def camera(cfa=("BG", "IR"), **keys):
    profile = {"version": 1, "name": "stray", "cfa": list(cfa), "responses": str(CURVES)}
    profile |= {"noise": {"full_well": 1e5}, "optics": {"filter": "dual-850"}}
    return isp.load_sensor(profile | keys)


def lit(plane, nm):
    return Scene(plane[..., None], 1e15 * (nm == WAVELENGTHS)[None], is_lit=True)


@pytest.mark.parametrize(("nm", "flare"), [(550, 0.02), (850, 0.1)])
def test_a_black_spot_is_veiled_by_the_flares_share_of_the_mean(nm, flare):
    plane = np.pad(np.zeros((40, 40)), 28, constant_values=1)
    clear, veiled = (
        form_image(lit(plane, nm), modelled(optics=optics))
        for optics in ({"flare": 0}, {"flare": 0.02, "infrared_flare": 0.1})
    )
    white = clear.rates.values[0, 0]
    np.testing.assert_allclose(veiled.rates.values[48, 48] / white, flare * plane.mean(), rtol=0.01)
    assert veiled.rates.values.mean() == pytest.approx(clear.rates.values.mean(), rel=1e-3)
    np.testing.assert_array_equal(veiled.sharp.values, clear.sharp.values)


def test_the_diffusion_kernel_matches_a_monte_carlo_simulation():
    rng = np.random.default_rng(0)
    landed = rng.uniform(-0.5, 0.5, (2, 400_000)) + rng.normal(0, 0.6, (2, 400_000))
    counts = np.histogram2d(*landed, [np.arange(-2.5, 3)] * 2)[0]
    spread = Diffusion(np.zeros((1, 1), int), 0.6).spread
    np.testing.assert_allclose(spread, counts / counts.sum(), atol=2e-3)
    assert compute_deep_fraction(np.array([450.0, 550, 850])) == pytest.approx(
        [0.08, 0.28, 0.63], abs=0.005
    )


@pytest.mark.parametrize("cfa", [("BG", "IR"), ("RRGI", "RGGB", "IBBG")])
def test_each_pixel_collects_what_its_own_neighbours_lose(cfa):
    alone, sensor = camera(cfa), camera(cfa, diffusion=1.2)
    scene = lit(np.random.default_rng(0).random((24, 24)), 620)
    filters = Mosaic(np.zeros((24, 24)), sensor).filter_map[..., None]
    freed, found = (
        np.take_along_axis(form_image(scene, each).rates.values, filters, 2)[..., 0]
        for each in (alone, sensor)
    )
    deep, spread = compute_deep_fraction(np.array(620.0)), sensor.pixel_diffusion.spread
    expected = (1 - deep) * freed
    for y, x in np.ndindex(spread.shape):
        expected += deep * spread[y, x] * np.roll(freed, (y - 2, x - 2), (0, 1))
    np.testing.assert_allclose(found[2:-2, 2:-2], expected[2:-2, 2:-2], rtol=5e-3)


def test_restoration_knows_the_mixing_and_the_blur_of_diffusion():
    sensor = camera(diffusion=1.5)
    assert sensor.mixing[3, 1] > camera().mixing[3, 1] + 0.02  # green reaches the IR pixels
    result = simulated(sensor, "dead-leaves", (64, 96), light__lux=3000)
    raw, truth = result["raw"], result["truth"].values
    # The network is not linear, so over so few pixels its means stray further.
    for stage, tolerance in (("restore_learned", 0.02), ("restore", 0.01)):
        settings = {"restore.stage": stage}
        bands = isp.run("develop", {"raw": raw}, settings=settings)["bands"].values
        np.testing.assert_allclose(bands.mean((0, 1)), truth.mean((0, 1)), rtol=tolerance)
    lens_only = simulated(camera(), size=(64, 96))["raw"].sensor.psf
    unaware = replace(raw, sensor=replace(raw.sensor, psf=lens_only))
    blind = isp.run("develop", {"raw": unaware}, settings=settings)["bands"]
    assert psnr(bands, truth) > psnr(blind, truth) + 0.2


def test_flare_and_diffusion_survive_a_dng_and_are_applied_only_once(cli, tmp_path):
    profile = tmp_path / "my.yaml"
    options = "--flare=0.02", "--infrared-flare=0", "--diffusion=1", "--focal-length=6", "--focus=2"
    assert cli("sensor", "new", "--responses", CURVES, *options, "--out", profile)[0] == 0
    made = isp.load_sensor(profile)
    simulated(made, size=(16, 16)).save(tmp_path, format={"raw": ["dng"]})
    stored = isp.get_stage("read_raw")(isp.Source(tmp_path / "raw.dng")).sensor
    assert (stored.diffusion, stored.optics.flare, stored.optics.infrared_flare) == (1, 0.02, 0)
    assert (stored.optics.focal_length, stored.optics.focus) == (6, 2)
    np.testing.assert_allclose(stored.responses.values, made.responses.values, atol=1e-5)

    changes = {"pipeline": "simulate", "sensor": str(profile), "sensor.pixel_size": 1}
    setup = JobPlanner(tmp_path, changes).make_job(changes)
    assert setup.derived == ("crosstalk", "psf", "colour")
    assert setup.sensor.mixing[3, 1] > made.mixing[3, 1]


def test_sensor_new_replaces_only_what_nobody_has_edited(cli, tmp_path):
    profile = tmp_path / "my.yaml"

    def new(*options):
        return cli("sensor", "new", "--responses", CURVES, *options, "--out", profile)[0]

    assert new("--flare=0.1") == new("--pixel-size=3") == 0
    assert "error: --pixel-size should be" in new("--pixel-size=0")
    sensor = isp.load_sensor(profile)
    assert (sensor.pixel_size, sensor.optics.flare) == (3, 0)
    for path in (profile, tmp_path / "my-responses.csv"):
        before = path.read_bytes()
        path.write_bytes(before + b"# mine\n")
        assert "exists already" in new() and path.read_bytes().endswith(b"# mine\n")
        path.write_bytes(before)
