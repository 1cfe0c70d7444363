import numpy as np
import pytest

from focal_orch import open_store
from focal_orch.devices import Calibration, PanelSLM, Photodiode
from focal_orch.plans import focal, resume
from seeds import SEED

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
    panel.source["phase"] = np.random.default_rng(SEED).uniform(0, 3, panel.shape)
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


def make_panel(gamma=None, aperture=None, **options):
    panel = simulated.SimulatedSLM((48, 32), wav_um=0.78, settle_time_s=0, **options)
    panel.source["phase"] = np.ones(panel.shape)
    if (gamma is not None or aperture) and not hasattr(panel, "set_gamma"):
        pytest.skip("needs slmsuite 0.5")
    if gamma is not None:
        panel.set_gamma(gamma)
    if aperture:
        panel.set_aperture(radius=aperture, units="pix")
    return panel


LINEAR = np.arange(256) / 256
CHANGES = {
    "design_nm": {"wav_design_um": 1.03},
    "gamma_sha256": {"gamma": LINEAR**1.5},
    "aperture_sha256": {"aperture": 6},
}


@pytest.mark.parametrize("field", CHANGES)
def test_what_changes_the_levels_is_recorded(field):
    def show(panel):
        slm = PanelSLM(panel, n=4)
        slm.set(X).wait(5)
        assert turns_apart(PanelSLM(panel, n=4).read()["slm"]["value"], X) < 1 / 100
        return {key: reading["value"] for key, reading in slm.read_configuration().items()}

    plain, changed = make_panel(), make_panel(**CHANGES[field])
    before, after = show(plain), show(changed)
    assert not np.array_equal(plain.display, changed.display)
    assert [key for key in before if before[key] != after[key]] == [f"slm_panel_{field}"]


@pytest.mark.parametrize(
    "short", [{"wav_design_um": 0.39}, {"gamma": LINEAR / 2}, {"gamma": (LINEAR / 2 + 0.8) % 1}]
)
def test_a_panel_short_of_a_turn_warns(short):
    with pytest.warns(UserWarning, match="reaches only 3.14 rad of 2π at 780 nm"):
        PanelSLM(make_panel(**short), n=4)


@pytest.mark.slow
def test_resume_refuses_a_changed_panel_if_the_run_recorded_it(engine, tmp_path):
    class FirstRelease(PanelSLM):
        def _settings(self):
            settings = super()._settings().items()
            return {key: v for key, v in settings if key.removeprefix("panel_") not in CHANGES}

    def slm(kind=PanelSLM, **options):
        return kind(make_panel(**options), n=2)

    detectors = [Photodiode(np.random.default_rng(SEED).random)]
    with open_store(tmp_path / "runs") as store:
        plan = focal(detectors, slm(FirstRelease, wav_design_um=1.03), evaluations=30, survey=0)
        (uid,) = engine(plan, store)
        plan = resume(store.catalog[uid], detectors, slm(wav_design_um=1.03), evaluations=40)
        (uid,) = engine(plan, store)
        assert store.catalog[uid].stop["num_events"]["primary"] == 10
        with pytest.raises(ValueError, match=r"slm_panel_design_nm was 1030.0 .* now 780"):
            engine(resume(store.catalog[uid], detectors, slm(), evaluations=50))


def test_mistakes_are_named(panel):
    with pytest.raises(ValueError, match="within the 32 pixels along y"):
        PanelSLM(panel, n=4, axis="y", window=(0, 48))
    with pytest.raises(ValueError, match="from 0 to 255"):
        PanelSLM(panel, n=4, calibration=Calibration(drive=[(0, 0), (7, 4095)]))
