"""A basis, a prior and a lock, in the plans."""

import asyncio
import contextlib
import itertools
import time

import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynSignal

from designs import Design
from focal_orch import Basis, learn_hessian, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import characterise, focal, lock, reoptimise, resume, scan_modes
from seeds import always, fresh, usually


def peak(x, top=(0, 0)):
    return np.exp(-np.square(np.subtract(x, top)) @ [3, 1])


@pytest.fixture(scope="module")
def known():
    design = Design(300, n=2, width=0.25)
    return design.fit(peak(design.points) + 0.002 * design.noise, bounds=(-2, 2))


@pytest.fixture
def documents(RE):
    kept = []
    RE.subscribe(lambda *pair: kept.append(pair))
    return kept


def shine(lab, rng, top=lambda shot: (0, 0), source=lambda shot: 1):
    def light(x):
        shot = lab.diode.triggers
        return source(shot) * peak(x, top(shot)) + rng.normal(0, 0.003)

    lab.diode.truth, lab.knobs.value = light, np.zeros(2)


def at_shot(RE, lab, shot, act):
    def hook(msg):
        if lab.diode.triggers == shot and msg.command == "checkpoint":
            RE.msg_hook = None
            act()

    RE.msg_hook = hook


def kill(RE, plan, lab, shot):
    at_shot(RE, lab, shot, lambda: RE.loop.create_task(RE._halt_coro()))
    with pytest.raises(RunEngineInterrupted):
        RE(plan)


@pytest.mark.slow
@usually
def test_a_calibrated_shaper_s_dispersion_through_a_resume(RE, documents):
    documents.clear()
    bench = simulated_bench("shg", 64, seed=fresh(), dispersion=600)
    devices, masks = (bench.detectors, bench.controls), []
    RE(focal(*devices, x0=0, evaluations=30, basis="dispersion"))
    RE(resume(list(documents), *devices, evaluations=110, bounds={"TOD": (-2e4, 2e4)}))
    result = recover_hessian(documents)
    for _, doc in documents:
        if "setpoint" in (data := doc.get("data", {})):
            masks.append(data["setpoint"])
            shapes = Basis.dispersion(bench.slm.read_configuration()["slm_wavelengths"]["value"])
            gap = np.exp(1j * (shapes.matrix @ data["coefficients"] - masks[-1]))
            always(np.allclose(gap, 1), "each row has its coefficients and its mask")
    always(np.shape(masks) == (110, 64) and result.names == ("GDD", "TOD"), "all is stored")
    assert result.trusted and result.optimum[0] == pytest.approx(-600, abs=15)
    assert bench.slm.read()["slm"]["value"] == pytest.approx(result.setting)

    bench.disturb(shapes.matrix @ [120, 0])
    RE(scan_modes(result, *devices, repeats=2, x0=result.setting))
    RE(reoptimise(result, *devices))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99
    bench.disturb(shapes.matrix @ [0, 2500])
    RE(lock(result, *devices, evaluations=60))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99
    moved = next(
        doc["data"]["moved"] for _, doc in documents[::-1] if "moved" in doc.get("data", ())
    )
    assert moved[1] == pytest.approx(-2500, abs=700)


@pytest.mark.parametrize(
    "plan",
    [
        lambda known, *devices, **basis: characterise(*devices, shots=10, max_wait=1e-4, **basis),
        lambda known, *devices, **basis: focal(*devices, evaluations=20, prior=known, **basis),
        lambda known, *devices, **basis: lock(known, *devices, evaluations=40, **basis),
        reoptimise,
        scan_modes,
    ],
)
def test_every_plan_keeps_to_a_basis(RE, lab, known, rng, plan):
    shine(lab, rng, lambda shot: (0.2, -0.3))
    lab.knobs.value = known.optimum
    RE(plan(known, *lab.devices, basis=[1, 2]))
    steps = np.array(lab.column("setpoint")) - known.optimum
    assert np.abs(steps @ [2, -1]).max() < 1e-9 and np.abs(steps).max() > 0.01


