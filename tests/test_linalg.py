import numpy as np
import pytest
import scipy.sparse as sp

from ssopt.arrays import compact, with_values
from ssopt.linalg.gain import Gain
from ssopt.linalg.selected_inverse import factored, fit_variances


def blocks(rng):
    """Signs that cancel, empty rows and columns, and sometimes a dense block."""
    n = rng.integers(1, 30)
    shares = rng.choice([0.0, 0.1, 0.2, 0.9], rng.integers(1, 4))
    dense = [rng.choice([-1.0, 1.0], (n, n)) * (rng.random((n, n)) < share) for share in shares]
    return [compact(sp.csr_array(block)) for block in dense]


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
