import subprocess
import sys

import pytest

from focal_orch.devices import load_bench

SIMULATED = "from ophyd.sim import det, motor\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "bench.py").write_text(text, encoding="utf-8")
        return load_bench(tmp_path / "bench.py")

    return load


def test_a_bench_may_import_a_driver_beside_it(load, tmp_path):
    (tmp_path / "my_lab_driver.py").write_text(SIMULATED)
    bench = load("from my_lab_driver import *\ndetectors = det\ncontrols = (motor,)")
    assert [device.name for device in bench.detectors + bench.controls] == ["det", "motor"]
    assert bench.options == {}
    assert str(tmp_path) not in sys.path


def test_a_folder_that_was_on_the_path_keeps_its_place(load, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path.resolve())
    before = list(sys.path)
    load(SIMULATED + "detectors, controls = det, motor")
    assert sys.path == before


def test_async_devices_are_connected(engine, load):
    pytest.importorskip("ophyd_async")
    from bluesky import plan_stubs as bps

    bench = load(
        SIMULATED + "from ophyd_async.sim import SimMotor\n"
        "detectors, controls = [det], [SimMotor(name='x')]"
    )
    seen = []

    def plan(motor):
        yield from bps.mv(motor, 2)
        seen.append((yield from bps.rd(motor)))

    engine(plan(*bench.controls))
    assert seen == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("detectors = [det]", "must set `controls`"),
        ("detectors = []; controls = motor", "must set `detectors`"),
        ("detectors = [print]; controls = motor", "a detector must be a Readable"),
        ("detectors = [det]; controls = 'motor'", "a control must be a Movable"),
        ("detectors = [det]; controls = motor; options = 3", "must be a dict"),
        ("\ncontrols = moter", "line 3: NameError"),
        ("controls = (", "SyntaxError.*line 2"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(SIMULATED + text)


def test_a_missing_file_is_named():
    with pytest.raises(FileNotFoundError, match="no bench file"):
        load_bench("devices/none.py")


WITHOUT_EXTRAS = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("caproto", "epics", "aioca", "ophyd_async", "slmsuite"):
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Absent())
from focal_orch.devices import *
simulated_bench("shg")
for name in ("epics_shaper", "async_epics_shaper", "slmsuite_panel"):
    try:
        load_bench(f"{sys.argv[1]}/{name}.py")
    except (ValueError, ModuleNotFoundError) as error:
        print(error)
"""


@pytest.mark.slow
def test_without_extras_each_route_says_what_to_install(benches):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, benches]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for line, extra in zip(lines, ["epics", "async", "slmsuite"], strict=True):
        assert f"[{extra}]" in line