@usually
def test_a_warm_start_keeps_to_the_earlier_run_s_limits_and_resumes(RE, new_lab, rng, documents):
    documents.clear()
    shine(lab := new_lab(), rng)
    heat = SynSignal(lambda: lab.knobs.value[1], name="heat")
    devices, rules = ([lab.diode, heat], lab.knobs), {"limits": {"heat": (None, 1.5)}}
    RE(focal(*devices, objective="diode", evaluations=70, bounds=(-1, 1), **rules))
    before, _ = list(documents), documents.clear()
    shine(lab, rng, lambda shot: (0.3, 0.5))
    kill(
        RE,
        focal(*devices, evaluations=30, prior=before, goal="optimum", limits={"diode": (None, 9)}),
        lab,
        78,
    )
    RE(resume(list(documents), *devices), lab)
    entry = lab.start["focal"]
    assert entry["handling"]["limits"] == {"heat": [None, 1.5], "diode": [None, 9]}
    assert entry["settings"]["high"] == [1, 1]
    assert entry["settings"]["prior"]["uid"] == before[0][1]["uid"]
    assert peak(lab.knobs.value, (0.3, 0.5)) > 0.99
    lab.knobs.name = "others"
    with pytest.raises(ValueError, match="had the controls knobs"):
        RE(focal(*devices, evaluations=30, prior=before))


@usually
def test_a_lock_follows_through_a_pause_a_suspension_and_a_kill(RE, new_lab, known, rng, documents):
    documents.clear()
    shine(lab := new_lab(), rng, lambda shot: (shot / 1000, -shot / 500))
    at_shot(RE, lab, 60, lambda: RE.loop.create_task(RE._request_pause_coro(False)))
    with contextlib.suppress(RunEngineInterrupted):
        RE(lock(known, *lab.devices, evaluations=300, retake=4, md={"sample": "BBO"}))

    def suspend():
        RE.request_suspend(lambda: asyncio.sleep(0))
        at_shot(RE, lab, 200, lambda: RE.loop.create_task(RE._halt_coro()))

    at_shot(RE, lab, 120, suspend)
    with pytest.raises(RunEngineInterrupted):
        RE.resume()
    RE(resume(list(documents), *lab.devices), lab)
    (found,) = lab.events["findings"]
    always(lab.column("evaluation")[-1] == 300 and lab.start["sample"] == "BBO", "it goes on")
    assert 0 < found["loss"] < 0.03
    assert found["setting"] == lab.knobs.value.tolist()
    assert found["moved"] == pytest.approx([0.304, -0.608], abs=0.06)
    with pytest.raises(ValueError, match="is finished"):
        RE(resume(list(documents), *lab.devices))
    with pytest.raises(ValueError, match="is a lock"):
        recover_hessian(documents)


def test_a_basis_does_not_take_the_controls_from_a_better_place(RE, lab, known, rng, caplog):
    shine(lab, rng, lambda shot: (0.6, -0.9))
    lab.knobs.value = np.array([0.6, -0.9])
    RE(focal(*lab.devices, evaluations=16, prior=known, basis=[1, 2], goal="optimum"))
    assert peak(lab.knobs.value, (0.6, -0.9)) > 0.98 and "starts where they are" in caplog.text


def test_a_peak_that_is_gone_stops_the_lock_on_its_last_centre(RE, lab, known, rng):
    shine(lab, rng, lambda shot: (0.1, 0.1), lambda shot: shot < 60)
    with pytest.raises(RuntimeError, match="no peak for 150 shots"):
        RE(lock(known, *lab.devices, evaluations=300))
    assert [state for state, _ in itertools.groupby(lab.column("state", "track"))] == [
        "held",
        "dark",
        "lost",
    ]
    assert peak(lab.knobs.value, (0.1, 0.1)) > 0.98 and lab.stop["exit_status"] == "fail"


