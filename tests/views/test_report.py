import base64
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from importlib.metadata import version
from xml.etree import ElementTree

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.preprocessors import msg_mutator
from bluesky.utils import RequestAbort
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from designs import Design, normals, peak, scattered
from focal_orch import Focal
from focal_orch._runs import StoredRun, stored_result
from focal_orch.cli._ending import _gain
from focal_orch.fit import fit_hessian
from focal_orch.hessian._figures import ROUGH, judged
from focal_orch.plans import focal
from focal_orch.search._generation import signal_before
from focal_orch.views import write_report
from focal_orch.views._answer import search_account, what_matters
from focal_orch.views._board import Board
from focal_orch.views._provenance import methods
from focal_orch.views._subject import Subject
from focal_orch.views._watch import Seen
from seeds import SEED, first_that


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page(run, folder):
    return Page(write_report(run, folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_the_verdict_comes_first_and_the_page_needs_nothing_else(runs, tmp_path):
    report = page(runs.whole, tmp_path)
    order = ["Simulated SHG, 6 controls", "Trusted", "Error of the Hessian", "The Hessian and"]
    order += ["You lose", "GDD", "Appendix: checks", "Appendix: how", "slm_bits", "Methods"]
    methods = report.text.partition("Methods")[2]
    assert "was simulated" in methods and "homing in" in methods and "arXiv" not in methods
    assert f"{stored_result(StoredRun(runs.whole)).evaluations:,} shots" in methods
    assert f"focal-orch {version('focal-orch')}." in methods and "passed its checks" in methods
    places = [report.text.index(words) for words in order]
    assert places == sorted(places)
    assert all(words in report.text for words in ("sigma0", "bluesky", "slm_pixel_nm"))
    assert "c_cov" not in report.text  # It had no climb.
    assert len(report.links) in (8, 9)  # Modes that are all mixed are not drawn.
    for link in report.links:
        svg = base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert ElementTree.fromstring(svg).tag.endswith("svg")


@pytest.mark.slow
def test_interruptions_are_listed_and_users_text_stays_text(runs, tmp_path):
    report = page(runs.resumed, tmp_path)
    assert not report.tags & {"script", "b", "i"}
    told = ["Not trusted", "Failed.", "Bad readings: 2", "<i>cable</i>", runs.failed.start["uid"]]
    for words in [*told, *runs.md, *runs.md.values()]:
        assert words in report.text


@pytest.mark.slow
def test_a_run_with_no_shots_still_has_its_provenance(runs, tmp_path):
    report = page(runs.empty, tmp_path)
    assert "No result" in report.text and "at once" in report.text


@pytest.mark.slow
def test_a_report_names_the_motors_and_leads_with_their_scaled_modes(tmp_path, rng):
    gap = SoftPositioner(name="<i>gap", egu="mm", limits=(70, 90), init_pos=80)
    delay = SoftPositioner(name="delay", egu="fs", limits=(-500, 500), init_pos=0)

    def signal():
        a, b = (gap.position - 80) / 2, delay.position / 100
        return np.exp(-(a * a + b * b + a * b)) + rng.normal(0, 0.0005)

    def search():
        documents = []
        plan = focal([SynSignal(signal, name="uv")], [gap, delay], evaluations=250, survey=1)
        RunEngine()(plan, lambda *document: documents.append(document))
        return StoredRun(documents)

    run = first_that(lambda run: stored_result(run).trusted, search)
    for source in run, stored_result(run):
        report = page(source, tmp_path)
        order = ["<i>gap", "Each pair", "own units", "control scaled", "0.71 delay", "couplings"]
        places = [report.text.index(words) for words in order]
        assert places == sorted(places) and "i" not in report.tags
        assert "modes are made of" not in report.text and "matters alone" not in report.text
        assert ("how the run was taken" in report.text) == (source is run)
        worst = re.search(r"as much: <i>gap by (\S+) mm, delay by (\S+) fs", report.text).groups()
        a, b = float(worst[0]) / 2, float(worst[1]) / 100
        assert a == pytest.approx(b, rel=0.1) and a * a + b * b + a * b == pytest.approx(0.01, 0.15)
        assert "calibration: uv" not in report.text  # Its configuration is only a reading.
        said = re.search(
            r"1% of the signal by moving <i>gap by (\S+) mm, or delay by (\S+) fs", report.text
        )
        assert [float(offset) for offset in said.groups()] == pytest.approx([0.2, 10], rel=0.1)
        corner = base64.b64decode(report.links[0].partition(",")[2]).decode()
        assert "delay (fs)" in corner


def test_a_run_that_is_stopped_in_its_last_move_is_finished_but_not_there(tmp_path, monkeypatch):
    monkeypatch.setattr("focal_orch.views._report._image", lambda *_: None)
    x, engine, documents = SoftPositioner(name="x", init_pos=0), RunEngine(), []
    engine.subscribe(lambda *document: documents.append(document))

    def stop_in_the_last_move(msg):
        ending = documents and "matrix" in documents[-1][1].get("data", {})
        if ending and msg.command in ("set", "checkpoint"):  # A move to where it is is spared.
            raise RequestAbort
        return msg

    light = SynSignal(lambda: np.exp(-(x.position**2)), name="light")
    plan = focal([light], [x], evaluations=40, survey=1, seed=SEED + 1)
    engine(msg_mutator(plan, stop_in_the_last_move))
    run = StoredRun(documents)
    assert run.stop["exit_status"] == "abort"
    assert "not finished" not in page(run, tmp_path).text
    assert "may not be at the optimum" in _gain(run, stored_result(run))[-1]


def searched(n, **options):
    search, noise = Focal(np.full(n, 0.6), bounds=(-2, 2), seed=SEED, **options), scattered(999)
    while len(points := search.ask()):
        search.tell(np.exp(-np.square(points).sum(1)) + 1e-3 * noise[: len(points)])
    return search


@pytest.mark.parametrize("aim", [{"goal": "optimum"}, {"target": 0.7}])
def test_an_alignment_leads_with_its_gain(aim):
    subject = Subject(searched(2, evaluations=25, names=["a", "b"], **aim))
    account = search_account(subject)
    before, after = (float(text.split()[0]) for text in list(account.headlines.values())[:2])
    assert before == pytest.approx(np.exp(-0.72), abs=0.01)
    assert after == pytest.approx(subject.result.signal, abs=0.05)
    assert [row[0] for row in account.sections[0].tables[0].rows] == ["a", "b"]
    subject.result = judged(subject.result, [ROUGH])
    account = search_account(subject)
    assert len(account.sections) == 1
    assert "No Hessian is reported" in methods(subject, account)


@pytest.mark.parametrize(("climb", "cited"), [("focal", True), ("csa", False)])
def test_the_methods_cite_the_paper_only_for_its_climb(climb, cited):
    subject = Subject(searched(3, evaluations=60, survey=0, climb=climb))
    text = methods(subject, search_account(subject))
    assert ("arXiv:1112.4454" in text) == cited and "inverse of the search's covariance" in text
    assert "did not pass" in text and "simulated" not in text and "survey" not in text


def test_scaled_controls_are_not_said_to_matter_by_the_diagonal():
    result = Design().fit(peak(Design().points) + 0.005 * Design().noise, units=["mm", "fs", "K"])
    caption = search_account(Subject(result)).sections[0].pictures[0].caption
    assert "scaling sets the diagonal" in caption and "matters alone" not in caption


def test_the_answer_names_the_most_sensitive_controls_and_the_jitter():
    curvatures, points = np.array([1, 50, 2, 8, 1]), 0.1 * normals(300, 5)
    values = 1 - points**2 @ curvatures / 2 + 1e-5 * scattered(300)
    result = fit_hessian(points, values, names=list("abcde"))
    offsets, jitter, modes = what_matters(result)
    assert "1% of the signal by moving b by 0.02, or d by 0.05, or c by 0.1." in offsets
    assert f"jitter of {np.sqrt(0.02 / 62):.2g} RMS" in jitter
    assert modes.startswith("Modes 1 and 2 hold 94%") and "most sensitive to mode 1" in modes
    grouped = replace(result, mode_groups=np.array([0, 0, 0, 1, 1]))
    assert "mode 1" not in what_matters(grouped)[-1]
    assert str(grouped).count("each of modes 1 to 3 overlaps its neighbours") == 1


@pytest.mark.slow
def test_the_live_title_and_curves_end_on_the_same_figures(runs):
    seen, board = Seen(), Board(window=False, image=None)
    for document in runs.whole.documents():
        seen.update(*document)
    board.show(seen, now=True)
    title, (signal, error, *_) = board._figure.get_suptitle(), board._figure.axes
    assert error.lines[-1].get_ydata() == pytest.approx(100 * seen.result.error)
    assert error.lines[-1].get_label().split()[-1] == title.split()[-1]
    assert signal.lines[1].get_ydata()[-1] == pytest.approx(seen.result.signal, abs=0.03)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_a_browser_reads_it_the_same_way(runs, tmp_path):
    path = write_report(runs.failed, tmp_path / "report.html")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'user'}", path.as_uri()]
    dom = Page(subprocess.run(command, capture_output=True, timeout=120).stdout.decode())
    assert "script" not in dom.tags and runs.md["sample"] in dom.text
    assert "not finished" in dom.text and dom.links


@pytest.mark.parametrize(("count", "text"), [(2, "1.800 V (from 2 shots)"), (5, "1.800 ± 0.010 V")])
def test_the_signal_before_has_an_error_only_if_enough_shots_show_it(count, text):
    batches = {"stage": ["start"], "evaluations": [count], "yield_mean": [1.8], "yield_std": [0.02]}
    assert signal_before(batches, " V")[-1] == text
