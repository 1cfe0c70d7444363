"""A result at a prompt: in a real Jupyter kernel, and in a terminal's IPython."""

import subprocess
import sys

import pytest

from seeds import SEED

pytestmark = pytest.mark.slow

RUN = f"""
from bluesky import RunEngine
from focal_orch import recover_hessian
from focal_orch.devices import simulated_bench
from focal_orch.plans import survey

bench, documents = simulated_bench("shg", n=4, seed={SEED}), []
plan = survey(bench.detectors, bench.controls, x0=0, evaluations=400, seed={SEED})
RunEngine()(plan, lambda *document: documents.append(document))
result = recover_hessian(documents)
"""


def test_a_cell_runs_a_plan_and_shows_the_tables_and_one_picture(tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ["nbclient", "nbformat"])
    for name in "IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [RUN, "result", "from focal_orch import views\nviews.plot_spectrum(result);", "result"]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(book, timeout=200, kernel_name="python3").execute()
    nbformat.write(book, tmp_path / "run.ipynb")
    _, (first,), (plot,), (again,) = (cell.outputs for cell in book.cells)
    for shown in first.data, again.data:
        assert set(shown) == {"text/plain", "text/html"}
        assert shown["text/html"].count("<img") == 1 and "<table" in shown["text/html"]
    assert "image/png" in plot.data


def test_a_terminal_draws_nothing(tmp_path):
    lines = "from focal_orch import fit_hessian; import numpy as np, sys"
    lines += "; x = np.linspace(-1, 1, 30); display(fit_hessian(x, 1 - x**2))"
    lines += "; print('matplotlib' in sys.modules)"
    command = [sys.executable, "-m", "IPython", f"--ipython-dir={tmp_path}", "-c", lines]
    out = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "Hessian of 1 control" in out and out.split()[-1] == "False"
