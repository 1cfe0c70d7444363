"""What a release stored opens, whole, in every later one. Never rewrite these fixtures."""

import hashlib
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd.sim import SynAxis, SynSignal

from designs import miss
from focal_orch import Focal, open_store, recover_hessian
from focal_orch._runs import StoredRun, read_history, stored_result
from focal_orch.devices import Sequencer, simulated_bench
from focal_orch.plans import resume
from focal_orch.views import export, write_report
from seeds import SEED, always, fresh, usually

FIXTURES = Path(__file__).parent / "fixtures"

# The runs of format-1-killed, by the stage that SIGKILL met: uid, shots and their digest.
KILLED = {
    "first probe": ("7eee77ed", 5, "cdb2b899cdcf4c66"),
    "climb": ("fa8ff5ff", 93, "f4c951e4021b0952"),
    "polish": ("4d32deb4", 159, "bb1214528ccf4b63"),
    "second probe": ("c67f929c", 365, "c4bfdc9be9d7c99c"),
    "first round": ("545a0e5f", 335, "c143468a66c28719"),
    "later round": ("a8bfc7c9", 597, "dd4084280e4bec45"),
    "later round, SLM": ("167561f5", 551, "e30f7f6df8032014"),
    "paper's climb": ("1f231d4c", 103, "e5b5d1694e4f0b31"),
}


# Those of format-2-killed. Most hold `yaw`, and have limits on `heat`.
KILLED_2 = {
    "first probe": ("31d14dd9", 10, "d32b7c96d0795e11"),
    "scale": ("e0b8d753", 57, "7d8b9f6bb153cd3f"),
    "climb": ("05214c8d", 78, "d2d2a7c6178e8954"),
    "polish": ("d4e4656a", 149, "41a519810fe24c12"),
    "second probe": ("5ca9d33b", 262, "2553020d27983b9b"),
    "first round": ("0f424f99", 315, "bfc81fbe28c1aafe"),
    "later round": ("6f3db1dd", 428, "8c88bc9b9b00ed82"),
    "paper's climb": ("d95e54a1", 77, "f7b897fb95a3603e"),
    "sweep": ("7fe783a4", 450, "cfa03efda1f24261"),
    "finished": ("835ad8c5", 200, "307619db54a010f7"),
}

KILLED_3 = {"later round": ("66635460", 428, "8c88bc9b9b00ed82")}


class Mirror:
    """Simulated motors with encoders, and a noisy diode that peaks at `PEAK`."""

    PEAK = np.array([0.3, -0.2, 0.1])
    CURVATURE = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])

    def __init__(self, n, seed):
        self.peak, self.curvature = self.PEAK[:n], self.CURVATURE[:n, :n]
        self.controls = [
            SynAxis(name=name, value=-0.4, readback_func=lambda x: round(x, 4))
            for name in ("pitch", "yaw", "focus")[:n]
        ]
        rng = np.random.default_rng(seed)

        def shot():
            position = [motor.position for motor in self.controls]
            return self.true_signal(position) + 0.002 * rng.standard_normal()

        self.detectors = [SynSignal(shot, name="diode", kind="hinted")]
        self.heat = SynSignal(lambda: 10 * self.controls[0].position, name="heat")

    def true_signal(self, x):
        return float(np.exp(-(x - self.peak) @ self.curvature @ (x - self.peak) / 2))

    def true_hessian(self, x):
        slope = self.curvature @ (x - self.peak)
        return self.true_signal(x) * (self.curvature - np.outer(slope, slope))


def bench_of(run):
    """The devices of a stored run, as a new process finds them."""
    motors = run.start["motors"]
    if "pitch" in motors:
        return Mirror(len(motors), seed=fresh())
    return simulated_bench("shg", n=3, noise=0.002, seed=fresh())


def error(result, bench):
    return miss(result.matrix, bench.true_hessian(result.optimum))


