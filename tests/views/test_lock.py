"""A lock, as the live views, the report and the exports show it."""

import contextlib
import csv
import io
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from bluesky import RunEngine
from bluesky.preprocessors import msg_mutator
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import RequestAbort
from matplotlib.figure import Figure
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynSignal

from designs import normals, scattered
from focal_orch import fit_hessian, open_store, views
from focal_orch._runs._kinds import any_run
from focal_orch._runs._night import Outage, dark_spells, thinned
from focal_orch.live import Progress
from focal_orch.plans import lock, resume
from focal_orch.views._board import Board
from focal_orch.views._night import _covered, night_account
from focal_orch.views._subject import NothingToShow, Subject
from focal_orch.views._watch import Seen
from pages import SIZES, drawn, flaws
from seeds import SEED


def rig(dark=(), at_shot=lambda count: None):
    """Two motors whose peak is 0.1 mm from where their Hessian has it."""
    points, noise = 0.2 * normals(100, 2), 1e-3 * scattered(5000)
    values = np.exp(-(points**2) @ [2, 1]) + noise[:100]
    names, units, shots = ["<i>x", "=$y$"], ["mm", "mrad"], []
    motors = [
        SoftPositioner(name=name, egu=unit, init_pos=0, limits=(-2, 2))
        for name, unit in zip(names, units, strict=True)
    ]

    def light():
        x, y = (motor.position for motor in motors)
        at_shot(len(shots))
        shots.append(x)
        return (len(shots) not in dark) * np.exp(-2 * (x - 0.1) ** 2 - y**2) + noise[len(shots)]

    return (
        fit_hessian(points, values, names=names, units=units),
        [SynSignal(light, name="pd")],
        motors,
    )


def taken(*arguments, engine=None, **options):
    documents = []
    with contextlib.suppress(RuntimeError):
        (engine or RunEngine())(
            lock(*arguments, seed=SEED, **options), lambda *d: documents.append(d)
        )
    return documents


@pytest.fixture(scope="module")
def night():
    documents = taken(*rig(dark=range(100, 140)), evaluations=220)
    return SimpleNamespace(documents=documents, subject=Subject(any_run(documents)))


def test_the_account_has_the_verdict_the_moves_and_the_dark_spell(night):
    account = night_account(night.subject)
    assert (account.verdict, account.good, account.values["evaluations"]) == ("Held", True, 220)
    assert account.values["signal"] > 0.9  # The dark does not count.
    assert account.columns["moves"]["last"] == pytest.approx([0.1, 0], abs=0.05)
    assert account.columns["outages"]["cause"].tolist() == ["dark"]


def test_a_plot_draws_the_moves_of_one_unit(night):
    ax = Figure().subplots()
    assert views.plot_lock(night.subject, ax, show="moved", unit="mrad") is ax
    assert ax.get_ylabel() == "Moved (mrad)" and len(ax.lines) == len(ax.patches) == 1
    with pytest.raises(ValueError, match="not in 'fs'"):
        views.plot_lock(night.subject, show="moved", unit="fs")
    with pytest.raises(NothingToShow, match="a lock run"):
        views.plot_spectrum(night.subject)


@SIZES
@pytest.mark.parametrize("show", ["signal", "loss", "moved"])
@pytest.mark.slow
def test_each_plot_fits_a_column(night, show, inches):
    assert not flaws(drawn(partial(views.plot_lock, show=show), night.subject, inches))


def test_a_log_has_a_line_for_each_change_of_state(night):
    progress = Progress(log := io.StringIO())
    for document in night.documents:
        progress(*document)
    lines = log.getvalue().splitlines()
    assert [line.split()[2] for line in lines] == ["held:", "dark:", "held:", "done:"]
    assert "220/220 shots" in lines[-1] and "loss" in lines[-1]


def test_a_watch_keeps_a_bounded_track_of_the_whole_night(night):
    seen = Seen()
    for document in night.documents[:-1]:
        seen.update(*document)
    event = next(doc for _, doc in night.documents if "dither" in doc.get("data", ()))
    first, last = seen.track[0]["time"], seen.track[-1]["time"]
    for second in range(1, 5000):
        seen.update("event", event | {"time": last + second})
    track = seen.columns()
    assert len(seen.track) <= 1000 and track["time"][0] == first and "dark" in track["state"]
    assert np.diff(track["time"]).max() < 25


