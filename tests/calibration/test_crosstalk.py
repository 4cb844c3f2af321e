import numpy as np
from isp.calibration.crosstalk import crosstalk_from_responses
from isp.calibration.modelled import write_profiles

import isp
from isp.shipped import shipped


def test_a_known_infrared_leak_is_recovered():
    nm = np.arange(380, 1000, 5.0)
    bands = np.exp(-(((nm[:, None] - [700, 575, 390, 900]) / 15) ** 2))
    crosstalk = np.eye(4)
    crosstalk[:3, 3] = [0.9, 0.7, 0.5]
    found = crosstalk_from_responses(nm, bands @ crosstalk.T, tuple("RGBI"))
    np.testing.assert_allclose(found, crosstalk, atol=0.02)


def test_the_shipped_profiles_are_what_their_model_writes(tmp_path):
    write_profiles(tmp_path)
    for name, path in shipped("sensor").items():
        assert path.read_text() == (tmp_path / path.name).read_text()
        stored, made = isp.load_sensor(name), isp.load_sensor(tmp_path / path.name)
        np.testing.assert_allclose(stored.responses.values, made.responses.values, atol=2e-4)
        if made.psf is not None:
            np.testing.assert_allclose(stored.psf.kernels, made.psf.kernels, atol=1e-6)