@pytest.fixture
def killed(request, tmp_path):
    """A store of the run that was killed in this stage, and that run, checked to be whole."""
    stage, number = request.param if isinstance(request.param, tuple) else (request.param, 1)
    uid, shots, expected = (KILLED, KILLED_2, KILLED_3)[number - 1][stage]
    folder = shutil.copytree(FIXTURES / f"format-{number}-killed", tmp_path / "store")
    for journal in (folder / "journal").iterdir():
        if not journal.name.startswith(uid):
            journal.unlink()
    with open_store(folder) as store:
        run = store.catalog[uid]
        assert run.start["killed_in"] == stage
        assert run.stop.get("interrupted", False) == (stage != "finished")
        assert (run.stop["num_events"]["primary"], digest(run)) == (shots, expected)
        yield store, run


def digest(run):
    shots = run["primary"].read()
    data = shots["setpoint"].values.tobytes() + shots["objective"].values.tobytes()
    return hashlib.sha256(data).hexdigest()[:16]


@pytest.mark.slow
@usually
def test_format_2_opens_and_resumes_from_its_checkpoint(tmp_path):
    """Two simulated motors, killed at shot 400 of 600."""
    with open_store(shutil.copytree(FIXTURES / "format-2", tmp_path / str(fresh()))) as store:
        run, bench = store.catalog[-1], Mirror(2, seed=fresh())
        assert (run.start["focal"]["format"], digest(run)) == (2, "2a83a76bbe28717f")
        assert recover_hessian(run).names == ("pitch", "yaw")
        (uid,) = RunEngine()(resume(run, bench.detectors, bench.controls), store)
        result = recover_hessian(store.catalog[uid])
    always(result.evaluations == 600, "a resume uses up the budget")
    assert result.trusted, result.warnings
    assert error(result, bench) < 0.05


@pytest.mark.slow
def test_format_1_opens_fits_and_resumes(tmp_path):
    """A simulated SHG run in three controls, killed at shot 250 and resumed to 450."""
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "store")
    bench = simulated_bench("shg", n=3, seed=SEED)
    with open_store(folder) as store:
        first, resumed = store.catalog["58d13bfa"], store.catalog["62d4dd3a"]
        assert first.stop["interrupted"]
        assert (digest(first), digest(resumed)) == ("7a582e5033d18e14", "73858705f4b8fa0b")
        assert resumed.start["sample"] == "BBO é"
        assert math.isnan(resumed.start["gap"])
        assert resumed.start["focal"]["settings"]["seed"] == str(2**100)
        stored = resumed["result"].read()["eigenvalues"].values[0]
        assert stored[0] == pytest.approx(0.87370638)

        result = recover_hessian(resumed)
        assert result.evaluations == 450
        assert result.eigenvalues[0] == pytest.approx(stored[0], rel=0.1)
        (uid,) = RunEngine()(resume(resumed, bench.detectors, bench.slm, evaluations=500), store)
        assert recover_hessian(store.catalog[uid]).evaluations == 500


@pytest.mark.parametrize(
    "killed",
    [
        pytest.param(stage, marks=() if stage == "later round" else pytest.mark.slow)
        for stage in KILLED
        if stage != "paper's climb"
    ],
    indirect=True,
)
@usually
def test_a_run_killed_in_any_stage_recovers_and_resumes_to_the_right_hessian(killed):
    _, run = killed
    bench, stage = bench_of(run), run.start["killed_in"]
    if stage.startswith("later round"):
        assert error(recover_hessian(run), bench) < 0.15
    else:
        assert not recover_hessian(run).trusted

    documents = list(run.documents())
    RunEngine()(resume(run, bench.detectors, bench.controls), lambda *pair: documents.append(pair))
    result = recover_hessian(documents)
    always(result.evaluations == run.start["num_points"], "a resume uses up the budget")
    motors = tuple(run.start["motors"])
    assert result.names == recover_hessian(run).names == (motors if "pitch" in motors else None)
    assert result.trusted, result.warnings
    assert error(result, bench) < 0.1
    assert bench.true_signal(result.optimum) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("killed", ["paper's climb"], indirect=True)
