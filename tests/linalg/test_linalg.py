import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from ssopt.arrays import compact, compressed, stacked, transposed, with_values
from ssopt.linalg.elimination import eliminate
from ssopt.linalg.gain import Gain
from ssopt.linalg.rank import independent_rows
from ssopt.linalg.selected_inverse import factored, fit_variances


def blocks(rng):
    """Signs that cancel, empty rows and columns, and sometimes a dense block."""
    n = rng.integers(1, 30)
    shares = rng.choice([0.0, 0.1, 0.2, 0.9], rng.integers(1, 4))
    dense = [rng.choice([-1.0, 1.0], (n, n)) * (rng.random((n, n)) < share) for share in shares]
    return [compact(sp.csr_array(block)) for block in dense]


@pytest.mark.parametrize("seed", range(10))
def test_matrices_built_without_scipys_checks_are_sound(seed):
    parts = blocks(np.random.default_rng(seed))
    A, dense = stacked(parts), np.vstack([part.toarray() for part in parts])
    for matrix, expected in ((A, dense), (transposed(A), dense.T)):
        matrix.check_format()
        np.testing.assert_array_equal(matrix.toarray(), expected)
    unsorted = compressed(sp.csr_array, np.ones(2), np.array([1, 0]), np.array([0, 2]), (1, 2))
    assert not unsorted.has_canonical_format


@pytest.mark.parametrize("seed", range(30))
def test_the_gain_matrix_on_its_fixed_pattern(seed):
    rng = np.random.default_rng(seed)
    parts = blocks(rng)
    gain = Gain(parts)
    for _ in range(2):
        A = sp.vstack(parts).toarray()
        h = rng.choice([0.0, 1.0, 2.5], len(A))
        upper = with_values(gain.pattern, gain.values(h)).toarray()
        np.testing.assert_allclose(upper, np.triu((A.T * h) @ A), atol=1e-12)
        parts = [with_values(part, rng.standard_normal(part.nnz)) for part in parts]
        gain.update(parts)


@pytest.mark.parametrize("seed", range(30))
def test_the_selected_inverse_against_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    parts = blocks(rng)
    parts.append(compact(sp.eye_array(parts[0].shape[1], format="csr")))
    A = sp.vstack(parts).toarray()
    h = rng.uniform(0.1, 2, len(A))
    expected = np.diag(A @ np.linalg.inv((A.T * h) @ A) @ A.T)
    np.testing.assert_allclose(
        fit_variances(factored(parts, h), h, slice(None)), expected, atol=1e-10
    )


def chain(rng, stiff=1.0):
    """Rows on a ring with chords: soft ones, and equalities that are `stiff` along some links."""
    n = rng.integers(3, 150)
    ends = np.r_[np.c_[:n, np.roll(np.arange(n), 1)], rng.integers(0, n, (n // 8, 2))]
    links = np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]]
    y = rng.uniform(1, 3, len(links)) * np.where(rng.random(len(links)) < 0.1, stiff, 1)
    Y = (links.T * y) @ links + np.diag(rng.uniform(0, 0.1, n))
    idle = np.r_[True, False, rng.random(n - 2) < rng.choice([0.2, 0.9])]
    return np.vstack([np.eye(n)[~idle], links[rng.random(len(links)) < 0.3]]), Y[idle]


@pytest.mark.parametrize("stiff", [1.0, 1e6])
@pytest.mark.parametrize("seed", range(15))
def test_exact_rows_against_the_null_space(seed, stiff):
    rng = np.random.default_rng(seed)
    A, C = chain(rng, stiff)
    w = 10 ** rng.uniform(-2, 6, len(A))
    b, d = rng.standard_normal(len(A)), rng.standard_normal(len(C))
    unit = C / np.linalg.norm(C, axis=1)[:, None]
    N, x0 = scipy.linalg.null_space(unit), np.linalg.lstsq(unit, d / np.linalg.norm(C, axis=1))[0]
    gain = N @ np.linalg.pinv(np.sqrt(w)[:, None] * A @ N)
    h = np.r_[w, np.full(len(C), np.inf), np.zeros(A.shape[1])]
    factor = factored([compact(sp.csr_array(M)) for M in (A, C, np.eye(A.shape[1]))], h)
    x = factor.fit(np.r_[b, d, np.zeros(A.shape[1])])
    np.testing.assert_allclose(
        x, x0 + gain @ (np.sqrt(w) * (b - A @ x0)), rtol=0, atol=1e-10 * stiff + 1e-5
    )
    variances = fit_variances(factor, h, slice(None))
    np.testing.assert_allclose(variances[: len(A)], ((A @ gain) ** 2).sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(variances[-A.shape[1] :], (gain**2).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_elimination_spans_just_the_solutions(seed):
    rng = np.random.default_rng(seed)
    C = chain(rng, 1e6)[1]
    d = rng.standard_normal(len(C))
    N, x0, solved = eliminate(compact(sp.csr_array(C)), d)
    x = x0 + N @ rng.standard_normal(N.shape[1])
    assert solved.all()
    assert np.linalg.matrix_rank(N.toarray()) == N.shape[1] == C.shape[1] - len(C)
    assert (np.abs(C @ x - d) <= 1e-13 * (np.abs(C) @ np.abs(x) + 1)).all()


@pytest.mark.parametrize("seed", range(15))
def test_independent_rows_keep_the_rank(seed):
    rng = np.random.default_rng(seed)
    C = chain(rng)[1]
    sums = rng.integers(-2, 3, (5, len(C))) * (rng.random((5, len(C))) < 0.2)
    both = rng.permutation(np.vstack([C, sums @ C, 1e6 * C[:1]]))
    kept = independent_rows(compact(sp.csr_array(both)))
    unit = both[kept] / np.linalg.norm(both[kept], axis=1)[:, None]
    assert kept.sum() == np.linalg.matrix_rank(unit) == len(C)
