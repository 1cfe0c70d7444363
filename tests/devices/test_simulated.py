import threading
from types import SimpleNamespace

import numpy as np
import ophyd
import pytest
from bluesky import plan_stubs as bps
from bluesky.plans import count
from event_model import DocumentNames, schema_validators

from designs import scattered
from focal_orch.devices import read_spectrum, simulated_bench
from seeds import SEED, fresh, usually

NAMES = ["shg", "rubidium", "ellipse"]


def shots(bench, x, number=1):
    bench.slm.set(x).wait(5)
    taken = []
    for _ in range(number):
        bench.photodiode.trigger().wait(5)
        taken.append(bench.photodiode.read()["photodiode"]["value"])
    return np.array(taken)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n", [2, 7, 640])
def test_a_quiet_bench_reads_its_true_signal(name, n):
    bench = simulated_bench(name, n, noise=0, phase_noise=0, bits=24, seed=SEED)
    x = np.random.default_rng(SEED).normal(0, 1, n)
    assert shots(bench, x) == pytest.approx(bench.true_signal(x), rel=1e-4)
    assert bench.slm.read()["slm"]["value"] == x.tolist()
    assert bench.true_hessian(x).shape == (n, n)


@pytest.mark.parametrize("name", NAMES)
def test_a_run_records_the_settings(engine, name):
    bench, documents = simulated_bench(name, 7, shots=3, seed=SEED), []
    engine(count([bench.photodiode, bench.slm]), lambda *pair: documents.append(pair))
    descriptor = dict(documents)["descriptor"]
    schema_validators[DocumentNames.descriptor].validate(descriptor)
    assert isinstance(bench.slm, ophyd.Device) and isinstance(bench.photodiode, ophyd.Device)
    assert descriptor["hints"] == {"photodiode": {"fields": ["photodiode"]}, "slm": {"fields": []}}
    assert descriptor["configuration"]["photodiode"]["data"]["photodiode_shots"] == 3
    slm = descriptor["configuration"]["slm"]["data"]
    if name == "ellipse":
        assert (bench.slm.period, bench.slm.limits) == (None, (-5, 5))
        assert bench.options == {"maximize": False}
    else:
        assert [key for key in slm if key.endswith("_wavelengths")] == ["slm_wavelengths"]
        assert slm["slm_wavelengths"][3] == pytest.approx(780, abs=0.3)


def test_a_shot_starts_no_thread(monkeypatch):
    bench = simulated_bench("shg", 8, seed=SEED)
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    assert bench.slm.set(np.zeros(8)).success
    assert bench.photodiode.trigger().success


def test_seeds_fix_the_start_and_the_noise():
    def record(seed):
        bench = simulated_bench("shg", 8, seed=seed)
        return [*bench.slm.read()["slm"]["value"], *shots(bench, np.zeros(8), 2)]

    assert record(SEED) == record(SEED)
    assert not set(record(SEED)) & set(record(SEED + 1))
    assert simulated_bench("rubidium", seed=SEED).slm.read()["slm"]["value"] == [0] * 80


def test_the_light_sees_the_old_mask_until_the_new_one_settles(engine, monkeypatch):
    settled, waits = threading.Event(), []
    clock = SimpleNamespace(sleep=lambda seconds: (waits.append(seconds), settled.wait(60)))
    monkeypatch.setattr("focal_orch.devices._simulated.time", clock)
    bench = simulated_bench("shg", 16, noise=0, settle_time=0.3, seed=SEED)
    before = bench.true_signal(bench.slm.read()["slm"]["value"])
    status = bench.slm.set(np.zeros(16))
    bench.photodiode.trigger()
    assert not status.done
    assert bench.photodiode.read()["photodiode"]["value"] == pytest.approx(before, abs=0.002) != 1
    settled.set()
    status.wait(5)
    engine(bps.mv(bench.slm.settle_time, 0))
    assert shots(bench, np.zeros(16)) == pytest.approx(1)
    assert waits == [0.3]


def test_the_light_sees_whole_levels():
    bench = simulated_bench("shg", 8, noise=0, bits=2, seed=SEED)
    x = np.array([0.7, -0.7] * 4)
    assert bench.true_signal(x) < 0.9
    assert shots(bench, x) == pytest.approx(1)


