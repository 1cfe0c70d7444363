import subprocess
import sys

import pytest
from PIL import Image

from focal_orch.cli import main
from focal_orch.live import Broadcast, Watcher


def watch(address, documents, *flags):
    with Broadcast(address) as broadcast:
        for document in documents:
            broadcast(*document)
        return main(["watch", address, "--once", *flags])


def test_it_logs_the_stages_draws_and_ends_with_the_result(address, documents, tmp_path, capsys):
    assert watch(address, documents, "-o", str(tmp_path / "live.png")) == 0
    text = capsys.readouterr().out
    assert "home:" in text and "Leading eigenvalues" in text and "\x1b" not in text
    with Image.open(tmp_path / "live.png") as image:
        assert len(image.getcolors(10**6)) > 300
    assert len(list(tmp_path.iterdir())) == 1


def test_a_terminal_shows_the_run_and_no_users_escapes(address, documents, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("focal_orch.views._watch._REDRAW", 0)
    start = documents[0][1] | {"sample": "[red]BBO\x1b]0;title"}
    stop = documents[-1][1] | {"exit_status": "fail", "reason": "dark\x1b]0;", "num_events": {}}
    assert watch(address, [("start", start), *documents[1:120], ("stop", stop)]) == 1
    text = capsys.readouterr().out
    assert "sample=[red]BBO" in text and "/700 shots" in text and "failed. dark" in text
    assert "▁" in text and "\x1b]" not in text


def test_a_document_with_senseless_data_does_not_end_the_watch(address, documents, caplog):
    def spoiled(name, doc):
        data = doc.get("data", {})
        if data.get("generation") == 3:
            doc = doc | {"data": dict.fromkeys(data, "what")}
        return name, doc

    assert watch(address, [spoiled(*document) for document in documents]) == 0
    assert "makes no sense" in caplog.text


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--once"], 130)])
def test_ctrl_c_does_not_pass_for_a_run_that_succeeded(address, monkeypatch, flags, status):
    def interrupted(self):
        yield None
        raise KeyboardInterrupt

    monkeypatch.setattr(Watcher, "poll", interrupted)
    assert main(["watch", address, *flags]) == status


@pytest.mark.slow
def test_it_follows_focal_run_from_another_process(address, tmp_path):
    focal, keys = [sys.executable, "-m", "focal_orch.cli"], str(tmp_path / "keys")
    assert main(["watch", "--new-keys", keys]) == 0
    command = [*focal, "watch", address, "--once", "--keys", keys]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            assert "Watching" in watcher.stdout.readline()
            flags = ["-n", "4", "--evaluations", "800", "--broadcast", address, "--keys", keys]
            run = subprocess.run([*focal, "run", "shg", *flags], cwd=tmp_path, capture_output=True)
            assert run.returncode == 0 and b"800/800 shots" in run.stderr
            assert "800/800 shots" in watcher.communicate(timeout=60)[0]
            assert watcher.returncode == 0
        finally:
            watcher.kill()
