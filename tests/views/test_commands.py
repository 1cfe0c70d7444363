from pathlib import Path

import pytest

from focal_orch.cli import main


@pytest.mark.parametrize(
    ("words", "ending"), [(["report"], "html"), (["export", "--format", "mat"], "mat")]
)
@pytest.mark.slow
def test_the_file_is_named_after_the_run(runs, tmp_path, monkeypatch, capsys, words, ending):
    monkeypatch.chdir(tmp_path)
    name = runs.failed.start["uid"][:8]
    assert main([*words, name, "--store", str(runs.folder)]) == 0
    assert capsys.readouterr().out == f"focal-{name}.{ending}\n"
    assert Path(f"focal-{name}.{ending}").stat().st_size > 1000


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["export", "-o", "run.xlsx"], "must end in"),
        (["report", "--store", "nowhere"], "no store"),
        (["report", "--spectrum", "none.csv"], "none.csv"),
        (["watch", "lab-pc"], "not an address"),
        (["watch", "1", "--keys", "."], "--new-keys"),
        (["watch", "1", "--plot"], "-o FILE.png"),
        (["watch", "1", "-o", "plots.doc"], "ending of an image"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())
