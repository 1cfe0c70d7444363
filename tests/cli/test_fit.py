"""`focal fit`, on tables of a simulated peak."""

import base64
import json
import re

import numpy as np
import pytest

from designs import evenly, scattered
from focal_orch._tables import read_log
from focal_orch.cli import main
from scan_files import COUNTS, TILT, spec_scan, xopt_dump

H = np.array([[2.0, 0.01], [0.01, 4e-4]])


@pytest.fixture
def table(tmp_path):
    steps, errors = (2 * evenly(200, 2) - 1) * [1, 70], 0.005 * scattered(200)
    lines = ["Monday's scan", "", "Shot;When;Neigung (°);delay [fs];T (K);Power (µW);note"]
    for k, step in enumerate(steps):
        power = np.exp(-step @ H @ step / 2) + errors[k]
        cells = f"{29 + step[0]:.4f};{step[1]:.2f};295;{power:.4f}".replace(".", ",")
        lines += [f"{k};01.03.2026 10:00;{cells};ok"] + [";;;;;;"] * (k == 50)
    (path := tmp_path / "scan.csv").write_text("\r\n".join(lines), "cp1252")
    return path


def test_a_spreadsheets_table_gives_the_hessian(table, capsys):
    assert main(["fit", str(table), "--signal", "power", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["names"], result["units"]) == (["Neigung", "delay"], ["°", "fs"])
    assert result["trusted"] and result["evaluations"] == 200
    np.testing.assert_allclose(result["matrix"], H, rtol=0.1)
    assert "Left out: Shot (a time or an index), T (constant)." in result["notes"]


@pytest.mark.slow
def test_the_report_names_the_columns_and_has_a_corner_plot(table, capsys):
    page = table.with_suffix(".html")
    assert main(["fit", str(table), "--signal", "Power (µW)", "--report", str(page)]) == 0
    assert "Neigung" in capsys.readouterr().out
    text = page.read_text("utf-8")
    assert "Neigung" in text and "Each pair of controls" in text and "Trusted" in text
    plots = "".join(base64.b64decode(svg).decode() for svg in re.findall('base64,(.*?)"', text))
    assert "Power against Neigung" in text and "detector units" not in plots
    assert "Power (µW)" in plots and "Measured (µW)" in plots


def test_a_slip_matters_only_in_a_column_that_is_used(table):
    text = table.read_text("cp1252")
    table.write_text(text.replace("\n7;", "\n7a;"), "cp1252")
    assert read_log(table, "Power").points.shape == (200, 2)
    table.write_text(re.sub(r"(\n7;.*?;)", r"\1~", text), "cp1252")
    with pytest.raises(ValueError, match="line 11"):
        read_log(table, "Power")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--signal", "note"], "'Shot', 'Neigung', 'delay', 'T', 'Power'"),
        (["--signal", "5", "--controls", "delay,Power"], "different columns"),
        (["--signal", "Power", "--report", "a.pdf"], "must end in .html"),
        (["--signal", "Power", "-o", "{}"], "overwrite the table"),
    ],
)
def test_a_mistake_is_named(table, capsys, flags, message):
    table = table.rename(table.with_suffix(".txt"))
    assert main(["fit", str(table), *(flag.format(table) for flag in flags)]) == 1
    assert message in capsys.readouterr().err


def read(folder, signal=None, controls=None, **columns):
    rows = np.column_stack([*columns.values(), ROW % 7 if signal is None else signal])
    np.savetxt(folder / "log.csv", rows, "%.12g", ",", header=",".join([*columns, "signal"]))
    return read_log(folder / "log.csv", "signal", controls)


ROW = np.arange(100)
SLOW, FAST = ROW // 10, ROW % 10


