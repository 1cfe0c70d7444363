"""`scan_modes` and `reoptimise`."""

import asyncio
import contextlib
import itertools
from dataclasses import replace

import numpy as np
import pytest
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from designs import Design, scattered
from focal_orch import learn_hessian, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.physics import Rubidium
from focal_orch.plans import focal, reoptimise, scan_modes, survey
from seeds import SEED, fresh, usually

AXES = np.array([[0.8, -0.6], [0.6, 0.8]])


def peak(x, centre=(0, 0), curvatures=(6, 2)):
    return np.exp(-np.square((np.asarray(x) - centre) @ AXES) @ curvatures / 2)


@pytest.fixture(scope="module")
def known():
    design = Design(300, n=2, width=0.25)
    return design.fit(peak(design.points) + 0.002 * design.noise, bounds=(-2, 2))


def shine(lab, gain=1, noise=0.002, **shape):
    errors = itertools.cycle(noise * scattered(1000))
    lab.diode.truth = lambda x: gain * peak(x, **shape) + next(errors)


def findings(lab):
    (event,) = lab.events["findings"]
    return event


def test_a_scan_confirms_a_true_hessian(RE, lab, known, capsys):
    shine(lab)
    RE(scan_modes(known, *lab.devices))
    found = findings(lab)
    assert found["mode"] == [1, 2] and found["agrees"] == [True, True]
    assert found["curvature"] == pytest.approx([6, 2], rel=0.05)
    assert lab.column("objective") == pytest.approx(lab.column("predicted"), abs=0.08)
    assert np.array_equal(lab.knobs.value, known.optimum)
    assert capsys.readouterr().out.count("agrees") == 2


def test_a_scan_finds_the_mode_that_changed(RE, lab, known):
    shine(lab, curvatures=(6, 2.5))
    RE(scan_modes(known, *lab.devices, modes=[2, 1]))
    assert findings(lab)["agrees"] == [False, True]


@pytest.mark.parametrize("gain", [0.5, 1, 3])
def test_reoptimise_follows_a_knock_whatever_the_brightness(RE, lab, known, gain):
    shine(lab, gain, centre=(0.3, -0.2))
    RE(reoptimise(known, *lab.devices))
    found = findings(lab)
    assert lab.knobs.value == pytest.approx([0.3, -0.2], abs=0.02)
    assert found["optimum"] == lab.knobs.value.tolist()
    assert found["signals"][-1] == pytest.approx(gain, abs=0.01)
    assert len(lab.events["primary"]) == 3 * (2 * 2 + 4) + 4


def test_reoptimise_moves_only_in_the_leading_modes(RE, lab, known):
    shine(lab, centre=(0.3, -0.2))
    RE(reoptimise(known, *lab.devices, modes=1))
    moves = (np.array(lab.column("setpoint")) - known.optimum) @ known.eigenvectors
    assert np.abs(moves[:, 1]).max() < 1e-12
    assert moves[-1, 0] == pytest.approx(0.12, abs=0.01)
    assert findings(lab)["amplitudes"] == pytest.approx(moves[-1, :1])


def test_reoptimise_recovers_from_a_wild_shot(RE, lab, known):
    shine(lab, centre=(0.1, 0.1))
    lab.diode.faults = {5: -50.0}
    RE(reoptimise(known, *lab.devices))
    assert lab.knobs.value == pytest.approx([0.1, 0.1], abs=0.03)


def test_reoptimise_minimises_too(RE, lab, known):
    shine(lab, -1, centre=(0.3, -0.2))
    RE(reoptimise(replace(known, maximize=False), *lab.devices))
    assert lab.knobs.value == pytest.approx([0.3, -0.2], abs=0.02)


