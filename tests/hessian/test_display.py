import re
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

from designs import Design, peak
from focal_orch.fit._verdict import too_few
from focal_orch.hessian import Finding, HessianResult
from focal_orch.hessian._display import measured
from focal_orch.hessian._figures import ROUGH, judged

VALUES = np.r_[100.0, 10.0, np.zeros(78)]
RESULT = HessianResult(
    method="fit",
    matrix=np.diag(VALUES),
    stderr=np.full((80, 80), 0.1),
    eigenvalues=VALUES,
    eigenvalue_stderr=np.full(80, 0.25),
    eigenvectors=np.roll(np.eye(80), 1, axis=0),
    rank=2,
    optimum=np.zeros(80),
    signal=0.5,
    trusted=False,
    warnings=("The top is <b>flat</b> & wide.",),
    error=0.042,
    evaluations=30_000,
    maximize=True,
    period=np.zeros(80),
    wavelengths=np.linspace(730, 830, 80),
)


def test_the_summary_is_short_and_leads_with_the_verdict():
    lines = str(RESULT).splitlines()
    assert "NOT trusted" in lines[0] and "flat" in lines[1] and len(lines) < 22
    assert {"Error of the Hessian: 4.2%", "   1  100.00 +/- 0.25"} <= set(lines)
    assert "Rank: 2 of 80 directions curve above the noise" in lines
    assert sum("within the noise" in line for line in lines) == 8


def test_a_covariance_claims_no_rank_error_or_scale():
    text = str(replace(RESULT, method="covariance", eigenvalue_stderr=None))
    assert "no scale" in text
    assert not any(
        word in text for word in ("Rank", "+/-", "Error of the Hessian", "within the noise")
    )


def test_what_rounding_leaves_of_a_null_mode_is_zero():
    dust = np.r_[VALUES[:2], np.full(78, 5.6e-17)]
    text = str(replace(RESULT, eigenvalues=dust, eigenvalue_stderr=dust))
    assert "e-17" not in text and re.search(r"\n +3 +0 +\(within the noise", text)


@pytest.mark.parametrize(
    ("used", "error", "budget"), [(500, np.inf, 6000), (4000, 0.3, 16_000), (4000, 0.9, 40_000)]
)
def test_advice_to_extend_a_run_comes_with_a_number(used, error, budget):
    short = replace(RESULT, evaluations=used, error=error)
    assert "evaluations=" not in str(short)
    short = judged(short, [too_few(used, 80, error)])
    assert f"evaluations={budget} " in str(short).replace("\n", " ")


def test_the_advised_budget_is_one_that_a_run_may_have():
    long = judged(replace(RESULT, evaluations=10**6, error=0.5), [too_few(10**6, 80, 0.5)])
    assert "evaluations=2000000 " in str(long).replace("\n", " ")
    assert "evaluations=" not in str(replace(long, evaluations=2_000_000))


def test_text_stays_text_in_html():
    assert "&lt;b&gt;flat&lt;/b&gt; &amp; wide" in RESULT._repr_html_()


def test_a_notebook_gets_one_picture_and_without_matplotlib_the_tables(monkeypatch):
    pytest.importorskip("focal_orch.views")
    assert RESULT._repr_html_().count("<img") == 1
    monkeypatch.setitem(sys.modules, "focal_orch.views._report", None)
    assert "<img" not in (html := RESULT._repr_html_()) and "<table" in html


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.012, "1.235 ± 0.012"),
        (3.2e-9, 4e-11, "(3.200 ± 0.040)e-09"),
        (-2e7, 5e7, "(-2.0 ± 5.0)e+07"),
        (1234.6, np.nan, "1235"),
        (np.nan, np.nan, "unknown"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert measured(value, error) == text


@given(st.floats(), st.floats())
@example(0.0, 5e-324)
def test_any_number_is_written_briefly(value, error):
    assert len(measured(value, error)) < 40


def test_the_dataset_is_labelled_and_survives_netcdf(tmp_path):
    data = RESULT.to_xarray()
    np.testing.assert_array_equal(data.eigenvectors.sel(mode=1), RESULT.eigenvectors[:, 0])
    assert data.optimum.wavelength.units == "nm"
    assert (data.attrs["trusted"], data.attrs["rank"]) == (0, 2)
    data.to_netcdf(tmp_path / "h.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "h.nc", engine="h5netcdf"), data)


def test_a_run_for_the_best_setting_prints_that_and_no_rough_modes():
    design = Design()
    result = design.fit(peak(design.points) + 0.01 * design.noise)
    text = str(judged(result, [ROUGH]))
    assert text.splitlines()[0].endswith("evaluations: found") and "only rough" in text
    assert f"{result.optimum[0]:.6g}" in text and "eigenvalues" not in text
    fault = Finding("worse_than_start", "It read worse.")
    assert "NOT trusted" in str(judged(result, [ROUGH, fault]))


def test_a_value_that_rounds_to_zero_has_no_sign():
    assert measured(-1e-7, 0.00021) == "0.00000 ± 0.00021"
