"""Reports and exports of the plans that measure no Hessian."""

import contextlib
import csv

import numpy as np
import pytest
import xarray as xr
from bluesky import RunEngine
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from designs import normals, scattered
from focal_orch import fit_hessian, views
from focal_orch._runs._kinds import any_run, kind_of
from focal_orch.plans import characterise, reoptimise, scan_modes
from focal_orch.views._scripts import script_account
from focal_orch.views._subject import NothingToShow, Subject


def taken(plan, *, shots=10_000, bad=(), **options):
    """A run on a bowl that has moved. Its detector's name makes the plan's fields take a prefix."""
    points = 0.2 * normals(100, 2)
    result = fit_hessian(points, 1 - points**2 @ [2, 1] + 1e-3 * scattered(100))
    motors = [SoftPositioner(name=name, init_pos=0, limits=(-2, 2)) for name in ("<i>x", "=y")]
    documents, noise = [], 1e-3 * scattered(1000)

    def light():
        count = sum(name == "event" for name, _ in documents)
        x, y = (motor.position for motor in motors)
        return np.nan if count in bad else 1 - 2 * (x - 0.1) ** 2 - y**2 + noise[count]

    def keep(name, doc):
        documents.append((name, doc))
        if name != "stop" and len(documents) == shots + 2:
            raise OSError("cut short")

    arguments = [result] * (plan is not characterise)
    with contextlib.suppress(OSError):
        RunEngine()(plan(*arguments, [SynSignal(light, name="stage")], motors, **options), keep)
    return Subject(any_run(documents))


def test_a_reoptimisation_shows_its_gain_and_its_moves(tmp_path):
    subject = taken(reoptimise, bad=[1])
    account = script_account(subject)
    assert account.good and account.headlines["Shots that count"] == "28"
    assert account.columns["sweeps"]["signal"][[0, -1]] == pytest.approx([0.98, 1], abs=0.003)
    assert abs(account.columns["modes"]["amplitude"]) == pytest.approx([0.1, 0], abs=0.02)
    text = views.write_report(subject, tmp_path / "page.html").read_text(encoding="utf-8")
    assert text.count("<img") == 1 and "mode 2" in text
    assert "Signal before" in text and "&lt;i&gt;x" in text and "<i>" not in text
    assert "Bad readings: 1" in text
    views.export(subject, tmp_path / "run.csv")
    with (tmp_path / "run-controls.csv").open(encoding="utf-8-sig") as file:
        assert [row["control"] for row in csv.DictReader(file)] == ["<i>x", "'=y"]
    with pytest.raises(NothingToShow, match="a reoptimise run"):
        views.plot_yield(subject)


def test_a_scan_exports_its_curvatures_and_its_shots(tmp_path):
    (path,) = views.export(taken(scan_modes, points=7, repeats=2), tmp_path / "run.nc")
    modes = xr.load_dataset(path, group="modes")
    assert modes["curvature"].values == pytest.approx([4, 2], rel=0.15)
    assert xr.load_dataset(path, group="evaluations").sizes["row"] == 28


@pytest.mark.slow
@pytest.mark.parametrize("plan", [reoptimise, scan_modes, characterise])
@pytest.mark.parametrize(
    ("shots", "verdict"), [(0, "No result"), (9, "Not finished"), (10_000, "")]
)
def test_a_run_has_a_page_and_exports_however_far_it_got(tmp_path, plan, shots, verdict):
    subject = taken(plan, shots=shots, **{"max_wait": 0.01} if plan is characterise else {})
    text = views.write_report(subject, tmp_path / "page.html").read_text(encoding="utf-8")
    assert verdict in text and "how the run was taken" in text and ("<img" in text) == (shots > 0)
    assert ("cut short" in text) == bool(verdict)
    for ending in "nc", "mat", "csv":
        assert views.export(subject, tmp_path / f"run.{ending}")


def test_another_plan_of_the_same_name_is_not_taken_for_ours():
    assert kind_of({"plan_name": "characterise", "plan_args": {"sample": 1}}) == ""
