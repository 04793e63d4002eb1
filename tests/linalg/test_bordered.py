"""A dense block that changes beside sparse rows that stay, against dense normal equations."""

import numpy as np
import pytest
import scipy.sparse as sp

from ssopt.arrays import compact, with_values
from ssopt.linalg.bordered import Border, Whole
from ssopt.linalg.factor import Factor
from ssopt.linalg.gain import Gain

N, M = 90, 200


def blocks(rng, others):
    """Readings, rows that tie every unknown down, and a triangle on the first N unknowns."""
    n = N + others
    triangle = np.pad(np.triu(rng.normal(size=(N, N))) + 9 * np.eye(N), ((0, 0), (0, others)))
    found = sp.random_array((M, n), density=0.03, rng=rng), sp.eye_array(n), triangle
    return [compact(sp.csr_array(block)) for block in found]


def changed(block, rng):
    return with_values(block, block.data * rng.uniform(0.9, 1.1, block.nnz))


def normal(gain, h):
    return (A := gain.A.toarray()).T * h @ A


@pytest.mark.parametrize("others", [0, 70])
def test_it_solves_the_normal_equations(others):
    gain = Gain(rows := blocks(rng := np.random.default_rng(0), others))
    border, g = Border(gain), rng.normal(size=gain.n)
    whole, wanted = Whole(gain, border), np.ones(1, bool)
    assert Border.suits(gain)
    for count in (0, 5, 30):
        gain.update([*rows[:2], changed(rows[2], rng)])
        whole.load(h := np.r_[np.ones(M), np.full(gain.n, 2.0), rng.uniform(1, 2, N)])
        assert border(h)(g) == pytest.approx(np.linalg.solve(normal(gain, h), g))
        for _ in range(2):
            some, pulls = rng.choice(M, count, replace=False), rng.normal(size=count)
            h[some] = rng.choice([0, 1e-6, 0.5, 1, 3], count)
            whole.revise(some, h[some])
            whole.stale[:] = True
            expected = np.linalg.solve(normal(gain, h), np.c_[g, gain.A[some].T @ pulls]).T
            assert whole.solve(g, wanted) == pytest.approx(expected[0])
            assert whole.response(some, pulls, wanted) == pytest.approx(expected[1])


@pytest.mark.parametrize("change", ["block", "rows", "weights"])
def test_a_factor_is_right_whether_or_not_the_shortcut_serves(change):
    gain = Gain(rows := blocks(rng := np.random.default_rng(1), 40))
    factor, h = Factor(gain, border := Border(gain)), np.ones(gain.A.shape[0])
    first = changed(rows[0], rng) if change == "rows" else rows[0]
    gain.update([first, rows[1], changed(rows[2], rng)])
    h[: M if change == "weights" else 3] = 0.5
    factor.update(h)
    assert (border(h) is not None) == (factor.ldl is None) == (change == "block")
    g = rng.normal(size=gain.n)
    assert factor.inverse_times(g) == pytest.approx(np.linalg.solve(G := normal(gain, h), g))
    assert factor.scale == pytest.approx(G.diagonal() ** -0.5)
