import json

import pytest

from focal_orch.cli import main
from seeds import SEED

BENCH = """
from ophyd.sim import SynAxis, SynSignal

delay, tilt = SynAxis(name="delay"), SynAxis(name="tilt")
light = SynSignal(lambda: 1 - (delay.position - 0.2) ** 2, name="light")
loss = SynSignal(lambda: -delay.position, name="loss")
detectors, controls = [light, loss], [delay, tilt]
options = {"objective": "light", "allowed": lambda point: point[0] < 0.6}
"""


@pytest.mark.slow
def test_flags_go_by_name_and_a_resume_finds_allowed_in_the_bench(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.py").write_text(BENCH, encoding="utf-8")
    common = ["--bench", "bench.py", "--store", "runs", "--json"]
    flags = ["--bounds", "delay=-1,tilt=3", "delay=1,tilt=3", "--units", "delay=fs,tilt=deg"]
    flags += ["--seed", str(SEED + 1)]
    assert main(["run", *common, *flags, "--limits", "loss=,-0.5", "--evaluations", "150"]) == 1
    assert "is outside its limits (-inf, -0.5)" in capsys.readouterr().err

    assert main(["run", *common, *flags, "--evaluations", "100"]) == 0
    capsys.readouterr()
    assert main(["resume", *common, "--evaluations", "150"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["names"], result["units"]) == (["delay", "tilt"], ["fs", "deg"])
    assert result["optimum"] == pytest.approx([0.2, 3], abs=0.01)