def test_the_papers_algorithm_goes_on_as_if_it_had_not_been_killed(killed):
    store, run = killed
    bench = bench_of(run)
    assert recover_hessian(run).method == "covariance"
    (uid,) = RunEngine()(resume(run, bench.detectors, bench.controls), store)

    parts = [link["primary"].read() for link in (run, store.catalog[uid])]
    points, values = (np.concatenate([p[key] for p in parts]) for key in ("setpoint", "objective"))
    seed = int(run.start["focal"]["settings"]["seed"])
    search = Focal([-0.4, -0.4], evaluations=600, bounds=(-2, 2), survey=0, seed=seed)
    while len(asked := search.ask()):
        rows = slice(search.evaluations, search.evaluations + len(asked))
        np.testing.assert_allclose(asked, points[rows], atol=1e-6)
        search.tell(values[rows])

    result = recover_hessian(store.catalog[uid])
    assert result.evaluations == 600
    np.testing.assert_allclose(result.matrix, search.result().matrix, rtol=1e-4)


def resumed_2(run, **keywords):
    """Its bench, and the documents of its chain after a resume."""
    entry, documents = run.start["focal"], list(run.documents())
    if entry["controls"] == ["slm"]:
        bench = simulated_bench("shg", n=21, noise=0.002, seed=fresh())
    else:
        bench = Mirror(len(entry["controls"]), seed=fresh())
        bench.detectors.append(bench.heat)
    if entry["settings"]["restricted"]:
        with pytest.raises(ValueError, match="Give it again"):
            RunEngine()(resume(run, bench.detectors, bench.controls))
        keywords["allowed"] = lambda x: x[0] + x[2] < 1.2
    plan = resume(run, bench.detectors, bench.controls, **keywords)
    RunEngine()(plan, lambda *pair: documents.append(pair))
    return bench, documents


@pytest.fixture(params=["from its checkpoint", "taken over"])
def stages(request, monkeypatch):
    """A later release with other stages takes a run over from its shots."""
    if request.param == "taken over":
        for module in "_runs._stored", "plans._executor":
            monkeypatch.setattr(f"focal_orch.{module}.STRATEGY", -1)


@pytest.mark.parametrize(
    "killed",
    [
        pytest.param((stage, 2), id=stage, marks=() if stage == "later round" else pytest.mark.slow)
        for stage in KILLED_2
        if stage not in ("paper's climb", "finished")
    ]
    + [pytest.param(("later round", 3), id="format 3", marks=pytest.mark.slow)],
    indirect=True,
)
@usually
def test_a_run_with_a_held_control_and_limits_recovers_and_resumes(killed, stages):
    _, run = killed
    always(recover_hessian(run).evaluations == run.stop["num_events"]["primary"], "it is whole")
    bench, documents = resumed_2(run)
    result, history = recover_hessian(documents), read_history(documents)
    always(result.evaluations == run.start["num_points"], "a resume uses up the budget")
    free, entry = history.settings.free, history.runs[-1].entry
    always(np.all(history.shots.points[:, ~free] == -0.2), "a held control stays")
    always(entry["handling"] == run.start["focal"]["handling"], "the limits carry over")
    assert result.trusted, result.warnings
    assert miss(result.matrix, bench.true_hessian(result.optimum) * np.outer(free, free)) < 0.1
    assert bench.true_signal(result.optimum) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("killed", [("paper's climb", 2)], indirect=True)
