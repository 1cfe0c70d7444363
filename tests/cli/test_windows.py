"""As much of Windows as can be imitated elsewhere."""

import argparse
import errno
import io
import sys
from pathlib import Path, PurePosixPath, PureWindowsPath

import pytest
from bluesky import plan_stubs as bps

from focal_orch import _bluesky
from focal_orch.cli import _acquire, _arguments, _ending, _shell, main
from focal_orch.devices import load_bench, read_spectrum
from focal_orch.lab import open_lab
from focal_orch.views._files import replacing


@pytest.fixture
def windows(monkeypatch):
    for module in _shell, _bluesky:
        monkeypatch.setattr(module, "WINDOWS", True)


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"D:\runs\shg-1", r"D:\runs\shg-1"),
        (r"C:\My Runs\shg", r'"C:\My Runs\shg"'),
        (r"\\lab\R&D(2)", r'"\\lab\R&D(2)"'),
        ("C:\\My Runs\\", r'"C:\My Runs\\"'),
    ],
)
def test_the_way_on_can_be_pasted(windows, word, quoted):
    advice = _ending.advice(argparse.Namespace(store=word, bench=None, spectrum=None), "ab12")
    assert advice == f"To go on: focal resume ab12 --store {quoted}"


def test_the_way_on_holds_no_key():
    args = argparse.Namespace(store="http://127.0.0.1:8000?api_key=hush", bench=None, spectrum=None)
    assert _ending.advice(args, "ab12").endswith("--store http://127.0.0.1:8000")


def test_a_name_that_windows_forbids_is_refused_before_a_run(monkeypatch):
    assert not _shell.forbidden_characters(PureWindowsPath(r"C:\data\run.json"))
    assert not _shell.forbidden_characters(PurePosixPath("10:30.json"))
    monkeypatch.setattr(_arguments, "Path", PureWindowsPath)
    with pytest.raises(argparse.ArgumentTypeError, match=r"cannot hold : \?"):
        _arguments.new_file(r"C:\data\good? 10:30.json")


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    assert _arguments.new_file("~/result.txt") == tmp_path / "result.txt"
    (tmp_path / "laser.txt").write_text("700 1\n710 2", encoding="utf-8")
    assert list(read_spectrum("~/laser.txt").wavelength) == [700, 710]


def test_a_bench_file_from_powershell_is_explained(tmp_path):
    (tmp_path / "bench.py").write_text("controls = []", encoding="utf-16")
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        load_bench(tmp_path / "bench.py")


def test_a_cp1252_console_takes_help_and_errors(monkeypatch, tmp_path):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    for command in sys.modules[main.__module__].COMMANDS:
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
    assert main(["runs", "--store", str(tmp_path / "λ é")]) == 1
    _shell.say("Δφ in fs²")
    shown = console.buffer.getvalue().decode("cp1252")
    assert "\\u03bb é" in shown and "\\u0394\\u03c6 in fs²" in shown


def test_a_closed_pipe_is_recognised(windows, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    with pytest.raises(BrokenPipeError):
        _shell.say("a row")


@pytest.mark.parametrize("where", ["command", "lab"])
def test_the_main_thread_keeps_waking_for_ctrl_c(windows, monkeypatch, tmp_path, where):
    waits, block = [], _bluesky.WakefulWait.block

    def spy(self, event):
        wait = event.wait
        monkeypatch.setattr(
            event, "wait", lambda timeout: (waits.append(timeout), wait(timeout))[1]
        )
        block(self, event)

    monkeypatch.setattr(_bluesky.WakefulWait, "block", spy)
    with open_lab("ellipse", tmp_path, n=2) if where == "lab" else _acquire.run_engine() as made:
        engine = made.RE if where == "lab" else made
        engine(bps.sleep(0.3))
    assert engine.state == "idle" and waits and max(waits) < 0.5


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_holds(monkeypatch, tmp_path, refusals):
    path, replace, tries = tmp_path / "modes.csv", Path.replace, iter(range(99))
    path.write_text("old", encoding="utf-8")

    def held(self, target):
        if next(tries) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(self, target)

    def write():
        with replacing(path) as partial:
            partial.write_text("new", encoding="utf-8")

    monkeypatch.setattr(Path, "replace", held)
    if refusals == 2:
        write()
    else:
        with pytest.raises(PermissionError, match=r"open in another program.*modes\.csv"):
            write()
    assert path.read_text(encoding="utf-8") == ("new" if refusals == 2 else "old")
    assert list(tmp_path.iterdir()) == [path]