@pytest.mark.parametrize(
    ("imperfection", "mean", "scatter"),
    [
        ({"noise": 0.1}, 1, 0.1),
        ({"noise": 0.1, "shots": 4}, 1, 0.05),
        ({"noise": 0, "fluctuation": 0.03}, 1, 0.03),
    ],
)
@usually
def test_noise_has_the_stated_size(imperfection, mean, scatter):
    taken = shots(simulated_bench("shg", 8, seed=fresh(), **imperfection), np.zeros(8), 2000)
    assert taken.mean() == pytest.approx(mean, abs=0.01)
    assert taken.std() == pytest.approx(scatter, rel=0.06)


@pytest.mark.parametrize(
    ("name", "given", "level"), [("shg", 0.05, 0.05), ("ellipse", None, 0.025)]
)
@usually
def test_input_noise_costs_half_the_hessians_trace(name, given, level):
    bench, x = simulated_bench(name, 20, noise=0, phase_noise=given, seed=fresh()), np.zeros(20)
    loss = abs(shots(bench, x, 2000).mean() - bench.true_signal(x))
    assert loss == pytest.approx(level**2 * np.trace(bench.true_hessian(x)) / 2, rel=0.06)


def test_drift_is_per_thousand_shots():
    taken = shots(simulated_bench("shg", 8, noise=0, drift=-0.05, seed=SEED), np.zeros(8), 1001)
    assert taken[[0, -1]] == pytest.approx([1, 0.95])


def quiet_bowl(**faults):
    """Reads as the square of where its first control really is. It starts at rest at 0."""
    bench = simulated_bench("ellipse", 2, noise=0, phase_noise=0, seed=SEED, **faults)
    bench.slm.set([-5, -5])
    shots(bench, [0, faults.get("backlash", 0) / 2], 50)
    return lambda *path: [shots(bench, [x, 0])[0] for x in path]


@pytest.mark.parametrize(
    ("fault", "path", "readings"),
    [
        ({"detector_memory": 0.25}, [2, 2, 0], [3, 3.75, 0.9375]),
        ({"unsettled": 0.25}, [2, 2, 0], np.square([1.5, 1.875, 0.46875])),
        ({"backlash": 0.2}, [2, 1.85, 1, 3], np.square([1.9, 1.9, 1.1, 2.9])),
        ({"step": 0.5}, [0.2, 0.3, 1.7], np.square([0, 0.5, 1.5])),
    ],
    ids=str,
)
def test_faults_of_the_controls_and_the_detector(fault, path, readings):
    assert quiet_bowl(**fault)(*path) == pytest.approx(readings, abs=1e-9)


def test_an_unsettled_phase_goes_the_short_way_round():
    bench = simulated_bench("shg", 4, noise=0, bits=24, unsettled=0.25, seed=SEED)
    x = np.array([0, 0.4, 0, 0])
    shots(bench, x, 50)
    assert shots(bench, -x) == pytest.approx(bench.true_signal(-x / 2))


@pytest.mark.slow
@usually
def test_faults_of_the_source():
    def taken(**fault):
        return shots(simulated_bench("shg", 4, noise=0, seed=fresh(), **fault), np.zeros(4), 12_000)

    def correlation(values, lag):
        return np.corrcoef(values[lag:], values[:-lag])[0, 1]

    scattered = taken(scatter=0.5)
    assert (scattered.mean(), scattered.std()) == pytest.approx((1, 0.5), abs=0.03)
    assert scattered.min() > 0 and abs(correlation(scattered, 1)) < 0.05
    flickering = taken(flicker=0.05)
    assert np.sqrt(np.mean((flickering - 1) ** 2)) == pytest.approx(0.05, rel=0.25)
    assert 0.85 < correlation(flickering, 1) < 0.97 and 0.2 < correlation(flickering, 30) < 0.7
    misfiring = taken(misfires=0.1)
    assert set(misfiring.round(9)) == {0, 1} and misfiring.mean() == pytest.approx(0.9, abs=0.015)


