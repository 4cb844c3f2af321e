"""Edited profiles, and relative response curves."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scenes import modelled, psnr, simulated

import isp
from isp import IspError
from isp.calibration.colour.white_balance_and_ccm import calibrate_colour_from_spectra
from isp.files.locations import list_shipped
from isp.files.profiles.tables import encode_spectra_csv
from isp.files.spectra.curves import read_spectra
from isp.model.psf import PsfTable
from isp.plugins.colour.model_spectra import compute_light_power
from isp.plugins.read.read_raw import read_raw
from isp.plugins.simulate.profile_consistency import (
    measure_crosstalk_error,
    measure_psf_error,
    reconcile_profile,
)
from isp.support.errors import IspWarning, collect_warnings

pytestmark = pytest.mark.filterwarnings("error::isp.support.errors.IspWarning")
SHAPE = (48, 64)
CURVES = list_shipped("sensor")["rgbir-4x4"].with_name("rgbir-4x4-responses.csv")
COLOUR = "colour: {white_balance: [2, 1, 2], matrix: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}"


@pytest.fixture
def edit_profile(write, tmp_path):
    def edit_profile(old="", new="", more="", name="rgbir-4x4"):
        path = list_shipped("sensor")[name]
        for table in path.parent.glob(f"{name}-*"):
            shutil.copy(table, tmp_path)
        return isp.load_sensor(write("s.yaml", path.read_text().replace(old, new) + more))

    return edit_profile


def through_dng(result, folder):
    return read_raw(isp.Source(result.save(folder, format={"raw": ["dng"]})[0])).sensor


def test_a_changed_lens_gets_a_new_psf_table(edit_profile):
    def score(result):
        # The classical method follows the PSFs alone, while the network also guesses at them.
        settings = {"restore.stage": "restore"}
        bands = isp.run("develop", {"raw": result["raw"]}, settings=settings, only="bands")["bands"]
        return psnr(bands.values.clip(0, 1), result["truth"].values.clip(0, 1))

    view = {"scene": "demo", "size": (144, 192), "light__lux": 2000}
    with pytest.warns(IspWarning, match=r"remove `psf`.*`mismatch: \[psf\]`") as caught:
        reconciled = simulated(edit_profile("16.0", "30"), **view)
    kept = simulated(edit_profile("16.0", "30", "mismatch: psf"), **view)
    fresh = simulated(modelled(optics={"infrared_shift": 30}), **view)
    assert len(caught) == 1 and reconciled.record["sensor"]["origins"]["psf"] == "optics"
    np.testing.assert_array_equal(reconciled["raw"].values, kept["raw"].values)
    assert score(reconciled) == score(fresh) > score(kept) + 2


def test_a_changed_filter_gets_a_new_crosstalk_and_colour_matrix(edit_profile):
    with pytest.warns(IspWarning, match=r"mismatch: \[crosstalk, psf, colour\]") as caught:
        result = simulated(edit_profile("dual-850", "none", COLOUR), size=SHAPE)
    fresh = replace(edit_profile("dual-850", "none"), crosstalk=None)
    found, origins = result["raw"].sensor, result.record["sensor"]["origins"]
    assert len(caught) == 1 and found.crosstalk == fresh.derived_crosstalk
    assert origins["crosstalk"] == origins["colour_matrix"] == "responses"
    assert (found.white_balance, origins["white_balance"]) == (None, "estimated")


@pytest.mark.parametrize(
    "change",
    [
        {"f_number": 1.4},
        {"coma": 0.2},
        {"field_curvature": 0.3},
        {"focus": 0.4},
        {"spherical": 0.2},
        {"focal_length": 8},
    ],
)
def test_every_field_of_the_lens_is_noticed_after_replace(change):
    with pytest.warns(IspWarning, match="`psf` is"):
        reconciled = reconcile_profile(modelled(optics=change, psf=modelled().psf), SHAPE)
    assert measure_psf_error(reconciled, SHAPE) < 0.01


def test_replacing_the_filter_after_loading_gets_a_warning():
    with pytest.warns(IspWarning, match="loaded through dual-850"):
        reconcile_profile(modelled(optics={"filter": "none"}), SHAPE)


def test_crosstalk_and_psf_errors_match_closed_forms():
    leaky = np.eye(4)
    leaky[0, 3] = 0.07
    assert measure_crosstalk_error(np.eye(4), leaky) == pytest.approx(0.07)
    # Against a perfect lens, a shift of one pixel leaves |1 − exp(2πi f)|; over a disc, by rings,
    # its mean square is that of 2 − 2 J₀(2π f) for f up to 1/4, which is 0.375.
    perfect = modelled("bayer", {"f_number": 0.7}, pixel_size=20)
    shifted = np.zeros((1, 1, 3, 3, 3))
    shifted[..., 1, 2] = 1
    gap = measure_psf_error(replace(perfect, psf=PsfTable.from_field(shifted)), SHAPE)
    assert gap == pytest.approx(0.375**0.5, rel=0.05)


@pytest.mark.parametrize("light", ["daylight", "tungsten", "led"])
def test_a_bayer_matrix_stays_for_any_light_but_not_for_another_filter(edit_profile, light):
    matrix = calibrate_colour_from_spectra(modelled("bayer"), compute_light_power(light)).keys[
        "colour"
    ]["matrix"]
    same = edit_profile(more=f"colour: {{matrix: {matrix}}}", name="bayer")
    assert reconcile_profile(same, SHAPE) is same
    other = edit_profile("ir-cut", "dual-850", f"colour: {{matrix: {matrix}}}", "bayer")
    with pytest.warns(IspWarning, match="`colour` adds"):
        found = reconcile_profile(other, SHAPE).colour_matrix
    wanted = calibrate_colour_from_spectra(other, compute_light_power("daylight")).keys["colour"][
        "matrix"
    ]
    np.testing.assert_allclose(found, wanted, atol=0.1)


def test_a_deliberate_mismatch_is_kept_and_recorded(edit_profile, tmp_path):
    camera = edit_profile("dual-850", "none", f"{COLOUR}\nmismatch: [crosstalk, psf, colour]")
    result = simulated(camera, size=SHAPE)
    embedded = through_dng(result, tmp_path)
    assert tuple(result.record["sensor"]["mismatch"]) == embedded.mismatch == camera.mismatch
    assert (embedded.crosstalk, embedded.white_balance) == (camera.crosstalk, (2, 1, 2))
    wrong = edit_profile("1.0153", "0.3", "mismatch: crosstalk")
    assert reconcile_profile(wrong, SHAPE) is wrong


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("mismatch: colour", r"s.yaml:\d+.* no `colour` to keep"),
        ("mismatch: [lens]", "'crosstalk', 'psf' or 'colour'"),
        ("peak_efficiency: 60", "less than or equal to 1"),
        ("peak_efficiency: {R: 0.5}", "for each of R, G, B, I"),
    ],
)
def test_wrong_keys_are_explained(edit_profile, more, message):
    with pytest.raises(IspError, match=message):
        edit_profile(more=more)


def test_a_replaced_mismatch_is_checked_too():
    with pytest.raises(IspError, match="no `psf` to keep"):
        reconcile_profile(modelled(psf=None, mismatch=("psf",)), SHAPE)


@pytest.mark.parametrize("name", [*list_shipped("sensor"), "BG,IR", "RG,GB"])
def test_sound_profiles_and_their_embedded_copies_are_left_alone(cli, tmp_path, name):
    if "," in name:
        words = "--cfa", name, "--f-number", 1.4, "--pixel-size", 1.1, "--out", tmp_path / "n.yaml"
        assert cli("sensor", "new", "--responses", CURVES, *words)[0] == 0
    camera = isp.load_sensor(tmp_path / "n.yaml" if "," in name else name)
    for each in (camera, through_dng(simulated(camera, size=SHAPE), tmp_path)):
        assert all(reconcile_profile(each, shape) is each for shape in (SHAPE, (3000, 200)))


def write_rescaled_curves(write, by):
    curves = read_spectra(CURVES)
    return write("r.csv", encode_spectra_csv(replace(curves, values=by(curves.values)))).name


@pytest.mark.parametrize("peak", [1, 100, 255])
def test_relative_curves_are_noticed_behind_a_filter_and_rescaled(edit_profile, write, peak):
    change = CURVES.name, write_rescaled_curves(write, lambda values: values / values.max() * peak)
    with pytest.warns(IspWarning, match="relative.*peak_efficiency.*--peak"):
        reconcile_profile(edit_profile(*change), SHAPE)
    reconciled = edit_profile(*change, f"peak_efficiency: {read_spectra(CURVES).values.max()}")
    assert reconcile_profile(reconciled, SHAPE) is reconciled
    np.testing.assert_allclose(reconciled.responses.values, modelled().responses.values, atol=1e-5)
    even = {"raw": np.full(SHAPE, 900, "u2")}  # as infrared alone would give it
    isp.run(
        "preview", even, sensor=edit_profile(*change), settings={"night.mode": "colour"}
    )  # shapes only


def test_curves_normalised_one_by_one_need_a_peak_each(edit_profile, write):
    change = CURVES.name, write_rescaled_curves(write, lambda values: values / values.max(0))
    for more in ("", "peak_efficiency: 0.6"):
        with pytest.warns(IspWarning) as caught:
            reconcile_profile(edit_profile(*change, more), SHAPE)
        assert "its own peak" in str(caught[0].message)
    peaks = dict(zip("RGBI", read_spectra(CURVES).values.max(0).tolist(), strict=True))
    reconciled = edit_profile(*change, f"peak_efficiency: {peaks}")
    assert reconcile_profile(reconciled, SHAPE) is reconciled


@pytest.mark.parametrize("cfa", ["RG,GB", "BG,IR"])
@pytest.mark.parametrize(
    ("part", "peak", "is_relative"),
    [
        ("ar0132at", (), True),
        ("ar0132at", ("--peak", 0.6), False),
        ("ar0132at", ("--peak", 1), False),
        ("mt9m131", (), False),
        ("mt9v024", (), False),
        ("nikon_d200ir", (), False),
    ],
)
def test_real_datasheets(cli, data, tmp_path, cfa, part, peak, is_relative):
    curves, out = data / f"spectra/sensor_{part}.csv", tmp_path / "n.yaml"
    with warnings.catch_warnings(action="ignore"), collect_warnings() as caught:
        assert (
            cli("sensor", "new", "--responses", curves, "--cfa", cfa, *peak, "--out", out)[0] == 0
        )
        reconcile_profile(isp.load_sensor(out), SHAPE)
    caught = [text for text in caught if "no IR pixel" not in text]
    assert ["are relative" in text for text in caught] == [True, True] * is_relative