@pytest.mark.parametrize(
    ("columns", "controls"),
    [
        ({"MJD": 61000 + ROW / 1e4, "a": SLOW, "b": FAST}, ["a", "b"]),
        ({"time": SLOW, "b": FAST}, ["time", "b"]),
        ({"time": ROW // 3, "generation": SLOW, "b": FAST}, ["b"]),
        ({"t": ROW / 2, "x": ROW, "y": -ROW}, ["x", "y"]),
        ({"index": ROW, "time": ROW / 2}, ["time"]),
        ({"a_setpoint": SLOW, "a": SLOW + FAST / 1e3, "b": FAST}, ["a", "b"]),
    ],
)
def test_clocks_and_counters_are_told_from_controls(tmp_path, columns, controls):
    assert read(tmp_path, **columns).names == controls


@pytest.mark.parametrize(("name", "clock"), [("time", -ROW), ("shot_number", ROW * 37 % 100)])
def test_rows_are_put_back_in_the_order_taken(tmp_path, name, clock):
    log = read(tmp_path, **{name: clock, "b": FAST})
    np.testing.assert_array_equal(log.points, FAST[np.argsort(clock), None])
    assert f"order of {name}" in log.notes[1]


OMEGA = np.linspace(10, 14, 100)
PEAK = 4e4 * np.exp(-((OMEGA - 12.1) ** 2))
NOISE = scattered(100)
DRIFT = 20 + np.cumsum(1 + np.abs(NOISE)) / 999
HILL = np.exp(-((SLOW - 4) ** 2 + (FAST - 5) ** 2) / 9)


@pytest.mark.parametrize(
    ("columns", "signal", "controls"),
    [
        ({"point": ROW, "omega": OMEGA, "monitor": 9000 + 90 * NOISE}, PEAK, ["omega"]),
        ({"omega": OMEGA, "monitor": 9000 + 90 * NOISE}, NOISE[::-1], ["omega"]),
        ({"omega": OMEGA, "ic1": NOISE, "diode": PEAK / 3}, PEAK, ["omega"]),
        ({"omega": OMEGA, "current": 100 - ROW / 9 + NOISE / 5}, PEAK, ["omega"]),
        ({"t (fs)": OMEGA, "T (K)": 295 + NOISE}, PEAK, ["t"]),
        ({"sample": OMEGA, "shot": ROW}, PEAK, ["sample"]),
        ({"x": FAST, "ic1": NOISE}, np.exp(-((FAST - 5) ** 2) / 9), ["x"]),
        ({"row": SLOW, "col": FAST + NOISE / 99, "ic1": NOISE[::-1]}, HILL, ["row", "col"]),
        ({"a": ROW // 4, "b": ROW % 4}, HILL, ["a", "b"]),
        ({"k": ROW, "I0": NOISE, "I1": NOISE[::-1]}, NOISE**2, ["I0", "I1"]),
        ({"omega": OMEGA, "I0": NOISE, "I1": NOISE[::-1]}, PEAK, ["omega"]),
        ({"time": ROW / 2, "omega": OMEGA}, PEAK, ["omega"]),
        ({"x_set": OMEGA, "x_rbv": OMEGA + NOISE / 999}, PEAK, ["x_rbv"]),
        ({"time": ROW / 2, "x.RBV": OMEGA + NOISE / 200, "x.SP": OMEGA}, PEAK, ["x.RBV"]),
        ({"run": ROW, "omega": OMEGA}, PEAK, ["omega"]),
    ],
)
def test_the_scanned_motor_is_told_from_the_readings(tmp_path, columns, signal, controls):
    assert read(tmp_path, signal, **columns).names == controls


@pytest.mark.parametrize(
    ("columns", "signal"),
    [
        ({"omega": OMEGA, "ic1": NOISE}, np.tanh(OMEGA - 12)),
        ({"omega": OMEGA, "ic1": NOISE}, NOISE[::-1]),
        ({"step": ROW, "ic1": NOISE}, PEAK),
        ({"point": ROW, "ic1": NOISE}, PEAK),
        ({"k": ROW, "omega": OMEGA**3}, PEAK),
        ({"time": OMEGA, "temp": DRIFT}, PEAK),
        ({"step": ROW, "temp": DRIFT}, PEAK),
        ({"t": OMEGA, "ic1": 5000 - ROW + NOISE}, PEAK),
        ({"t": OMEGA, "ic1": 5000 - ROW + NOISE}, np.tanh(OMEGA - 12)),
        ({"t": OMEGA, "clock": DRIFT}, PEAK),
        ({"x": NOISE, "I0": 9000 + NOISE[::-1], "I1": 5000 + np.roll(NOISE, 9)}, NOISE**2),
    ],
)
def test_a_choice_in_doubt_is_left_to_the_user(tmp_path, columns, signal):
    with pytest.raises(ValueError, match=f"--controls, from {', '.join(columns)}"):
        read(tmp_path, signal, **columns)


@pytest.mark.parametrize("controls", [None, ["omega"]])
@pytest.mark.parametrize("sample", [20 + NOISE / 20, 500 - 2 * ROW])
def test_rows_are_not_sorted_by_a_temperature(tmp_path, sample, controls):
    log = read(tmp_path, PEAK, controls, omega=OMEGA, sample=sample)
    np.testing.assert_allclose(log.points, OMEGA[:, None])


@pytest.mark.parametrize(("corner", "separator"), [("", ","), ("y\\x", "\t"), (None, " ")])
def test_a_raster_saved_as_a_matrix_is_refused(tmp_path, corner, separator):
    rows = HILL.reshape(10, 10).round(4).tolist()
    if corner is not None:
        rows = [[corner, *range(10)], *([y, *row] for y, row in enumerate(rows))]
    (path := tmp_path / "map.txt").write_text("\n".join(separator.join(map(str, r)) for r in rows))
    with pytest.raises(ValueError, match="saved as a matrix"):
        read_log(path, "3")


def test_a_wide_table_without_headings_is_no_matrix(tmp_path):
    np.savetxt(tmp_path / "log.txt", evenly(100, 8))
    assert read_log(tmp_path / "log.txt", "8").points.shape == (100, 7)


def test_smooth_shapes_beside_a_named_signal_are_no_matrix(tmp_path):
    shapes = np.cos(np.outer(ROW, 1 + np.arange(12) / 50) / 4)
    heading = ",".join(["signal", *(f"p{k}" for k in range(12))])
    np.savetxt(tmp_path / "log.csv", np.c_[NOISE, shapes], delimiter=",", header=heading)
    assert read_log(tmp_path / "log.csv", "signal").points.shape == (100, 12)


def test_several_scans_are_listed_and_one_is_fitted(tmp_path, capsys):
    height = spec_scan("2  ascan  height 7 9  20 1", {"height": TILT + 8, "counts": COUNTS})
    (path := tmp_path / "day.dat").write_text(spec_scan() + height)
    assert main(["fit", str(path), "--signal", "counts"]) == 1
    *listing, advice = capsys.readouterr().err.splitlines()
    assert listing[1] == "2  ascan height 7 9 20 1 (21 points)" and "--scan" in advice
    assert main(["fit", str(path), "--signal", "counts", "--scan", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["names"] == ["height"] and result["trusted"]
    assert result["optimum"] == pytest.approx([8.1], abs=0.005)


def test_an_optimiser_that_minimised_gets_its_dip_fitted(tmp_path, capsys):
    dump = xopt_dump("MINIMIZE")
    dump["data"]["counts"] = (-COUNTS).tolist()
    (path := tmp_path / "dump.json").write_text(json.dumps(dump))
    assert main(["fit", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["optimum"] == pytest.approx([0.1], abs=0.005)