def test_an_abort_leaves_an_endless_lock_on_its_centre(RE, lab, known, rng):
    shine(lab, rng)
    at_shot(RE, lab, 10, lambda: RE.loop.create_task(RE._request_pause_coro(False)))
    with pytest.raises(RunEngineInterrupted):
        RE(lock(known, *lab.devices))
    RE.abort()
    assert peak(lab.knobs.value) > 0.997
    assert lab.column("setting", "track")[-1] == lab.knobs.value.tolist()


@pytest.mark.slow
def test_a_stored_run_is_a_prior_and_so_is_a_lock(RE, lab, store, rng):
    shine(lab, rng)
    (first,) = RE(focal(*lab.devices, evaluations=60, bounds=(-1, 1)))
    (night,) = RE(lock(store.catalog[first], *lab.devices, evaluations=30))
    RE(focal(*lab.devices, evaluations=12, prior=store.catalog[night], goal="optimum"))
    assert lab.start["plan_args"]["prior"] == first
    seen = []
    learn_hessian(
        lambda x: seen.append(x) or -peak(x), [0, 0], evaluations=30, prior=store.catalog[first]
    )
    assert np.abs(seen).max() <= 1


def test_a_lock_keeps_its_pace_and_ends_on_time(RE, lab, known, rng):
    shine(lab, rng)
    began = time.monotonic()
    RE(lock(known, *lab.devices, duration=0.3, interval=0.05))
    assert time.monotonic() - began >= 0.3 and 1 <= lab.diode.triggers <= 7


@usually
def test_a_lock_backs_off_from_its_limits(RE, new_lab, known, rng):
    shine(lab := new_lab(), rng, lambda shot: (0, shot / 400))
    heat = SynSignal(lambda: lab.knobs.value[1], name="heat")
    rules = {"limits": {"heat": (None, 0.3)}, "objective": "diode"}
    RE(lock(known, [lab.diode, heat], lab.knobs, evaluations=300, **rules), lab)
    assert 0 < sum(lab.column("beyond_limits")) < 10 and 0 < lab.knobs.value[1] <= 0.3


@pytest.mark.parametrize("better", ["controls", "prior"])
def test_a_lock_starts_where_the_signal_is(RE, lab, known, rng, better):
    there = np.array([1.5, -1.8])
    shine(lab, rng, lambda shot: there * (better == "controls"))
    lab.knobs.value = there
    RE(lock(known, *lab.devices, evaluations=40))
    assert peak(lab.knobs.value, there * (better == "controls")) > 0.99


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"duration": "8h"}, "duration, in seconds"),
        ({"interval": -1}, "interval"),
        ({"evaluations": 0}, "evaluations must"),
        ({"modes": 0}, "modes must"),
        ({"x0": [0, 3]}, "outside its bounds"),
        ({"goal": "optimum"}, "unknown keyword"),
    ],
)
def test_bad_arguments_of_a_lock_move_nothing(RE, lab, known, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RE(lock(known, *lab.devices, **keywords))
    assert lab.knobs.moves == 0 and lab.start is None


def test_a_dry_run_of_an_endless_lock_ends(lab, known, capsys):
    summarize_plan(lock(known, *lab.devices))
    assert "knobs ->" in capsys.readouterr().out and lab.knobs.moves == 0


@pytest.mark.slow
@usually
def test_a_shaper_s_chirp_is_regained_and_then_held(RE, rng, documents):
    bench = simulated_bench("shg", 40, seed=fresh())
    devices, chirp = (bench.detectors, bench.controls), 5 * np.linspace(-1, 1, 40) ** 2
    before = learn_hessian(
        lambda x: bench.true_signal(x) + rng.normal(0, 0.01),
        np.zeros(40),
        evaluations=3000,
        period=2 * np.pi,
    )
    bench.disturb(chirp)
    RE(reoptimise(before, *devices))
    assert bench.true_signal(before.optimum) < 0.8
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.97
    bench.disturb(chirp / 2)
    RE(lock(before, *devices, evaluations=1200))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.98
    start = next(doc for name, doc in documents[::-1] if name == "start")
    assert start["focal"]["lock"]["names"][0] == "GDD"
