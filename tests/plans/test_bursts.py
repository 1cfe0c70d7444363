"""Hardware that plays a table."""

import re
import time

import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import summarize_plan
from event_model import DocumentNames, schema_validators
from ophyd.sim import SynSignal

from bursts import SEARCH, SHORT, START, BarePlayer, Table, bare, finish, peak
from designs import miss
from focal_orch import Basis, learn_hessian, recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import characterise, focal, lock, reoptimise, scan_modes
from focal_orch.views import export, write_report
from seeds import SEED, always, first_that, fresh, usually


def test_every_shot_is_a_row_with_its_own_time(RE, lab, store):
    table, commands = Table(capacity=10), set()
    RE.msg_hook = lambda msg: commands.add(msg.command)
    (uid,) = RE(focal(*table.devices, **SEARCH))

    assert {"prepare", "kickoff", "complete", "collect"} <= commands
    assert max(map(len, table.played)) == 10 and len(table.played) < 35
    for page in lab.pages:
        schema_validators[DocumentNames.event_page].validate(page)
    assert len({uid for page in lab.pages for uid in page["uid"]}) == 200
    rows = store.catalog[uid]["primary"].read()
    assert rows["evaluation"].values.tolist() == list(range(1, 201))
    np.testing.assert_array_equal(rows["setpoint"], table.rows[:200])
    np.testing.assert_array_equal(rows["shaper_signal"], rows["objective"])
    np.testing.assert_allclose(rows["objective"], peak(table.rows[:200]))
    assert np.all(np.diff(rows["time"]) > 0)
    (stored,) = lab.events["result"]
    np.testing.assert_array_equal(table.rows[-1], stored["optimum"])
    np.testing.assert_allclose(recover_hessian(store.catalog[uid]).matrix, stored["matrix"])


@pytest.mark.slow
@usually
def test_devices_need_only_the_protocols(RE, new_lab):
    detectors, player = bare()
    finish(RE, focal(detectors, player, burst=9, **SEARCH | {"seed": fresh()}), lab := new_lab())
    (result,) = lab.events["result"]
    always(max(map(len, player.played)) == 9, "burst is the most rows")
    always(np.array_equal(player.played[-1][-1], result["optimum"]), "it ends on the optimum")
    times = np.concatenate([page["time"] for page in lab.pages])
    always(np.all(np.diff(times) > 0) and times[0] > lab.start["time"], "the times are ours")
    assert result["trusted"] and miss(result["matrix"], np.diag([2, 6])) < 0.05


def test_a_motor_that_flies_is_still_moved_shot_by_shot(RE, lab):
    lab.knobs.prepare = lab.knobs.kickoff = lab.knobs.complete = pytest.fail
    lab.diode.kickoff = lab.diode.complete = lab.diode.collect = pytest.fail
    lab.diode.describe_collect = pytest.fail
    RE(focal(*lab.devices, evaluations=10))
    assert lab.diode.triggers == 10


def test_a_control_that_does_not_hold_its_last_row_is_set_at_the_end(RE, lab):
    detectors, player = bare()
    lab.knobs.capacity, lab.knobs.prepare = 20, player.prepare
    lab.knobs.kickoff, lab.knobs.complete = player.kickoff, player.complete
    RE(focal(detectors, lab.knobs, evaluations=60, goal="optimum"))
    np.testing.assert_array_equal(lab.knobs.value, lab.events["result"][0]["optimum"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"burst": 21}, "burst is 21, and shaper holds 20 rows"),
        ({"burst": 0}, "burst must be"),
        ({"objective": "slow"}, "not one of the devices' scalar fields: shaper_signal"),
        ({"x0": [0, 0, 0]}, "x0 has 3 controls"),
    ],
)
def test_mistakes_are_refused_before_anything_is_loaded(RE, keywords, message):
    table = Table()
    with pytest.raises(ValueError, match=message):
        RE(focal([table.shaper, SynSignal(name="slow")], table.shaper, **SEARCH | keywords))
    assert not table.played


def test_burst_needs_hardware_for_it(RE, lab):
    with pytest.raises(ValueError, match="knobs takes one setting at a time"):
        RE(focal(*lab.devices, evaluations=10, burst=5))
    with pytest.raises(TypeError, match="a detector must collect"):
        RE(focal([lab.diode], BarePlayer(), evaluations=10))


