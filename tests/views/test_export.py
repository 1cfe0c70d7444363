import csv
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from focal_orch import learn_hessian
from focal_orch._runs import StoredRun, stored_result
from focal_orch.views import export
from focal_orch.views._export import _cell
from seeds import SEED


def opened(path, group=None):
    return xr.load_dataset(path, group=group, engine="h5netcdf")


def table(path):
    """Parsed by Python, which unlike pandas never rounds."""
    text = pd.read_csv(path, dtype=object)
    return text.astype({name: float for name in text if name not in ("stage", "role", "fault")})


@pytest.mark.slow
def test_each_format_gives_back_every_bit(runs, tmp_path):
    result, shots = stored_result(StoredRun(runs.whole)), runs.whole["primary"].read()
    for ending in "nc", "mat", "csv":
        export(runs.whole, tmp_path / f"run.{ending}")
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    netcdf, rows = (
        opened(tmp_path / "run.nc", "evaluations"),
        table(tmp_path / "run-evaluations.csv"),
    )
    square = table(tmp_path / "run-matrix.csv").iloc[:, 1:]
    for matrix in opened(tmp_path / "run.nc").matrix, mat["result"]["matrix"], square:
        np.testing.assert_array_equal(matrix, result.matrix)
    for setpoints in netcdf.setpoint, mat["evaluations"]["setpoint"], rows.filter(like="setpoint_"):
        np.testing.assert_array_equal(setpoints, shots.setpoint)
    for columns in netcdf, mat["evaluations"], rows:
        np.testing.assert_array_equal(columns["photodiode"], shots.photodiode)
        assert list(np.asarray(columns["stage"])) == list(shots.stage.values)
    vector = table(tmp_path / "run-controls.csv")["eigenvectors_1"]
    np.testing.assert_array_equal(vector, result.eigenvectors[:, 0])
    assert opened(tmp_path / "run.nc", "generations").evaluations[-1] == 1000


@pytest.mark.slow
def test_a_resumed_run_comes_whole_with_its_faults_and_metadata(runs, tmp_path):
    (path,) = export(runs.resumed, tmp_path / "run.h5")
    shots = opened(path, "evaluations")
    last = runs.failed.stop["num_events"]["primary"]
    assert shots.evaluation.values.tolist() == list(range(1, 101))
    assert shots.run.values.tolist() == [0] * last + [1] * (100 - last)
    assert np.isnan(shots.objective[last - 1]) and "cable" in shots.fault[last - 1].item()
    assert shots.meter.units == "nA" and shots.time[0] > runs.failed.start["time"]
    assert runs.md.items() <= json.loads(opened(path).attrs["start"]).items()


@pytest.mark.slow
def test_matlab_gets_names_that_it_accepts(runs, tmp_path):
    (path,) = export(runs.failed, tmp_path / "run.mat")
    names = loadmat(path)["evaluations"].dtype.names
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name) for name in names)
    assert {"x_x", "x_z", "meter"} <= set(names)


@pytest.mark.slow
def test_no_cell_is_a_formula(runs, tmp_path):
    cells = []
    for path in export(runs.failed, tmp_path / "run.csv"):
        for separator in ",;":
            with path.open(encoding="utf-8-sig", newline="") as file:
                cells += [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert "'=x" in cells and not any(cell.startswith(("=", "@", "+")) for cell in cells)


@given(st.text("=+-@ \t\r\n;a"))
def test_text_is_only_ever_guarded_with_apostrophes(text):
    assert _cell(text).replace("'", "") == text
    assert not any(part.strip()[:1] in set("=+-@") for part in re.split("[;\t\r\n]", _cell(text)))


def test_a_bare_result_is_exported_alone(tmp_path):
    result = learn_hessian(lambda x: -x @ x, [1, 1], evaluations=50, survey=0, seed=SEED + 1)
    export(result, tmp_path / "h.csv")
    np.testing.assert_array_equal(table(tmp_path / "h-modes.csv").eigenvalues, result.eigenvalues)
    np.testing.assert_array_equal(opened(*export(result, tmp_path / "h.nc")).matrix, result.matrix)
    (path,) = export(result, tmp_path / "h.mat")
    assert [name for name in loadmat(path) if name[0] != "_"] == ["result"]


@pytest.mark.slow
def test_a_mistake_leaves_no_file(runs, tmp_path):
    with pytest.raises(ValueError, match="must end in"):
        export(runs.whole, tmp_path / "run.xlsx")
    with pytest.raises(ValueError, match="no shots"):
        export(runs.empty, tmp_path / "run.nc")
    with pytest.raises(FileNotFoundError, match="no folder"):
        export(runs.whole, tmp_path / "nowhere" / "run.nc")
    assert not list(tmp_path.iterdir())
