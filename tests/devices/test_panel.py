import numpy as np
import pytest

from focal_orch.devices import Calibration, PanelSLM

simulated = pytest.importorskip("slmsuite.hardware.slms.simulated")

X = np.array([0.5, 2.0, 4.0, 6.0])


@pytest.fixture
def panel():
    return simulated.SimulatedSLM((48, 32), bitdepth=8, wav_um=0.78)


def turns_apart(a, b):
    return np.abs(np.angle(np.exp(1j * (a - b)))).max() / (2 * np.pi)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_phases_become_stripes_within_the_window(panel, axis):
    PanelSLM(panel, n=4, axis=axis, window=(8, 28)).set(X).wait(5)
    image = panel.phase if axis == "x" else panel.phase.T
    assert turns_apart(image[:, 8:28], np.repeat(X, 5)) < 1 / 256
    assert not image[:, :8].any() and not image[:, 28:].any()
    assert len(np.unique(panel.display)) == 5


def test_reading_and_setting_again_applies_the_corrections_once(panel):
    panel.source["phase"] = np.random.default_rng(0).uniform(0, 3, panel.shape)
    calibration = Calibration(correction=np.arange(48) * 2 * np.pi / 256)
    slm = PanelSLM(panel, n=4, calibration=calibration)
    slm.set(X).wait(5)
    shown = panel.display.copy()
    expected = np.repeat(X, 12) + np.arange(48) * 2 * np.pi / 256 + panel.source["phase"]
    assert turns_apart(panel.phase, expected) < 1 / 256
    for device in (slm, PanelSLM(panel, n=4, calibration=calibration)):
        device.set(device.read()["slm"]["value"]).wait(5)
        assert np.array_equal(panel.display, shown)
    assert len(slm.read_configuration()["slm_panel_correction_sha256"]["value"]) == 64


def test_a_drive_table_sends_raw_levels(panel):
    calibration = Calibration(drive=[(0, 10), (8, 210)])
    PanelSLM(panel, n=4, calibration=calibration).set([0, 2, 4, 6]).wait(5)
    assert (panel.display == np.repeat([10, 60, 110, 160], 12)).all()


def test_mistakes_are_named(panel):
    with pytest.raises(ValueError, match="within the 32 pixels along y"):
        PanelSLM(panel, n=4, axis="y", window=(0, 48))
    with pytest.raises(ValueError, match="from 0 to 255"):
        PanelSLM(panel, n=4, calibration=Calibration(drive=[(0, 0), (7, 4095)]))
