"""Each term of the model, on fixed shots that need it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from designs import TRUE, Design, assert_right, form, miss, normals, peak
from focal_orch import fit_hessian
from focal_orch.fit import _solve, _terms
from focal_orch.fit._frame import make_frame
from focal_orch.fit._model import Block, Linearisation

DESIGN = Design()
X, TIME, NOISE = DESIGN.points, DESIGN.time, 0.003 * DESIGN.noise
TAU = 2 * np.pi


def settled(points, kept):
    return lfilter([1 - kept], [1, -kept], points, axis=0)


def with_play(points, play):
    places = points.copy()
    for k in range(1, len(points)):
        places[k] = np.clip(places[k - 1], points[k] - play, points[k] + play)
    return places


@pytest.fixture
def leave_out(monkeypatch):
    def leave_out(kind):
        def model(sample):
            whole = _terms.make_model(sample)
            return replace(whole, terms=tuple(t for t in whole.terms if type(t) is not kind))

        monkeypatch.setattr(_solve, "make_model", model)

    return leave_out


OFF = X + 0.1 * DESIGN.jitter
SWING = np.cos(TAU * TIME / 200)
FAULTS = {
    "gain": (_terms.Drift, peak(X) * (1 + 0.1 * SWING), {}, None),
    "offset": (_terms.Drift, peak(X) + 0.1 * SWING, {}, None),
    "jump": (_terms.Drift, peak(X) + 0.3 * (TIME >= 330), {"runs": 1 * (TIME >= 330)}, None),
    "skew": (_terms.HigherOrders, peak(X + 0.2 * X[:, ::-1] ** 2), {}, None),
    "wander": (_terms.Wander, peak(X + 0.07 * SWING[:, None]), {}, "optimum moved"),
    "detector": (_terms.SlowDetector, settled(peak(X) - 1, 0.2) + 1, {}, "keeps 20% of the last"),
    "settling": (_terms.Settling, peak(settled(X, 0.15)), {}, "fell 15% short"),
    "backlash": (
        _terms.Backlash,
        peak(with_play(X, np.array([0.1, 0, 0]))),
        {},
        r"Control 0 showed backlash, of 0\.2\b",
    ),
    "readbacks": (_terms.Readbacks, peak(OFF), {"readbacks": OFF}, "used the readbacks"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_fitted_and_named_by_its_term(fault, leave_out):
    def scatter(result):
        return np.median(np.abs(result.measured - result.predicted))

    kind, signal, columns, note = FAULTS[fault]
    result = DESIGN.fit(signal + NOISE, columns)
    assert_right(result, 0.02)
    assert scatter(result) < 0.004
    assert len(result.warnings) == bool(note)
    assert not note or re.search(note, result.warnings[0])
    leave_out(kind)
    assert scatter(DESIGN.fit(signal + NOISE, columns)) > 1.5 * scatter(result)


def test_no_fault_is_found_where_there_is_none():
    result = DESIGN.fit(peak(X) + NOISE, {"readbacks": OFF})  # The encoders alone are noisy.
    assert_right(result, 0.01)
    assert not result.warnings


@pytest.mark.parametrize("rounding", [1e-16, 1e-19])
def test_readbacks_that_miss_their_setpoints_by_mere_rounding_change_nothing(rounding):
    design = Design(count=80, centre=[0.3, 0, 0.1])
    values = peak(design.points - design.centre) + 1e-3 * design.noise
    bare = design.fit(values)
    result = design.fit(values, {"readbacks": design.points + rounding * design.jitter})
    np.testing.assert_allclose([result.matrix, result.stderr], [bare.matrix, bare.stderr], 1e-3)


def test_a_readback_that_stalls_withholds_trust():
    stalled = np.where(TIME[:, None] < 100, X, np.minimum(X, [9, -0.1, 9]))
    result = DESIGN.fit(peak(stalled) + NOISE, {"readbacks": stalled})
    assert not result.trusted
    assert "Control 1 did not get to where it was sent" in " ".join(result.warnings)


@pytest.mark.parametrize(("share", "kept"), [(0.85, 0), (1.1, 0), (0.85, 0.15), (1, 0.3)])
def test_a_motor_that_goes_a_share_of_the_way_is_named_and_its_setpoints_count(share, kept):
    gears, design = np.array([1, share, 1]), Design(centre=[0, 0.5 / share, 0])
    places = gears * settled(design.points - design.centre, kept) + [0, 0.5, 0]
    result = design.fit(peak(places - [0, 0.5, 0]) + NOISE, {"readbacks": places})
    assert_right(result, 0.03, TRUE * np.outer(gears, gears))
    np.testing.assert_allclose(result.optimum, design.centre, atol=0.02)
    notes = [finding.text for finding in result.findings if finding.code == "readback_scale"]
    assert [f"Control 1 moved {share:.0%} as far" in note for note in notes] == [True] * (
        share != 1
    )


@pytest.mark.parametrize("short", [True, False])
def test_a_phase_may_settle_either_way_across_the_seam(short):
    # The centre is on the seam, so the setpoints jump by a whole turn where X passes zero.
    at = settled(X if short else X % TAU, 0.12 if short else 0.03)
    signal = peak(np.sin(at)) + np.cos(at).sum(axis=1)
    result = DESIGN.fit(signal + NOISE, bounds=None, period=TAU)
    (warning,) = result.warnings
    assert f"fell {12 if short else 3}% short" in warning
    assert_right(result, 0.02, TRUE + np.eye(3))


def test_drift_that_a_grids_order_hides_widens_the_errors_of_its_slow_axis(leave_out):
    points = 0.5 * (np.indices([7] * 3).reshape(3, -1).T / 3 - 1)
    values = peak(points) + 0.01 * normals(len(points), 1)[:, 0]
    allowing = fit_hessian(points, values).stderr
    leave_out(_terms.UnseenDrift)
    ratios = np.diag(allowing / fit_hessian(points, values).stderr)
    assert ratios[0] > 2 > ratios[2]


def test_the_lags_are_those_of_a_motor_stepped_one_move_at_a_time():
    moves, play = np.diff(X, axis=0, prepend=X[:1]), np.array([0.1, 0, 0.03])
    np.testing.assert_allclose(
        _terms.Backlash().lag(moves, play), with_play(X, play) - X, atol=1e-9
    )
    # A motor that creeps back within its play stays put, however many moves that takes.
    creeping = np.append([0, 1], np.linspace(1, 0.7, 500))[:, None]
    lag = _terms.Backlash().lag(np.diff(creeping, axis=0, prepend=0), np.array([0.1]))
    np.testing.assert_allclose(lag, with_play(creeping, 0.1) - creeping, atol=1e-9)
    for kept in 0.1, 0.7:  # The series ends where a hundredth of a move is left.
        lag = _terms.Settling().lag(moves, np.full(3, kept))
        np.testing.assert_allclose(lag, settled(X, kept) - X, atol=0.02)


@pytest.mark.parametrize(("n", "count"), [(3, 300), (24, 1000)])
def test_the_columns_of_q_are_what_their_gradient_matrix_and_third_derivative_say(n, count):
    design = Design(count, n, width=0.7 / np.sqrt(n) * np.linspace(0.5, 2, n))
    found = design.estimate(peak(design.points, np.eye(n) + 0.5) + 0.003 * design.noise)
    sample, last, ones = found.sample, found.solution, np.ones(len(found.sample.rows))
    steps = sample.steps
    frame = make_frame(steps, np.zeros(n, bool), sample.recent, ones, last.surface.matrix)
    at, checked = Linearisation(sample, last, frame, ones, ones, ones), set()
    for term in found.model.terms:
        for block in (b for b in term.blocks(at) if isinstance(b, Block)):
            weights = np.cos(np.arange(block.columns.shape[1]))
            if block.gradient:
                expected = steps @ block.gradient(weights)
            elif block.matrix and block.role == "q":
                expected = form(steps, block.matrix(weights[None])[0])
            elif block.third and n == 3:  # With many controls, their share of q is taken out.
                expected = np.einsum("ijk,ij,ik->i", block.third(weights, steps), steps, steps) / 6
            else:
                continue
            assert miss(block.columns @ weights, expected) < 1e-4, block.name
            checked.add(block.name.split()[0])
    forms = {"degree"} if n == 3 else {"diagonal", "banded", "smooth"}
    assert checked >= {"gradient", "dense"} | forms


def test_a_parabola_without_noise_is_found_exactly():
    top = np.array([0.1, -0.2, 0.05])
    result = DESIGN.fit(3 - form(X - top))
    assert miss(result.matrix) < 5e-4
    np.testing.assert_allclose([*result.optimum, result.signal], [*top, 3], atol=1e-5)


def many(kind, n=24):
    place, matrix = np.arange(n), np.diag(1 + 0.5 * np.cos(np.arange(n) ** 2))
    if kind == "low rank":
        axes = np.linalg.qr(normals(n, 3, variant=5))[0]
        return 4 * axes @ TRUE @ axes.T
    if kind == "banded":
        matrix -= 0.25 * (np.eye(n, k=1) + np.eye(n, k=-1))
    if kind == "smooth":
        matrix += 0.3 * np.exp(-np.square(np.subtract.outer(place, place) / 8))
    if kind == "sparse":
        matrix[[2, 17, 9, 20], [17, 2, 20, 9]] = 0.5
    return matrix


@pytest.mark.parametrize("kind", ["diagonal", "banded", "smooth", "sparse", "low rank"])
def test_many_controls_get_the_form_that_their_matrix_has(kind):
    design, true = Design(1000, 24, width=0.2), many(kind)
    result = design.fit(peak(design.points, true) + 0.005 * design.noise)
    assert_right(result, 0.04, true)
    assert kind in result.structure
    assert result.rank == (3 if kind == "low rank" else 24)