def test_the_best_effort_table_lists_each_shot(RE, capsys):
    (callback := BestEffortCallback()).disable_plots()
    RE(focal(*Table().devices, **SHORT), callback)
    assert len(re.findall(r"^\| +\d+ \|", capsys.readouterr().out, re.MULTILINE)) == 12


def test_a_dry_run_fires_nothing(capsys):
    table = Table()
    summarize_plan(focal(*table.devices, **SHORT))
    assert "Close Run" in capsys.readouterr().out and not table.played


@pytest.fixture(scope="module")
def known():
    table = Table(noise=0.002)
    return first_that(
        lambda result: result.trusted,
        lambda: learn_hessian(lambda x: table(x[None])[0], START, bounds=(-2, 2), evaluations=300),
    )


@usually
def test_a_lock_holds_with_a_pair_in_each_table(RE, known):
    table = Table(noise=0.002)
    table.replies = dict.fromkeys(range(400), lambda r: (table.shift.__iadd__(0.002), r)[1])
    table.replies[30] = lambda readings: readings * [np.nan, *np.ones(len(readings) - 1)]
    RE(lock(known, *table.devices, evaluations=301))
    always(301 <= len(table.rows) <= 302 and len(table.played) < 160, "it keeps to its budget")
    assert peak(table.rows[-1] - table.shift) > 0.98 and peak(table.shift) < 0.85


@usually
def test_the_plans_along_the_modes_fill_their_tables(RE, new_lab, known):
    table = Table(capacity=100, noise=0.002)
    table.replies[1] = lambda readings: np.append(np.nan, readings[1:])
    finish(RE, scan_modes(known, *table.devices), scans := new_lab())
    always([*map(len, table.played)] == [60, 1, 60, 1], "one table a mode, and the bad shot again")
    table.shift, table.played = np.array([0.2, 0.1]), [None]
    finish(RE, reoptimise(known, *table.devices), new_lab())
    always(len(table.played) <= 9, "two tables a sweep")
    assert all(scans.events["findings"][0]["agrees"])
    assert peak(table.played[-1][-1] - table.shift) > 0.99


def test_characterise_times_the_loading_and_the_rows(RE, lab):
    bench = simulated_bench(
        "shg", 8, 1e-4, SEED, burst=100, rate=2000, settle_time=0.02, unsettled=0.5
    )
    RE(characterise(bench.detectors, bench.controls, step=1.0, evaluations=1000))
    (found,) = lab.events["characterisation"]
    assert found["move_time"] >= 0.02 and found["read_time"] >= 5e-4 and len(lab.pages) == 4
    assert 5e-4 < found["settle_time"] < np.inf
    shot = found["read_time"] + found["settle_time"]
    assert found["duration"] == pytest.approx(10 * found["move_time"] + 1000 * shot)


@pytest.mark.slow
@usually
def test_a_basis_a_prior_and_the_report(RE, store, tmp_path):
    bench = simulated_bench("shg", n=64, seed=fresh(), dispersion=300, burst=200)
    basis = Basis.dispersion(bench.slm.read_configuration()["slm_wavelengths"]["value"])
    (uid,) = RE(focal(bench.detectors, bench.controls, evaluations=1000, x0=0, basis=basis))
    result = recover_hessian(store.catalog[uid])
    always(write_report(store.catalog[uid], tmp_path / f"{uid}.html").exists(), "it has a page")
    export(store.catalog[uid], tmp_path / f"{uid}.nc")
    assert result.trusted and bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99
    RE(focal(bench.detectors, bench.controls, evaluations=100, prior=result, goal="optimum"))
    assert bench.true_signal(bench.slm.read()["slm"]["value"]) > 0.99


@pytest.mark.slow
def test_the_shots_do_not_depend_on_how_fast_they_come(RE, new_lab):
    labs = []
    for wait in 0, 0.05:
        table = Table(capacity=100)
        table.replies = dict.fromkeys(range(99), lambda r, wait=wait: time.sleep(wait) or r)
        finish(RE, focal(*table.devices, **SEARCH | {"evaluations": 3000}), lab := new_lab())
        labs.append(lab)
    np.testing.assert_array_equal(*(lab.column("setpoint") for lab in labs))