def test_the_papers_algorithm_of_format_2_goes_on_with_its_held_control(killed, stages):
    history = read_history(resumed_2(killed[1])[1])
    shots, bounds = history.shots, (history.settings.low, history.settings.high)
    search = Focal(
        [-0.4, -0.2, -0.4], evaluations=600, bounds=bounds, survey=0, seed=history.settings.seed
    )
    # Until a shot breaks the limits, which only a plan knows of.
    last = np.argmax(np.append(shots.beyond, True))
    while len(asked := search.ask()[:1]) and (row := search.evaluations) < last:
        np.testing.assert_allclose(asked[0], shots.points[row], atol=1e-6)
        search.tell(shots.values[row])
    assert (
        len(shots) == 600 and set(shots.stages) == {"climb"} and np.all(shots.points[:, 1] == -0.2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("killed", [("finished", 2)], indirect=True)
def test_a_finished_run_of_format_2_keeps_its_warnings_and_is_extended(killed, stages, tmp_path):
    _, run = killed
    stored, again = stored_result(StoredRun(run)), recover_hessian(run)
    assert "on a bound of pitch" in stored.findings[0].text and not stored.trusted
    assert again.findings[0].code == "on_bound"
    np.testing.assert_allclose(again.optimum, stored.optimum, atol=1e-3)
    chain = StoredRun(resumed_2(run, evaluations=260)[1])
    points = read_history(chain).shots.points
    assert len(points) == 260 and points[:, 0].max() <= 0.1
    assert all(export(chain, tmp_path / f"run.{kind}") for kind in ("nc", "mat", "csv"))
    assert write_report(chain, tmp_path / "run.html").exists()


@pytest.mark.parametrize("killed", [("scale", 2), ("sweep", 2)], indirect=True)
def test_shots_of_format_2_get_the_roles_that_their_points_show(killed):
    _, run = killed
    shots, count = read_history(run).shots, {"scale": 2, "sweep": 10}[run.start["killed_in"]]
    batch = shots[shots.batches()[-2]]
    up, down = (batch.by_pair(role, count).points for role in ("up", "down"))
    (centre,) = np.unique(batch.points[batch.roles == "centre"], axis=0)
    np.testing.assert_allclose(np.sin((up + down) / 2 - centre), 0, atol=1e-9)
    assert (up != down).any(axis=1).all() and np.all(np.diff(shots.times) > 0)


@pytest.mark.parametrize("killed", [("later round", 3)], indirect=True)
def test_format_3_keeps_its_roles_and_refuses_a_setting_that_it_does_not_know(killed):
    _, run = killed
    shots, documents = read_history(run).shots, list(run.documents())
    assert set(shots.roles) == {"centre", "step", "held out"}
    assert shots.ids[-3:].tolist() == [13, 14, 15]
    documents[0][1]["focal"]["settings"]["of a later release"] = [1, 2]
    with pytest.raises(ValueError, match="of a later release"):
        recover_hessian(documents)


@pytest.mark.slow
@usually
@pytest.mark.parametrize(("kind", "budget"), [("basis", 90), ("prior", 40), ("lock", 120)])
def test_killed_runs_with_a_basis_a_prior_or_a_lock_open_and_resume(tmp_path, kind, budget):
    folder = shutil.copytree(FIXTURES / "format-3-daily", tmp_path / str(fresh()))
    with open_store(folder) as store:
        (run,) = (run for run in store.catalog.values() if run.start["killed_in"] == kind)
        bench, shots = Mirror(3, seed=fresh()), len(run["primary"].read()["objective"])
        always(run.stop["interrupted"] and shots == budget // 2, "it opens whole")
        always(write_report(run, tmp_path / "page.html").exists(), "it has a page")
        (uid,) = RunEngine()(resume(run, bench.detectors, bench.controls), store)
        always(store.catalog[uid].stop["num_events"]["primary"] == budget // 2, "it goes on")
    assert bench.true_signal([motor.position for motor in bench.controls]) > 0.99


@pytest.mark.slow
@usually
def test_a_run_that_was_killed_between_bursts_goes_on(tmp_path):
    with open_store(
        shutil.copytree(FIXTURES / "format-3-bursts", tmp_path / str(fresh()))
    ) as store:
        run, mirror = store.catalog[-1], Mirror(3, seed=fresh())
        rows, rng = run["primary"].read(), np.random.default_rng(fresh())
        always(run.stop["num_events"]["primary"] == rows.sizes["time"] == 439, "whole")
        always(write_report(run, tmp_path / "page.html").exists(), "it has a page")
        shaper = Sequencer(lambda table: rng.normal([*map(mirror.true_signal, table)], 0.002), n=3)
        (uid,) = RunEngine()(resume(run, [shaper], shaper), store)
        result = recover_hessian(store.catalog[uid])
    always(result.evaluations == 800, "it goes on")
    assert result.trusted and miss(result.matrix, mirror.CURVATURE) < 0.05
