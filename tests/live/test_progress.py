import io
import re

import pytest
from bluesky import RunEngine
from bluesky.plans import count
from ophyd.sim import det

from focal_orch.live import Progress
from focal_orch.live._status import Status, clock


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def shown(documents, file):
    progress = Progress(file)
    for document in documents:
        progress(*document)
    file.seek(0)
    return file.read()


def test_a_log_gets_a_plain_line_for_each_stage(documents):
    text = shown(documents, io.StringIO())
    lines = text.splitlines()
    assert text.isascii() and "\r" not in text and len(lines) < 10
    assert {"climb:", "survey:", "done:"} <= {line.split()[2] for line in lines}
    assert re.search(r"700/700 shots, took .*, yield [\d.]+, Hessian \+/-[\d.]+%", lines[-1])


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_terminal_gets_one_line_that_never_wraps(documents, encoding, monkeypatch):
    monkeypatch.setattr("focal_orch.live._progress._REDRAW", 0)
    text = shown(documents, Terminal(io.BytesIO(), encoding, newline=""))
    assert text.count("\n") == 1 and text.endswith("\n")
    lines = text.strip("\r\n").split("\r")
    assert len(lines) > 700 and {len(line) for line in lines} == {79}
    assert any(re.match(r"survey .* shots .* left  yield .* Hessian", line) for line in lines)


def test_a_notebook_gets_one_bar_that_is_updated(documents, monkeypatch):
    bars = []

    class Handle:
        def __init__(self, bar, display_id):
            bars.append([bar.data])

        def update(self, bar):
            bars[-1].append(bar.data)

    monkeypatch.setattr(pytest.importorskip("IPython.display"), "display", Handle)
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    assert shown(documents, stream()) == ""
    (updates,) = bars
    assert '<progress value="700" max="700">' in updates[-1]


def test_the_time_left_follows_from_the_rate(documents):
    status = Status(documents[0][1])
    for name, doc in documents:
        if shot := doc.get("data", {}).get("evaluation"):
            doc = doc | {"time": 10.0 * shot}
        status.update(name, doc)
        if shot == 200:
            break
    assert status.seconds_left == 5000
    assert clock(5000) == "1:23:20"


def test_other_plans_are_ignored():
    log = io.StringIO()
    RunEngine()(count([det]), Progress(log))
    assert not log.getvalue()


def test_a_closed_log_does_not_stop_the_run(documents):
    progress = Progress(log := io.StringIO())
    log.close()
    for document in documents[:-1]:
        progress(*document)
    assert progress._status.shots == 700


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_a_windows_code_page_gets_every_line(documents, encoding):
    text = shown(documents, Terminal(io.BytesIO(), encoding, newline=""))
    assert text.endswith("\n") and text.rsplit("\r", 1)[1].startswith("done")
    assert "####" in text and "Hessian ~" in text
