"""Every plot fits a journal's column, and its page."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure

from designs import Design, peak
from focal_orch import views
from focal_orch.physics import RUBIDIUM_RESONANCES, Laser
from focal_orch.views._subject import Subject
from pages import SIZES, drawn, flaws

OF_A_SEARCH = [name for name in views.__all__ if "plot" in name and name != "plot_lock"]
LONG = ["grating angle", "compressor gap", "mirror tilt", "delay", "crystal phi", "oven"]


def fitted(n):
    design = Design(150 * n, n)
    values = peak(design.points, np.eye(n) + 0.2) + 0.005 * design.noise
    labels = {"names": LONG[:n], "units": ["mrad", "mm", "mrad", "fs", "deg", "K"][:n]}
    return Subject(design.fit(values, **labels), design.run(values)[1])


@pytest.fixture(scope="module")
def whole(runs):
    return Subject(runs.whole)


@SIZES
@pytest.mark.parametrize("name", OF_A_SEARCH)
@pytest.mark.slow
def test_each_plot_of_a_search(whole, name, inches):
    assert not flaws(drawn(getattr(views, name), whole, inches))


@SIZES
@pytest.mark.slow
def test_the_animation(whole, inches):
    figure = Figure(figsize=inches, layout="constrained")
    views.animate_spectrum(whole, figure.subplots()).to_jshtml()
    assert not flaws(figure)


@SIZES
@pytest.mark.parametrize("n", [2, 4, 6])
@pytest.mark.slow
def test_long_names_in_mixed_units(n, inches):
    subject = fitted(n)
    for plot in views.corner_plot, views.plot_hessian, views.plot_optimum, views.plot_eigenvectors:
        assert not flaws(drawn(plot, subject, inches)), plot


@SIZES
@pytest.mark.parametrize("layout", ["constrained", None])
def test_a_crowded_legend_on_a_figure_with_or_without_a_layout(inches, layout):
    result = replace(fitted(3).result, wavelengths=Laser().wavelengths(3), trusted=False)
    others = {"the same run, but fitted in another way": result, "yesterday": result}
    spectrum = partial(views.plot_spectrum, theory=result.matrix, compare=others)
    modes = partial(views.plot_eigenvectors, resonances=RUBIDIUM_RESONANCES)
    for plot in spectrum, modes, views.corner_plot:
        assert not flaws(drawn(plot, result, inches, layout)), plot


def test_the_check_sees_a_legend_on_the_data_and_a_title_off_the_page():
    ax = Figure(figsize=(3.4, 3.4)).subplots()
    ax.plot([0, 1], label="line")
    ax.set_title("a long title " * 6)
    ax.legend()
    found = " ".join(flaws(ax.figure))
    assert "is cut off" in found and "covers" in found