@usually
def test_the_optimum_wanders_slowly_by_the_stated_amount():
    bench, x = (
        simulated_bench("ellipse", 400, noise=0, phase_noise=0, wander=0.1, seed=fresh()),
        np.zeros(400),
    )
    loss = shots(bench, x, 4000) / (0.1**2 * np.trace(bench.true_hessian(x)) / 2)
    assert loss[:10].max() < 0.05 and np.abs(np.diff(loss)).max() < 0.1
    assert loss[2000:].mean() == pytest.approx(1, rel=0.25)


def test_a_bench_without_faults_is_the_one_first_released():
    bench = simulated_bench("shg", 4, seed=3, fluctuation=0.1, phase_noise=0.1)  # seed as released
    assert shots(bench, np.ones(4), 2) == pytest.approx(
        [1.0355965243763126, 0.990462275677529], rel=1e-12
    )
    recorded = {key.removeprefix("photodiode_") for key in bench.photodiode.read_configuration()}
    assert recorded == {
        *("simulation", "seed", "shots", "noise", "fluctuation", "phase_noise", "drift"),
        *("dispersion", "amplitudes"),
    }


def test_faults_leave_the_noise_as_it_is():
    plain, faulty = (
        shots(simulated_bench("shg", 4, misfires=share, seed=SEED), np.zeros(4), 50)
        for share in (0, 0.3)
    )
    assert set((plain - faulty).round(9)) == {0, 1}


def test_dispersion_and_disturbance_move_the_optimum():
    bench = simulated_bench("shg", 40, noise=0, dispersion=400, seed=SEED)
    frequency = (
        2
        * np.pi
        * 299.792458
        / np.array(bench.slm.read_configuration()["slm_wavelengths"]["value"])
    )
    optimum = -200 * (frequency - frequency.mean()) ** 2
    assert shots(bench, np.zeros(40)) < 0.6
    assert shots(bench, optimum) == pytest.approx(1, abs=1e-4)
    ideal = simulated_bench("shg", 40, seed=SEED).true_hessian(np.zeros(40))
    assert bench.true_hessian(optimum) == pytest.approx(ideal, abs=1e-5)
    knock = 0.5 * scattered(40)
    bench.disturb(knock)
    assert shots(bench, optimum) < 0.9
    assert shots(bench, optimum - knock) == pytest.approx(1, abs=1e-4)


def test_a_measured_spectrum_shapes_the_hessian(benches):
    path = benches / "calibration" / "spectrum.csv"
    bench, spectrum = simulated_bench("shg", 60, spectrum=path, seed=SEED), read_spectrum(path)
    nm = bench.slm.read_configuration()["slm_wavelengths"]["value"]
    stiffness = np.diag(bench.true_hessian(np.zeros(60)))
    assert np.corrcoef(stiffness, np.interp(nm, *spectrum))[0, 1] > 0.98
    assert simulated_bench("shg", 60, spectrum=spectrum, seed=SEED).true_signal(
        nm
    ) == bench.true_signal(nm)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: simulated_bench("sgh"), "choose shg"),
        (lambda: simulated_bench("shg", 641), "to 640"),
        (lambda: simulated_bench("shg", noise=np.nan), "noise"),
        (lambda: simulated_bench("shg", misfires=3), "misfires must be a share"),
        (lambda: simulated_bench("shg", backlash=-1), "backlash must be finite"),
        (lambda: simulated_bench("shg", 4).true_signal([0]), "expected 4 controls"),
        (lambda: simulated_bench("shg", shots=0), "shots"),
        (lambda: simulated_bench("shg", settle_time=-1), "settle_time"),
        (lambda: simulated_bench("shg", rotated=True), "only the ellipse"),
        (lambda: simulated_bench("ellipse", dispersion=1), "no laser"),
        (lambda: simulated_bench("ellipse", 2).slm.set([0, 6]), "from -5.0 to 5.0"),
        (lambda: simulated_bench("shg", 2).slm.set([0, np.nan]), "finite"),
        (lambda: simulated_bench("shg", 2).slm.set([0, 1, 2]), "takes 2 controls"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