def test_thinning_is_bounded_even_if_the_state_flickers():
    track = {"time": np.arange(9000.0), "state": np.resize(["held", "dark"], 9000)}
    assert len(thinned(track | {"run": np.zeros(9000)}, 100)) <= 100


def test_outages_that_overlap_count_once():
    spells = dark_spells(np.arange(4.0), np.array(["dark", "held", "held", "dark"]), 10)
    assert spells == [(0, 1, "dark"), (3, 10, "dark")]
    assert _covered([*spells, Outage(4, 6, "suspended"), Outage(9, 12, "stopped")]) == 10


@pytest.mark.slow
def test_the_page_the_board_and_the_exports(night, tmp_path):
    text = views.write_report(night.subject, tmp_path / "page.html").read_text(encoding="utf-8")
    assert "the source was dark" in text and "&lt;i&gt;x" in text and "<i>" not in text
    assert "A lock followed the optimum" in text and "Over 220 shots" in text
    (path,) = views.export(night.subject, tmp_path / "night.nc")
    track = xr.load_dataset(path, group="track")
    assert track["moved"].sel(moved_1="<i>x")[-1] == pytest.approx(0.1, abs=0.05)
    assert xr.load_dataset(path).attrs["ending"] == "success"
    views.export(night.subject, tmp_path / "night.mat")
    views.export(night.subject, tmp_path / "night.csv")
    with (tmp_path / "night-track.csv").open(encoding="utf-8-sig") as file:
        assert {"moved_<i>x", "setting_=$y$"} < set(next(csv.reader(file)))
    seen, board = Seen(), Board(window=False, image=tmp_path / "live.png")
    for document in night.documents:
        seen.update(*document)
    board.show(seen, now=True)
    assert len(board._figure.axes) == 4 and (tmp_path / "live.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "verdict"),
    [({"patience": 0.01}, "Lost the peak"), ({"patience": 1000}, "Ended in the dark")],
)
def test_a_lock_that_ends_badly_says_so(tmp_path, options, verdict):
    run = any_run(taken(*rig(dark=range(60, 5000)), evaluations=400, **options))
    assert verdict in views.write_report(run, tmp_path / "page.html").read_text(encoding="utf-8")
    assert not night_account(Subject(run)).good


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1, 5, 60])
def test_a_lock_that_has_only_begun_has_a_page_and_exports(night, tmp_path, kept):
    run = any_run(night.documents[:kept])
    assert "Still running" in views.write_report(run, tmp_path / "a.html").read_text("utf-8")
    for ending in "nc", "mat", "csv":
        assert views.export(run, tmp_path / f"run.{ending}")


@pytest.mark.slow
def test_the_first_run_of_a_chain_gives_the_whole_night(tmp_path):
    shutter, engine, uids = Signal(name="shutter", value=False), RunEngine(), []

    def at_shot(count):
        if count == 50:
            shutter.put(True)
            threading.Timer(0.5, shutter.put, [False]).start()

    def stop_once(msg):
        if msg.command == "checkpoint" and len(uids) == 1 and len(rows) > 120:
            rows.clear()
            raise RequestAbort
        return msg

    prior, *devices = rig(at_shot=at_shot)
    rows = []
    engine.install_suspender(SuspendBoolHigh(shutter))
    engine.subscribe(lambda _, start: uids.append(start["uid"]), "start")
    engine.subscribe(lambda _, event: rows.append(event), "event")
    with open_store(tmp_path / "store") as store:
        engine.subscribe(store)
        engine(msg_mutator(lock(prior, *devices, evaluations=200), stop_once))
        first = store.catalog[uids[0]]
        assert "stopped by the user" in night_account(Subject(first)).verdict
        engine(resume(first, *devices))
        account = night_account(Subject(first))
    assert (account.verdict, account.values["evaluations"]) == ("Held", 200)
    outages = account.columns["outages"]
    assert outages["cause"].tolist() == ["suspended", "stopped"]
    assert outages["ended"][0] - outages["began"][0] > 0.4