@pytest.mark.parametrize("plan", [scan_modes, reoptimise])
def test_no_point_passes_the_limits_of_scalar_motors(RE, lab, known, plan):
    # These motors raise at a point outside their limits, which would make a bad reading.
    motors = [SoftPositioner(name=name, limits=(-1, 0.05), init_pos=0) for name in "xy"]
    diode = SynSignal(lambda: peak([m.position for m in motors], (0.3, 0.3)), name="diode")
    RE(plan(known, [diode], motors))
    assert set(lab.column("fault")) == {""}
    assert np.max(lab.column("setpoint")) == pytest.approx(0.05)


def test_scans_wrap_at_the_end_of_a_period(RE, lab, known):
    lab.knobs.limits = None
    lab.diode.truth = lambda x: peak((x + 2) % 4 - 2)
    RE(scan_modes(replace(known, period=np.full(2, 4.0)), *lab.devices, bounds=(None, None)))
    points = np.array(lab.column("setpoint"))
    assert points.min() >= 0 and 3.9 < points.max() <= 4
    assert findings(lab)["curvature"] == pytest.approx([6, 2], rel=0.03)


def test_bad_readings_are_taken_again_and_a_streak_stops_the_run(RE, lab, known, new_lab):
    shine(lab, noise=0, centre=(0.2, 0))
    lab.diode.faults = {2: np.nan, 7: OSError("unplugged")}
    RE(reoptimise(known, *lab.devices))
    assert len(lab.events["primary"]) == 30
    assert lab.knobs.value == pytest.approx([0.2, 0], abs=0.01)
    lab.diode.faults = dict.fromkeys(range(36, 50), np.nan)
    with pytest.raises(RuntimeError, match="3 bad readings in a row, the last from diode"):
        RE(reoptimise(known, *lab.devices, max_failures=3, on_abort="best"))
    assert np.array_equal(lab.knobs.value, known.optimum)


@pytest.mark.parametrize("suspend", [False, True])
@pytest.mark.parametrize("every", [23, pytest.param(1, marks=pytest.mark.slow)])
def test_an_interruption_at_any_message_changes_nothing(RE, new_lab, known, suspend, every):
    async def light_returns():
        lab.diode.lit = True
        await asyncio.sleep(0)

    def hook(msg):
        number = next(count)
        if suspend and number == at - 12 and lab.start:  # The suspender lags by about a shot.
            lab.diode.lit = False
        if number == at:
            if suspend:
                RE.request_suspend(light_returns)
            else:
                RE.loop.create_task(RE._request_pause_coro(False))

    RE.msg_hook, outcomes, at, last = hook, [], -1, 0
    while at < last:
        token, count = RE.subscribe(lab := new_lab()), itertools.count()
        shine(lab, noise=0, centre=(0.2, 0))
        with contextlib.suppress(RunEngineInterrupted):
            RE(reoptimise(known, *lab.devices, sweeps=1, retake=3))
        if RE.state == "paused":
            RE.resume()
        RE.unsubscribe(token)
        outcomes.append((findings(lab), [(e["evaluation"], e["objective"]) for e in lab.told]))
        assert outcomes[-1] == outcomes[0], at
        at, last = at + every, last or next(count) - 25


