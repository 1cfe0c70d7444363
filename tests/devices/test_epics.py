"""Both kinds of EPICS device, against `focal ioc` in another process."""

import inspect

import numpy as np
import pytest
from bluesky import plan_stubs as bps
from bluesky.plans import count, list_scan
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import FailedStatus

from focal_orch import devices
from seeds import SEED

pytestmark = pytest.mark.slow

N = 8


@pytest.fixture(params=["Epics", "AsyncEpics"])
def connect(request, engine, ioc):
    if request.param == "AsyncEpics":
        pytest.importorskip("aioca")

    def connect(timeout=10, shots=1, **options):
        slm = getattr(devices, f"{request.param}SLM")
        photodiode = getattr(devices, f"{request.param}Photodiode")
        pair = (
            slm(f"{ioc.prefix}SLM:", n=N, timeout=timeout, **options),
            photodiode(f"{ioc.prefix}PD:", shots=shots, timeout=timeout),
        )
        for device in pair:
            if request.param == "Epics":
                device.wait_for_connection(timeout=30)
            else:
                call_in_bluesky_event_loop(device.connect(timeout=30))
        return pair

    return connect


def documents_of(engine, plan, kind):
    documents = []
    engine(plan, {kind: lambda _, document: documents.append(document)})
    return documents


def rows(engine, plan):
    return [event["data"] for event in documents_of(engine, plan, "event")]


@pytest.mark.parametrize("name", ["EpicsSLM", "EpicsPhotodiode"])
def test_both_kinds_take_the_same_arguments(name):
    pytest.importorskip("aioca")
    plain, asynchronous = (getattr(devices, kind + name).__init__ for kind in ("", "Async"))
    assert inspect.signature(plain) == inspect.signature(asynchronous)


def test_a_wait_without_end_is_refused(connect):
    with pytest.raises(TypeError, match="timeout must be a number"):
        connect(timeout=None)


def test_each_reading_belongs_to_its_own_settled_and_quantised_mask(engine, ioc, connect):
    ioc.start("-n", N, "--noise", 0, "--settle-time", 0.05, "--lag", 0.03, "--bits", 4)
    slm, photodiode = connect(shots=2)
    masks = list(np.random.default_rng(SEED).normal(0, 4, (10, N)))
    masks += [masks[-1], masks[-1] + 1e-3, np.full(N, -1e-9)]
    taken = rows(engine, list_scan([photodiode], slm, np.array(masks).tolist()))
    step = 2 * np.pi / 16
    shown = np.rint(np.array(masks) / step) * step
    expected = devices.simulated_bench("shg", N, seed=SEED).true_signal(shown)
    assert [row["photodiode"] for row in taken] == pytest.approx(expected)
    assert np.array_equal([row["slm"] for row in taken], masks)


def test_the_slm_follows_other_clients_and_records_its_settings(engine, ioc, connect):
    ioc.start("-n", N, "--seed", SEED + 3)
    calibration = devices.Calibration(polynomial=[730, 0.16])
    (slm, photodiode), (other, _) = connect(calibration=calibration), connect()
    start = devices.simulated_bench("shg", N, seed=SEED + 3).slm.read()["slm"]["value"]
    assert rows(engine, count([slm]))[0]["slm"] == pytest.approx(start, abs=1e-3)
    engine(bps.mv(other, np.arange(N) / 2))
    assert rows(engine, count([slm]))[0]["slm"] == pytest.approx(np.arange(N) / 2, abs=1e-3)
    (descriptor,) = documents_of(engine, count([slm, photodiode]), "descriptor")
    settings = {
        k: v for part in descriptor["configuration"].values() for k, v in part["data"].items()
    }
    assert descriptor["data_keys"].keys() == {"slm", "photodiode"}
    assert len(settings["slm_wavelengths"]) == N
    assert (settings["slm_settle_time"], settings["photodiode_shots"]) == (0, 1)
    assert f"{ioc.prefix}PD:Trigger" in settings["photodiode_pvs"]

    short, _ = connect(pixels=320)
    with pytest.raises(FailedStatus) as failure:
        engine(bps.mv(short, np.zeros(N)))
    assert "has 640 pixels, but pixels=320" in str(failure.value.__cause__)


def test_a_dead_ioc_fails_a_move_and_a_trigger_by_name(engine, ioc, connect):
    ioc.start("-n", N)
    slm, photodiode = connect(timeout=0.5)
    ioc.kill()
    for plan in bps.mv(slm, np.zeros(N)), bps.trigger(photodiode, wait=True):
        with pytest.raises(FailedStatus) as failure:
            engine(plan)
        assert ioc.prefix in str(failure.value.__cause__)
