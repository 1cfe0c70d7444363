import io

import pytest

from focal_orch.cli import main
from focal_orch.store._folder import Folder
from focal_orch.store._journal import frame

pytestmark = pytest.mark.usefixtures("elsewhere")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def folder():
    folder = Folder("focal-runs", create=True)
    for scan_id, uid in enumerate(["first", "second"], 1):
        start = {"uid": uid, "time": 1e9, "scan_id": scan_id, "sample": f"BBO-{scan_id}"}
        folder.journal(uid).write_bytes(frame("start", start))
    return folder


@pytest.mark.parametrize(
    ("kind", "typed"), [(Terminal, "n\n"), (Terminal, "\n"), (Terminal, ""), (io.StringIO, "y\n")]
)
def test_nothing_goes_without_a_yes_at_a_terminal(folder, monkeypatch, capsys, kind, typed):
    monkeypatch.setattr("sys.stdin", kind(typed))
    assert main(["delete", "1"]) == 1
    shown = capsys.readouterr().err
    assert "BBO-1" in shown and "BBO-2" not in shown and "nothing is deleted" in shown
    assert folder.uids() == {"first", "second"}


@pytest.mark.parametrize(
    ("flags", "typed"), [([], "y\n"), pytest.param(["--yes"], "", marks=pytest.mark.slow)]
)
def test_the_named_run_goes(folder, monkeypatch, capsys, flags, typed):
    monkeypatch.setattr("sys.stdin", Terminal(typed))
    assert main(["delete", "1", *flags]) == 0
    assert capsys.readouterr().out == "Deleted run first (scan id 1).\n"
    assert folder.uids() == {"second"}


def test_a_run_must_be_named(folder):
    with pytest.raises(SystemExit, match="2"):
        main(["delete", "--yes"])
    assert folder.uids() == {"first", "second"}
