import re

import numpy as np
import PIL.Image
import pytest
from isp.plugins.simulate.capture import expose, lit_to
from isp.plugins.simulate.spectra import WAVELENGTHS, blackbody
from isp.plugins.simulate.still_life import Scene

import isp


def test_a_white_card_gives_the_asked_level_with_poisson_noise():
    sensor, card = (
        isp.load_sensor("bayer"),
        Scene(np.ones((200, 200, 1)), np.ones((1, WAVELENGTHS.size))),
    )
    counts = expose(card, lit_to(0.25, blackbody(6500), sensor), sensor, np.random.default_rng(0))
    electrons = (counts[::2, 1::2] - 256.0) / (4095 - 256) * 10_000
    assert electrons.mean() == pytest.approx(2500, rel=0.002)
    assert electrons.var() == pytest.approx(2500 + 2.5**2, rel=0.05)


def test_each_step_of_the_demo_scores_higher(cli, tmp_path):
    code, out = cli("demo", "--out", tmp_path)
    _, sequential, restored, denoised, _ = map(float, re.findall(r"([\d.]+) dB", out))
    assert code == 0
    assert sequential + 5 < restored < denoised
    assert PIL.Image.open(tmp_path / "demo.png").width > 2000
