"""Steps that touch a few rows, against dense normal equations."""

import numpy as np
import pytest
import scipy.sparse as sp

from ssopt.arrays import compact
from ssopt.linalg import parts, refit
from ssopt.linalg.gain import Gain


def islands(rng, count=12):
    """Blocks that share no unknown, with rows and columns shuffled, and one empty row."""
    blocks = [
        sp.vstack([sp.eye_array(n), sp.random_array((4 * n, n), density=0.3, rng=rng)])
        for n in rng.integers(3, 12, count)
    ]
    A = sp.block_diag(blocks).toarray()
    A = np.vstack([A, np.zeros(A.shape[1])])
    return A[rng.permutation(len(A))][:, rng.permutation(A.shape[1])]


def begun(A, w, r, resting=0.0):
    gain = Gain([compact(sp.csr_array(A))])
    steps = refit.Refit(gain, len(A), parts.Parts(gain, np.arange(A.shape[1])[::-1]))
    steps.weigh(w, anew=True)
    steps.start(r, resting)
    return steps


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "_LEAST_PART", 10)


@pytest.mark.parametrize("count", [0, 3, 20, 200])
def test_each_step_is_newtons(count, monkeypatch):
    monkeypatch.setattr(refit, "_DRIFT", 0.0)
    A = islands(rng := np.random.default_rng(count))
    w, r = rng.uniform(0.5, 2, len(A)) * (rng.random(len(A)) > 0.03), rng.normal(size=len(A))
    steps = begun(A, w, r)
    for _ in range(5):
        rows = rng.choice(len(A), count, replace=False)
        h, y = np.ones(len(A)), r.copy()
        h[rows], y[rows] = 10 ** rng.uniform(-6, 0, count), rng.normal(size=count)
        dx, d = steps.step(rows, h[rows], y[rows])
        expected = np.linalg.solve(A.T @ ((w * h)[:, None] * A), A.T @ (w * y))
        assert dx == pytest.approx(expected, rel=1e-7, abs=1e-8)
        r = r - A @ dx
        assert steps.r == pytest.approx(r)
        assert w * steps.slopes() == pytest.approx(w * (y - h * d), abs=1e-8)


def test_what_an_old_factor_leaves_undone_goes_into_the_next_step():
    A = islands(rng := np.random.default_rng(0))
    b, rows, h = rng.normal(size=len(A)), np.arange(20), np.ones(len(A))
    h[rows] = 1 - refit._DRIFT / 2
    steps, expected = begun(A, np.ones(len(A)), b), np.linalg.solve(A.T * h @ A, A.T @ (h * b))
    plain = steps.step(rows[:0], h[:0], h[:0])[0]
    moves = [steps.step(rows, h[rows], (h * steps.r)[rows])[0] for _ in range(6)]
    x = plain + np.cumsum(moves, axis=0)
    assert np.abs(x[0] - expected).max() > 1e-8
    assert x[-1] == pytest.approx(expected, abs=1e-12)


def test_a_part_rests_until_its_pull_matters():
    A = islands(rng := np.random.default_rng(0))
    steps, row = begun(A, np.ones(len(A)), rng.normal(size=len(A)), 1e-3), np.array([0])
    steps.step(row[:0], np.ones(0), np.ones(0))
    assert not steps.step(row, np.ones(1), steps.r[row] + 1e-4)[0].any()
    moved = steps.step(row, np.ones(1), steps.r[row] + 1.0)[0]
    assert moved == pytest.approx(np.linalg.solve(A.T @ A, A[0]))
    assert steps.response(row, np.ones(1)) == pytest.approx(moved)
    assert not moved[~steps.islands(row)[0]].any()


def test_a_factor_that_has_lost_its_digits_gives_no_step():
    A = np.array([[1e9, -1e9], [1.0, 0.0], [0.0, 1.0]])
    steps = begun(A, np.ones(3), np.array([0.0, 1.0, 1.0]))
    assert steps.step(np.array([1]), np.ones(1), np.ones(1)) is None
