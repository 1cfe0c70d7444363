"""The link, against the functions that it stands for."""

from dataclasses import replace

import numpy as np
import pytest

from designs import Design
from focal_orch.fit._link import Link, cone_excess

Q = np.linspace(0, 3, 400)
GAUSSIAN = Link(2.0, np.array([-2.0, 0, 0, 0, 0]))
CROOKED = Link(0.7, np.array([-0.4, 0.3, -0.2, 0.05, 0.02]))
# Each has the slope 1 at zero.
SHAPES = {
    "parabolic": lambda q: q,
    "like a Gaussian": lambda q: -np.expm1(-q),
    "heavy-tailed": lambda q: q / (1 + q / 2),
    "flatter than a parabola": lambda q: (np.sqrt(1 + 4 * q) - 1) / 2,
    "steeper than a parabola": lambda q: q + q * q / 4,
}


def test_no_bend_is_a_parabola_and_a_bend_alone_is_a_gaussian():
    np.testing.assert_allclose(Link()(Q), Q, atol=1e-9)
    np.testing.assert_allclose(GAUSSIAN(Q), -np.expm1(-Q), atol=1e-7)
    np.testing.assert_allclose(GAUSSIAN.slope(Q), np.exp(-Q))
    np.testing.assert_allclose(GAUSSIAN.variation(Q), Q, atol=1e-12)


def test_the_slope_and_the_columns_are_its_derivatives():
    assert CROOKED(np.zeros(1)) == 0 and CROOKED.slope(np.zeros(1)) == 1
    slopes = (CROOKED(Q + 1e-6) - CROOKED(Q - 1e-6)) / 2e-6
    np.testing.assert_allclose(CROOKED.slope(Q), slopes, rtol=1e-5)
    for column, step in zip(CROOKED.columns(Q).T, 1e-6 * np.eye(5), strict=True):
        up, down = (replace(CROOKED, coefficients=CROOKED.coefficients + s) for s in (step, -step))
        np.testing.assert_allclose(column, (up(Q) - down(Q)) / 2e-6, atol=1e-7)


def test_beyond_its_range_it_goes_on_along_its_tangent():
    link, q = Link(1.0, np.array([0.02, 0, 0, 0, 0])), np.array([-5.0, -0.5, 50, 500])
    rises = np.diff(link(q))[::2] / np.diff(q)[::2]
    np.testing.assert_allclose(rises, np.exp([-0.01, 1]))


@pytest.mark.parametrize("size", [0.2, 0.9])
def test_another_span_gives_nearly_the_same_function(size):
    other = GAUSSIAN.suited_to(size)
    assert other.span == pytest.approx(min(size, 0.5))
    np.testing.assert_allclose(other(size * Q), GAUSSIAN(size * Q), rtol=2e-3)


def test_a_shot_slides_along_the_link_to_keep_its_reading():
    for k, step in enumerate(1e-6 * np.eye(5)):
        other = replace(CROOKED, coefficients=CROOKED.coefficients + step)
        q = Q - (other(Q) - CROOKED(Q)) / CROOKED.slope(Q)
        rise = np.log(other.slope(q) / CROOKED.slope(Q)) / 1e-6
        np.testing.assert_allclose((CROOKED.terms(Q) - CROOKED.slides(Q))[k], rise, atol=0.01)


@pytest.mark.parametrize("name", SHAPES)
def test_a_fit_finds_the_top_the_scale_and_the_shape(name):
    design = Design(n=1, width=1.4)
    result = design.fit(5 - SHAPES[name](design.points[:, 0] ** 2 / 2) + 1e-3 * design.noise)
    assert result.signal == pytest.approx(5, abs=2e-3)
    assert result.matrix[0, 0] == pytest.approx(1, rel=0.03)
    assert result.link == name


def test_a_sharper_cone_counts_only_as_far_as_the_shots_allow_it():
    cone, blunt = np.sqrt(1 + 3 * Q) - 1, Link(2.0, np.array([-0.7, 0, 0, 0, 0]))
    assert cone_excess(Q, cone, np.ones_like(Q), blunt) == pytest.approx(0.5, abs=0.05)
    assert cone_excess(Q, blunt(Q), np.full_like(Q, 1e6), blunt) < 1e-6
