import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import focal_orch
from designs import Design, form, peak
from focal_orch import fit_hessian
from focal_orch._runs._schema import result_fields, result_from
from focal_orch.fit import _advice, _verdict
from focal_orch.hessian import Finding
from focal_orch.hessian._budget import longer_budget
from focal_orch.hessian._dataset import to_mapping

DESIGN = Design(400, n=2)
X, NOISE, UNIT = DESIGN.points, 0.005 * DESIGN.noise, np.eye(2)
SOURCE = Path(focal_orch.__file__).parent


def beyond_limits():
    """The top lies beyond them, and the finding of that decides where the hardware ends up."""
    beyond = X[:, 0] > 0.2
    values = np.where(beyond, np.nan, peak(X - [0.5, 0], UNIT) + NOISE)
    return DESIGN.fit(values, {"beyond": beyond})


def on_a_bound():
    design = Design(400, n=2)
    design.points[:, 0] = -np.abs(design.points[:, 0])
    return design.fit(NOISE - form(design.points - [1, 0], UNIT), bounds=[(-4, 0), (-4, 4)])


CASES = {
    "on_edge": beyond_limits,
    "on_bound": on_a_bound,
    "still_rising": lambda: DESIGN.fit(X.sum(axis=1) + NOISE),
    "no_curvature": lambda: DESIGN.fit(NOISE),
    "not_quadratic": lambda: DESIGN.fit(NOISE - np.sqrt(form(X, UNIT))),
    "too_few_shots": lambda: Design(20, n=2).fit(NOISE[:20]),
    "poor_scan": lambda: fit_hessian(X, NOISE),
    "saddle": lambda: fit_hessian(X, X**2 @ [1, -1] + NOISE),
}


def behaviour(result):
    findings = [(finding.code, finding.fault) for finding in result.findings]
    return findings, result.trusted, result.optimum.tolist(), result.signal, longer_budget(result)


@pytest.mark.parametrize("code", CASES)
def test_rewording_every_finding_changes_no_behaviour(code, monkeypatch):
    before, made = CASES[code](), Finding.__init__
    assert code in [finding.code for finding in before.findings if finding.fault]
    assert before.warnings == tuple(finding.text for finding in before.findings)

    def reworded(self, code, text, fault=True):
        made(self, code, "Extend the run.", fault)

    monkeypatch.setattr(Finding, "__init__", reworded)
    for module in _advice, _verdict:
        for finding in vars(module).values():
            if isinstance(finding, Finding):
                monkeypatch.setitem(vars(finding), "text", "Extend the run.")
    after = CASES[code]()
    assert set(after.warnings) == {"Extend the run."}
    assert behaviour(after) == behaviour(before)


def test_only_a_run_is_told_to_go_on():
    for result, budget in (CASES["still_rising"](), True), (fit_hessian(X, X[:, 0] + NOISE), False):
        assert "still_rising" in [finding.code for finding in result.findings]
        assert ("`resume`" in str(result)) == budget


def test_a_run_at_the_edge_of_its_limits_ends_on_a_shot_that_kept_to_them():
    assert (beyond_limits().optimum == X[X[:, 0] <= 0.2]).all(axis=1).any()


def test_findings_are_stored_and_exported_and_bare_warnings_become_findings():
    result = on_a_bound()
    event = result_fields(result)
    assert result_from(event).findings == result.findings
    assert to_mapping(result)["findings"][0]["code"] == "on_bound"
    assert result.to_xarray().attrs["findings"].split()[0] == "on_bound"
    del event["findings"]  # as in format 2
    assert result_from(event).findings[0] == Finding("other", result.warnings[0], True)
    mine = replace(result, warnings=(*result.warnings, "Mine."))
    assert mine.findings == (*result.findings, Finding("other", "Mine.", True))


def test_the_reference_lists_every_code():
    source = "".join(path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    codes = set(re.findall(r'(?:Finding|_memory)\(\s*"(\w+)"', source))
    manual = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = manual.partition("## Findings")[2].partition("\n## ")[0]
    assert len(codes) > 25 and codes <= set(re.findall(r"`(\w+)`", listed))