@pytest.mark.parametrize(
    ("plan", "keywords", "message"),
    [
        (scan_modes, {"modes": [0]}, "from 1 to"),
        (scan_modes, {"modes": []}, "at least one"),
        (scan_modes, {"points": 3}, "points must"),
        (scan_modes, {"loss": -1}, "loss must"),
        (scan_modes, {"bounds": (0, 1), "x0": [0, 0]}, "no room along mode 2"),
        (reoptimise, {"modes": 3}, "modes must"),
        (reoptimise, {"sweeps": 0}, "sweeps must"),
        (reoptimise, {"x0": [0, 0, 0]}, "x0 has 3"),
        (reoptimise, {"x0": [0, 3]}, "outside its bounds"),
        (reoptimise, {"bounds": (-9, 9)}, "past the limits"),
        (reoptimise, {"evaluations": 9}, "unknown keyword"),
    ],
)
def test_bad_arguments_move_nothing(RE, lab, known, plan, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RE(plan(known, *lab.devices, **keywords))
    assert lab.knobs.moves == 0 and lab.start is None


@pytest.mark.parametrize("plan", [scan_modes, reoptimise])
def test_a_dry_run_moves_nothing(lab, known, plan, capsys):
    summarize_plan(plan(known, *lab.devices))
    assert "knobs ->" in capsys.readouterr().out and lab.knobs.moves == 0


@pytest.mark.slow
def test_a_stored_run_gives_the_modes_and_limits_and_the_new_optimum_is_stored(RE, lab, store):
    shine(lab)
    (uid,) = RE(survey(*lab.devices, evaluations=200, x0=0, max_step=0.3, seed=SEED + 1))
    shine(lab, centre=(0.2, -0.1))
    (again,) = RE(reoptimise(store.catalog[uid], *lab.devices))
    run = store.catalog[again]
    assert run.start["plan_args"]["run"] == uid
    assert np.array_equal(run["findings"].read()["optimum"][0], lab.knobs.value)
    assert lab.knobs.value == pytest.approx([0.2, -0.1], abs=0.02)
    points = run["primary"].read()["setpoint"].values
    assert np.array_equal(points[-1], lab.knobs.value)
    assert np.abs(points[4:8] - points[0]).max() <= 0.3

    (scan,) = RE(scan_modes(store.catalog[uid], *lab.devices, x0=lab.knobs.value, repeats=2))
    assert store.catalog[scan]["findings"].read()["agrees"].values.tolist() == [[True, True]]

    lab.knobs.name = "others"
    with pytest.raises(ValueError, match="had the controls knobs"):
        RE(reoptimise(store.catalog[uid], *lab.devices))
    (rough,) = RE(focal(*lab.devices, evaluations=12, survey=0))
    with pytest.raises(ValueError, match="no scale"):
        RE(scan_modes(store.catalog[rough], *lab.devices))


@pytest.mark.slow
@usually
def test_rubidium_is_regained_after_a_random_knock(RE, rng):
    atom = Rubidium(20, noise=0.01, seed=fresh())
    old = learn_hessian(atom, np.zeros(20), evaluations=4000, period=2 * np.pi)
    bench = simulated_bench("rubidium", 20, seed=fresh())
    before = bench.true_signal(old.optimum)
    bench.disturb(rng.normal(0, 0.25, 20))
    assert bench.true_signal(old.optimum) < 0.99 * before
    RE(reoptimise(old, bench.detectors, bench.controls))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99 * before


def test_a_device_may_have_the_name_of_one_of_the_plans_fields(RE, lab, known):
    shine(lab)
    lab.knobs.name = "amplitude"
    RE(reoptimise(known, *lab.devices, sweeps=1))
    assert lab.column("amplitude") == lab.column("focal_setpoint")
    assert any(lab.column("focal_amplitude"))


def test_an_abort_goes_to_no_centre_that_gave_only_bad_readings(RE, lab, known):
    shine(lab, centre=(0.3, -0.2))
    lab.diode.faults = dict.fromkeys(range(9, 20), np.nan)
    with pytest.raises(RuntimeError, match="bad readings"):
        RE(reoptimise(known, *lab.devices, max_failures=2, on_abort="best"))
    assert np.array_equal(lab.knobs.value, known.optimum)


@pytest.mark.parametrize("plan", [scan_modes, reoptimise])
def test_a_result_of_other_controls_is_refused(RE, lab, plan):
    documents = []
    RE(focal(*lab.devices, evaluations=60), lambda *pair: documents.append(pair))
    lab.knobs.name, lab.knobs.moves = "others", 0
    with pytest.raises(ValueError, match="had the controls knobs, not others"):
        RE(plan(recover_hessian(documents), *lab.devices))
    assert not lab.knobs.moves
