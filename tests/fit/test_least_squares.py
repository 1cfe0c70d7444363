"""The solver, against textbook formulas."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from designs import normals
from focal_orch.fit._least_squares import Couplings, Learnt, Normal, pose

TABLE = normals(400, 14)
NOISE, ONES = TABLE[:, 0], np.ones(400)
FREE, HELD = TABLE[:, 1:4] * [1e-3, 1, 1e4], TABLE[:, 4:6] + TABLE[:, 2:3]
COLUMNS = np.hstack([FREE, HELD])
TARGET = COLUMNS @ [2e3, -1, 3e-4, 0.5, 0.7] + NOISE
# With the prior 0.3 ± 0.05 on each of the last two.
PRECISION = np.array([0, 0, 0, 400, 400])
COVARIANCE = np.linalg.inv(COLUMNS.T @ COLUMNS + np.diag(PRECISION))


@pytest.fixture
def problem():
    return pose([FREE, HELD], [Normal(), Normal(0.3, 0.05)], None, ONES, TARGET)


def test_columns_of_any_size_give_the_posterior_mean(problem):
    expected = COVARIANCE @ (COLUMNS.T @ TARGET + 0.3 * PRECISION)
    found, _ = problem.solve(TARGET)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    np.testing.assert_allclose(problem.effect(problem.slices[1], found[3:]), HELD @ found[3:])


def test_leverages_and_freedom_are_those_of_the_hat_matrix(problem, rng):
    hat = np.einsum("ij,jk,ik->i", COLUMNS, COVARIANCE, COLUMNS)
    np.testing.assert_allclose(problem.leverages(rng), hat, rtol=1e-6)
    np.testing.assert_allclose(problem.freedom(), [3, hat.sum() - 3], rtol=1e-6)


def test_drawn_errors_have_the_posterior_covariance(problem, rng):
    draws, _ = problem.draw_errors(ONES, 8000, rng)
    whitened = draws @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    # That is over six standard errors of any entry.
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(5), atol=0.1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_columns_that_repeat_one_another_share_their_coefficient(dtype):
    column, target = TABLE[:, 1:2], 2 * TABLE[:, 1]
    problem = pose([column, column], [Normal(), Normal()], None, ONES.astype(dtype), target)
    found, _ = problem.solve(target)
    assert found.sum() == pytest.approx(2, rel=1e-4)
    assert found == pytest.approx(1, abs=0.05)


def learnt_variance(size, prior):
    block = TABLE[:, 4:]
    target = block @ (size * np.cos(np.arange(10))) + NOISE
    problem = pose([block], [prior], None, ONES, target)
    return 1 / (problem.precision * problem.norms**2)[0], block, target


@pytest.mark.parametrize("size", [0.15, 3])
def test_a_learnt_prior_maximises_the_evidence(size):
    def surprise(log_variance):
        covariance = np.eye(400) + np.exp(log_variance) * block @ block.T
        return np.linalg.slogdet(covariance)[1] + target @ np.linalg.solve(covariance, target)

    variance, block, target = learnt_variance(size, Learnt())
    best = minimize_scalar(surprise, bounds=(-9, 4), options={"xatol": 0.003}).x
    assert variance == pytest.approx(np.exp(best), rel=0.02)


def test_a_learnt_prior_keeps_above_its_floor_and_gives_way_to_its_ceiling():
    detectable = np.sqrt(2 / 10) / 400
    assert learnt_variance(0, Learnt())[0] < 0.1 * detectable
    assert learnt_variance(0, Learnt(floor=0.5))[0] == pytest.approx(0.5 * detectable, rel=0.1)
    # Ten coefficients that are measured well, against a ceiling that counts as four.
    free = learnt_variance(3, Learnt())[0]
    assert learnt_variance(3, Learnt(ceiling=1))[0] == pytest.approx((10 * free + 4) / 14, rel=0.01)


@pytest.mark.parametrize(("rank", "whole"), [(5, True), (2, True), (2, False)])
def test_couplings_come_out_as_if_each_entry_had_a_column(rank, whole):
    modes, rest, (i, j) = TABLE[:, 1:6], 0.01, np.triu_indices(5)
    true = np.cos(np.add.outer(np.arange(5), np.arange(5)) ** 2)
    target = 1 + ((modes @ true) * modes).sum(axis=1) / 2 + NOISE
    start = np.zeros((5, 5 if whole else rank))
    couplings = Couplings("couplings", modes, np.eye(5), rank, rest, whole, start)
    (top,), a = pose([ONES[:, None]], [Normal()], couplings, ONES, target).solve(target)

    i, j = (index[whole | (i < rank)] for index in (i, j))
    columns = np.column_stack([ONES, modes[:, i] * modes[:, j] / np.where(i == j, 2, 1)])
    precision = np.diag(np.append(0, (i >= rank) / np.where(i == j, 2 * rest, rest)))
    expected = np.linalg.solve(columns.T @ columns + precision, columns.T @ target)
    # The steps stop well within a standard error, which is about 0.07.
    np.testing.assert_allclose(np.append(top, couplings.matrix(a)[i, j]), expected, atol=0.02)
