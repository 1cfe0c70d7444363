import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("bench", ["", str(ROOT / "devices" / "motors.py")])
def test_the_profile_runs_a_plan_at_a_real_prompt(tmp_path, bench):
    pytest.importorskip("IPython")
    profile = shutil.copytree(ROOT / "profiles" / "ipython", tmp_path / "profile")
    typed = """
RE(focal(detectors, controls, evaluations=60, survey=0, md={"sample": "BBO"}, **bench.options))
print("shots", recover_hessian(db[-1]).evaluations, len(db[-1].table()))
print("found", len(store.catalog.search(Key("sample") == "BBO")))
views.plot_yield(db[-1]).figure.savefig("yield.png")
import contextlib, bluesky.utils
with contextlib.suppress(bluesky.utils.RunEngineInterrupted): RE(bps.pause())

RE.abort()
exit
"""
    places = {"FOCAL_STORE": str(tmp_path / "runs"), "IPYTHONDIR": str(tmp_path / "home")}
    session = subprocess.run(
        [sys.executable, "-m", "IPython", f"--profile-dir={profile}", "--simple-prompt"],
        input=typed,
        cwd=tmp_path,
        env=os.environ | places | {"FOCAL_BENCH": bench, "FOCAL_ADDRESS": "off"},
        capture_output=True,
        text=True,
        timeout=240,
        check=True,
    )
    assert "Traceback" not in session.stdout + session.stderr
    assert "shots 60 60" in session.stdout
    assert "found 1" in session.stdout
    assert "Aborting" in session.stdout and (tmp_path / "yield.png").exists()
