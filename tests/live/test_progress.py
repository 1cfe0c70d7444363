import io
import re
import signal
import threading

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
    assert {"home:", "survey:", "done:"} <= {line.split()[2] for line in lines}
    assert sum("off the top on purpose" in line for line in lines) == 1
    assert re.search(r"700/700 shots, took .*, signal [\d.]+, Hessian \+/-[\d.]+%", lines[-1])


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_terminal_gets_a_sentence_a_stage_and_a_line_that_never_wraps(
    documents, encoding, monkeypatch
):
    monkeypatch.setattr("focal_orch.live._progress._REDRAW", 0)
    paced = [(name, doc | {"time": tick / 10}) for tick, (name, doc) in enumerate(documents)]
    text = shown(paced, Terminal(io.BytesIO(), encoding, newline=""))
    *sentences, last = re.findall(r"\r([^\r]*?) *\n", text)
    assert len(set(sentences)) == len(sentences) > 2 and "on purpose" in sentences[-2]
    assert last.startswith("done") and text.endswith("\n")
    lines = text.replace("\n", "").split("\r")[1:]
    assert {"fitting", "saving"} <= {line.split()[0] for line in lines}
    assert len(lines) > 700 and {len(line) for line in lines} == {77}
    assert any(re.match(r"survey .* shots .* left  signal .* Hessian", line) for line in lines)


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
    assert '<progress value="1" max="1">' in updates[-1]


def replayed(documents, shot_seconds, fit_seconds):
    """The status after each document, had the shots and the fits taken so long."""
    status, now = Status(documents[0][1]), 0.0
    for name, doc in documents:
        if "evaluation" in doc.get("data", {}):
            now += shot_seconds
        elif status.state == "fitting" and {"began", "matrix"} & doc.get("data", {}).keys():
            now += fit_seconds
        status.update(name, doc | {"time": now})
        yield status


def test_the_time_left_follows_from_the_rate(documents):
    status = next(s for s in replayed(documents, 10, 0) if s.shots == 200)
    assert status.seconds_left() == pytest.approx(5000, abs=30)
    assert clock(5000) == "1:23:20"


def test_the_time_left_counts_the_fits_so_far_and_the_last_one_shows_its_own_clock(documents):
    quick, slow = (next(s for s in replayed(documents, 1, t) if s.shots == 695) for t in (0, 60))
    assert slow.seconds_left() > 1.05 * quick.seconds_left() > 0
    last = next(s for s in replayed(documents, 0.01, 60) if s.shots == 696)
    assert last.state == "fitting" and "1:00:00 so far" in last.figures(waited=3600)


def test_fitting_is_shown_just_where_the_search_fits(documents):
    ends = {doc["data"].get("survey_round_end") for _, doc in documents if "data" in doc}
    assert {s.shots for s in replayed(documents, 1, 1) if s.fitting} == ends - {0, None}


def test_the_signal_stays_at_the_top_while_the_survey_steps_off_it(documents):
    rows = [doc["data"] for _, doc in documents if "yield_mean" in doc.get("data", {})]
    assert min(row["yield_mean"] for row in rows if row["stage"] == "survey") < 0.96
    signals = [s.signal for s in replayed(documents, 1, 1) if s.stage == "survey"]
    assert signals == pytest.approx([1] * len(signals), abs=0.03)


@pytest.mark.parametrize("paused", [False, True])
def test_the_clock_goes_on_through_a_fit_but_not_over_a_prompt(documents, monkeypatch, paused):
    monkeypatch.setattr("focal_orch.live._progress._TICK", 0.001)
    ticked, main = threading.Event(), threading.current_thread()

    class Watched(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if threading.current_thread() is not main and text.startswith("\rfitting"):
                ticked.set()

    progress, before = Progress(Watched()), set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, lambda *_: None)  # as a RunEngine does while it runs
    try:
        for document in documents:
            progress(*document)
            if progress._status.fitting:
                break
        if paused:
            tickers = set(threading.enumerate()) - before
            signal.signal(signal.SIGINT, handler)
            for ticker in tickers:
                ticker.join(10)
            assert tickers and not any(ticker.is_alive() for ticker in tickers)
        else:
            assert ticked.wait(10)
    finally:
        signal.signal(signal.SIGINT, handler)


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
