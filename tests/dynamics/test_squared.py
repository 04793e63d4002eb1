"""The exact arrival cost of many states, against the Kalman filter in covariance form."""

import numpy as np
import pytest
import scipy.sparse as sp

import ssopt

N = 100


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize(("Q", "squared"), [(1e-2, True), (1e-12, False)])
def test_many_states_follow_the_kalman_filter(window, Q, squared):
    rng = np.random.default_rng(0)
    H = np.vstack([np.eye(N), sp.random_array((60, N), density=0.03, rng=rng).toarray()])
    A, Q = np.diag(rng.uniform(0.8, 1, N)), Q * rng.uniform(1, 2, N)
    model = ssopt.LinearModel(sp.csr_array(H), 1.0)
    estimator = ssopt.MHE(model, window, Q, 4.0, np.zeros(N), A, solver="direct")
    x, P = np.zeros(N), 4 * np.eye(N)
    for _ in range(8):
        seen = rng.random(len(H)) > 0.05
        z = np.where(seen, rng.normal(size=len(H)), np.nan)
        P = np.linalg.inv(np.linalg.inv(P) + H[seen].T @ H[seen])
        x = x + P @ H[seen].T @ (z - H @ x)[seen]
        assert estimator.step(z).x == pytest.approx(x, abs=1e-7)
        x, P = A @ x, A @ P @ A + np.diag(Q)
    # So little noise would cancel nearly all the digits of a squared form.
    assert (estimator._memory.tracked.horizon.arrival.squared is not None) == squared
