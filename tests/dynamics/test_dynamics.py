"""Dynamics that change, against a Kalman filter in covariance form."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from dense import jacobian
from grids import errors, grid_model, paper_model
from scipy.optimize import least_squares

import ssopt
from ssopt import InputError


def kalman(H, sigma, z, A, u, Q, x, P):
    found = []
    for k, readings in enumerate(z):
        if k:
            x, P = A[k] @ x + u[k], A[k] @ P @ A[k].T + Q[k]
        used = ~np.isnan(readings)
        gain = P @ H[used].T @ np.linalg.inv(H[used] @ P @ H[used].T + np.diag(sigma[k][used] ** 2))
        x, P = x + gain @ (readings - H @ x)[used], P - gain @ H[used] @ P
        found.append((x, P))
    return found


def system(seed, frames=12):
    """Fewer meters than states. The noise is full, of low rank, zero on some states, or zero."""
    rng = np.random.default_rng(seed)
    H, A = rng.standard_normal((2, 4)), np.eye(4) + 0.3 * rng.standard_normal((frames, 4, 4))
    roots = 0.1 * rng.standard_normal((frames, 4, 4))
    roots *= [[1], [1, 0, 0, 0], [[0], [1], [1], [0]], [0]][seed % 4]
    if seed % 8 == 2:  # a state that its input alone sets
        A[::3, 0] = 0
    z = rng.standard_normal((frames, 2))
    z[rng.random(z.shape) < 0.15] = np.nan
    own = {"sigma": rng.uniform(0.5, 2, z.shape), "A": A, "u": rng.standard_normal((frames, 4))}
    return H, z, own | {"Q": roots @ roots.transpose(0, 2, 1)}


@pytest.mark.parametrize("window", [1, 2, 5, 20])
@pytest.mark.parametrize("seed", range(12))
def test_mhe_is_the_time_varying_kalman_filter(seed, window):
    H, z, own = system(seed)
    solver = ["direct", None, "cvxpy", "admm", "qr"][seed % 5]
    mhe = ssopt.MHE(ssopt.LinearModel(H), window, P0=2, x0=np.ones(4), solver=solver)
    for k, (x, P) in enumerate(kalman(H, z=z, x=np.ones(4), P=2 * np.eye(4), **own)):
        estimate = mhe.step(z[k], **{name: values[k] for name, values in own.items()})
        np.testing.assert_allclose(estimate.x, x, atol=1e-6)
        np.testing.assert_allclose(estimate.covariance(), P, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(estimate.std**2, np.diag(P), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(mhe.run(z, **own).x[-1], x, atol=1e-6)


def test_the_windows_states_are_the_smoothers():
    H, z, own = system(0)
    filtered = kalman(H, z=z, x=np.zeros(4), P=100 * np.eye(4), **own)
    estimate = ssopt.MHE(ssopt.LinearModel(H), 4).run(z, **own).last
    x, P = filtered[-1]
    for k in (-1, -2, -3):  # Rauch, Tung and Striebel
        (before, S), A = filtered[k - 1], own["A"][k]
        gain = S @ A.T @ np.linalg.inv(ahead := A @ S @ A.T + own["Q"][k])
        x, P = before + gain @ (x - A @ before - own["u"][k]), S + gain @ (P - ahead) @ gain.T
        np.testing.assert_allclose(estimate.states[k - 1], x, atol=1e-6)
        np.testing.assert_allclose(
            estimate.covariance([3, 1], k - 1), P[[3, 1]][:, [3, 1]], atol=1e-7
        )
    with pytest.raises(InputError, match="indices of the 4 states"):
        estimate.covariance([4])


@pytest.mark.filterwarnings("ignore:.* frames failed")
@pytest.mark.parametrize("failed", [[0], [0, 1], [5], [5, 6, 8]])
@pytest.mark.parametrize("window", [1, 3])
def test_a_frame_that_fails_still_moves_the_state(window, failed):
    H, z, own = system(0)
    z[failed] = np.nan
    expected = kalman(H, z=z, x=np.ones(4), P=np.eye(4), **own)[-1][0]
    z[failed] = 1e200
    result = ssopt.MHE(ssopt.LinearModel(H), window, P0=1, x0=np.ones(4)).run(z, **own)
    assert list(result.failures) == failed
    np.testing.assert_allclose(result.x[-1], expected, atol=1e-6)


@pytest.mark.parametrize("arrival", ["exact", "sparse"])
def test_a_known_input_costs_nothing(arrival):
    model, u = paper_model(), np.r_[np.full(14, 2e-3), np.zeros(14)]
    data, ramp = ssopt.simulate(model, 40, drift=1e-4), np.arange(40)[:, None] * u
    mhe = ssopt.MHE(model, Q=1e-8, arrival=arrival)
    pushed = mhe.run(data.z + ramp @ model.H.T, u=np.tile(u, (40, 1))).x
    np.testing.assert_allclose(pushed, mhe.run(data.z).x + ramp, atol=1e-8)
    assert errors(pushed, data.x + ramp).mean() < 8e-4


def test_what_a_gap_does_to_each_way_of_giving_them():
    """The dynamics' own are for one interval, and a frame's own for the whole gap."""
    model, blind = ssopt.LinearModel([[1.0]], 1e-6), [np.nan]

    def after(dynamics, **own):
        mhe = ssopt.MHE(model, 2, dynamics=dynamics)
        mhe.step([1.0])
        estimate = mhe.step(blind, 3, **own)
        return pytest.approx((estimate.x[0], estimate.std[0] ** 2), rel=1e-6)

    assert after(ssopt.Dynamics(u=1, Q=1)) == (4, 3)
    assert after(ssopt.Dynamics(u=1, Q=1), u=10, Q=5) == (14, 5)
    assert after(ssopt.Dynamics([[2]], 1, 1)) == (15, 21)
    assert after(ssopt.Dynamics([[2]], 1, 1), u=10) == (25, 21)
    assert after(ssopt.Dynamics([[2]], 1, 1), Q=5) == (15, 5)
    assert after(ssopt.Dynamics(Q=1), A=sp.csr_array([[7.0]])) == (7, 3)


def test_an_array_that_is_filled_again_counts_anew_and_an_infinite_q_forgets():
    mhe, A = ssopt.MHE(ssopt.LinearModel([[1.0]], 1e-3), Q=np.inf), np.ones((1, 1))
    mhe.step([1.0])
    for factor, expected in ((2, 2), (5, 10)):
        A[:] = factor
        assert mhe.step([np.nan], A=A, Q=1e-6).x == pytest.approx(expected)
    assert mhe.step([3.0]).states.tolist() == [[pytest.approx(3)]]


@pytest.mark.parametrize(("kind", "off"), [("pmu", 1e-7), ("ac", 3e-5)])
@pytest.mark.parametrize("arrival", ["exact", "sparse"])
def test_no_noise_at_all_is_the_mean_of_all_frames(arrival, kind, off):
    model = grid_model(kind, zero_injection=True)
    z = ssopt.simulate(model, 12).z
    ours, pooled = (
        ssopt.MHE(model, Q=0, arrival=arrival).run(z).last,
        ssopt.WLS(model, 12).run(z).last,
    )
    np.testing.assert_allclose(ours.x, pooled.x, atol=off)
    np.testing.assert_allclose(ours.std, pooled.std, rtol=1e3 * off)


def test_a_state_that_decays_without_noise_overflows_nothing():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    A, Q = turn @ np.diag([0.3, 1]) @ turn.T, turn @ np.diag([0, 0.01]) @ turn.T
    z = np.random.default_rng(0).standard_normal((700, 2))
    result = ssopt.MHE(ssopt.LinearModel(np.eye(2)), 2, Q, A=A, solver="direct").run(z)
    peer = kalman(
        np.eye(2), z * 0 + 1, z, [A] * 700, z * 0, [Q] * 700, np.zeros(2), 100 * np.eye(2)
    )
    np.testing.assert_allclose(result.x, [x for x, _ in peer], atol=1e-6)


class Pendulum(ssopt.Dynamics):
    Q = (0, 1e-3)

    def predict(self, x, gap):
        return x + 0.1 * gap * np.array([x[1], -9.8 * np.sin(x[0])])


def swinging(frames):
    rng, x = np.random.default_rng(0), [np.array([1.0, 0.0])]
    for _ in range(frames - 1):
        x.append(Pendulum().predict(x[-1], 0.2) + np.r_[0, 0.2e-3**0.5 * rng.standard_normal()])
    z = np.array(x)[:, :1] + 0.02 * rng.standard_normal((frames, 1))
    return ssopt.LinearModel([[1.0, 0]], 0.02), z


def test_nonlinear_dynamics_in_a_window_of_one_are_the_extended_kalman_filter():
    (model, z), x, P = swinging(30), np.array([0.9, 0.0]), 0.1 * np.eye(2)
    ours, H = ssopt.Kalman(model, P0=P, x0=x, dynamics=Pendulum()), model.H.toarray()
    for k, readings in enumerate(z):
        if k:
            F = jacobian(lambda v: Pendulum().predict(v, 0.2), x)
            x, P = Pendulum().predict(x, 0.2), F @ P @ F.T + 0.2 * np.diag(Pendulum.Q)
        ((x, P),) = kalman(H, [model.sigma], [readings], None, None, None, x, P)
        np.testing.assert_allclose(ours.step(readings, 0.2).x, x, atol=1e-6)


@pytest.mark.parametrize("solver", [None, "direct", "osqp"])
def test_and_in_a_long_window_the_best_trajectory(solver):
    model, z = swinging(15)

    def trajectory(unknowns):
        x = [unknowns[:2]]
        for w in unknowns[2:]:
            x.append(Pendulum().predict(x[-1], 0.2) + np.r_[0, 0.2e-3**0.5 * w])
        return np.array(x)

    def residual(v):
        return np.r_[v[:2] / 10, v[2:], (z[:, 0] - trajectory(v)[:, 0]) / 0.02]

    mhe = ssopt.MHE(model, 15, dynamics=Pendulum(), solver=solver)
    estimate = [mhe.step(readings, 0.2) for readings in z][-1]
    peer = least_squares(residual, np.eye(16)[0], "3-point", xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(estimate.states, trajectory(peer.x), atol=1e-5)


def test_an_unknown_of_the_dynamics_is_learnt():
    class Unknown(ssopt.Dynamics):
        def predict(self, x, gap):
            return x[:2] + 0.1 * gap * np.array([x[1], -x[2] * np.sin(x[0])])

    model, z = swinging(150)
    joint = ssopt.augment(model, unknowns=[ssopt.Unknown("g", 0.0, value=8, std=3)])
    mhe = ssopt.MHE(joint, 5, Pendulum.Q, 0.1, [1, 0], dynamics=Unknown(), solver="direct")
    value, std = [mhe.step(readings, 0.2) for readings in z][-1].parameters.loc["g"]
    assert abs(value - 9.8) < 3 * std < 0.5


def test_dynamics_that_learn_start_afresh_and_leave_the_given_ones_alone():
    class Trend(ssopt.Dynamics):
        def __init__(self):
            self.u, self.seen = np.zeros(1), []

        def learn(self, estimate):
            self.seen.append(estimate.x[0])
            self.u += 1

    mhe = ssopt.MHE(ssopt.LinearModel([[1.0]], 1e-6), dynamics=(given := Trend()))
    for _ in range(2):
        assert mhe.run([[0], [np.nan], [np.nan]]).x.ravel() == pytest.approx([0, 1, 3])
    twin = copy.copy(mhe)
    mhe.program([np.nan])
    assert [each.step([np.nan]).x[0] for each in (mhe, twin)] == pytest.approx([6, 6])
    assert (given.seen, given.u, len(mhe.dynamics.seen)) == ([], 0, 4)


class Slipped(Pendulum):
    def jacobian(self, x, gap):
        return [[1, 0.1 * gap], [0.98 * gap * np.cos(x[0]), 1]]


class Short(ssopt.Dynamics):
    def predict(self, x, gap):
        return x[:1]


@pytest.mark.parametrize(
    ("options", "own", "message"),
    [
        ({"dynamics": Slipped()}, {}, "Slipped.predict is wrong: .* next state 1 by state 0"),
        ({"dynamics": Short()}, {}, "must give 2 states"),
        ({"dynamics": Pendulum}, {}, "must be an instance"),
        ({"dynamics": Pendulum(), "Q": 1}, {}, "not to both"),
        ({"dynamics": Pendulum()}, {"A": np.eye(2)}, "can take no A"),
        ({}, {"A": np.eye(3)}, "A must be 2 by 2"),
        ({}, {"A": np.full((2, 2), np.nan)}, "A is not finite"),
        ({}, {"u": [1, np.nan]}, r"u\[1\] must be a number"),
        ({}, {"Q": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({}, {"Q": [1, np.nan]}, "zero or more"),
    ],
)
def test_bad_dynamics(options, own, message):
    with pytest.raises(InputError, match=message):
        mhe = ssopt.MHE(ssopt.LinearModel(np.eye(2)), **options)
        for _ in range(2):
            mhe.step(np.ones(2), **own)


@pytest.mark.parametrize("how", ["assigned", "in place"])
@pytest.mark.parametrize("window", [1, 4])
def test_functions_that_change_between_frames_do_not_rewrite_the_past(window, how):
    class Regression(ssopt.Model):
        sigma, n_states = 1.0, 4

        def measure(self, x):
            return self.H @ x

    class Driven(ssopt.Dynamics):
        def predict(self, x, gap):
            return self.F @ x

    H, z, own = system(0)
    model, dynamics, x, P = Regression(), Driven(Q=0.1), np.zeros(4), 100 * np.eye(4)
    model.H, dynamics.F = H.copy(), own["A"][0].copy()
    mhe = ssopt.MHE(model, window, dynamics=dynamics, solver="direct")
    for k, (readings, F) in enumerate(zip(z, own["A"], strict=True)):
        H = np.roll(H, 1)
        if how == "assigned":
            model.H, dynamics.F = H, F
        else:
            model.H[:], dynamics.F[:] = H, F
        x, P = (F @ x, F @ P @ F.T + 0.1 * np.eye(4)) if k else (x, P)
        ((x, P),) = kalman(H, [np.ones(2)], [readings], None, None, None, x, P)
        np.testing.assert_allclose(mhe.step(readings).x, x, atol=1e-5)


def test_nor_in_a_static_window():
    at = [0.0]
    estimator = ssopt.WLS(ssopt.NonlinearModel(lambda x: x + at[0], sigma=1, x0=0), 3)
    for at[0] in (0.0, 10.0, 30.0):
        estimate = estimator.step(at[0] + 1 + at[0] / 10)
    at[0] = 99.0
    assert (estimate.x, estimate.residual) == pytest.approx((7 / 3, 4 - 7 / 3))


def test_a_filter_that_has_settled_notices_another_a():
    z, A = np.random.default_rng(0).standard_normal((60, 1)), [[[0.5]]] * 55 + [[[2.0]]] * 5
    result = ssopt.Kalman(ssopt.LinearModel([[1.0]]), Q=1).run(z, A=A)
    peer = kalman(np.eye(1), z * 0 + 1, z, np.array(A), z * 0, [1] * 60, [0], 100 * np.eye(1))
    np.testing.assert_allclose(result.x, [x for x, _ in peer], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.* frames failed")
def test_a_constant_is_remembered_across_a_frame_of_which_nothing_is_known():
    model = ssopt.LinearModel([[1.0, 1, 0], [0, 1, 0], [1, 0, 1], [0, 0, 1]])
    z = np.random.default_rng(0).standard_normal((6, 4))
    mhe = ssopt.Kalman(model, [np.inf, 0, 0], P0=1e8)
    expected = mhe.run(np.delete(z, 3, axis=0)).last
    z[3] = np.nan
    found = mhe.run(z, u=np.zeros((6, 3))).last
    np.testing.assert_allclose([found.x, found.std], [expected.x, expected.std], rtol=1e-6)


def turning(model, frames, rate=0.02):
    V = paper_model().phasors(ssopt.simulate(paper_model()).x[0])
    x = np.array([paper_model().state(V * np.exp(1j * rate * k)) for k in range(frames)])
    return x, np.array(list(map(model.measure, x)))


def test_a_rotation_that_is_given_is_not_followed_again():
    x, z = turning(paper_model(), 20)
    found = ssopt.MHE(paper_model()).run(z, u=np.diff(x, axis=0, prepend=x[:1]))
    np.testing.assert_allclose(found.x, x, atol=1e-6)


def test_a_rotation_that_is_followed_is_taken_out_of_the_windows_states_again():
    """One more reading, of a real part alone, makes each frame's errors far from round."""
    model = ssopt.stack(paper_model(), ssopt.LinearModel(np.eye(28)[[3]], 1e-4))
    x, z = turning(model, 30, 0.2)
    estimate = ssopt.MHE(model, Q=1e-4).run(z).last
    np.testing.assert_allclose(estimate.states, x[-3:], atol=1e-4)
    _, vectors = np.linalg.eigh(estimate.covariance([3, 17], 0))
    assert abs(vectors[:, 0] @ [np.cos(0.4), -np.sin(0.4)]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("a", [1.0, 1.08])
def test_on_single_states_the_sparse_arrival_cost_follows_sigma_and_a(a):
    rng = np.random.default_rng(0)
    z, sigma = rng.standard_normal((200, 300)), rng.choice([1.0, 30], (200, 1)) * np.ones(300)
    model, options = ssopt.LinearModel(sp.eye_array(300)), {"Q": 1e-3, "A": a * sp.eye_array(300)}
    ours = ssopt.Kalman(model, P0=1e8, **options).run(z, sigma=sigma).last
    one = np.eye(1)
    x, P = kalman(
        one, sigma[:, :1], z[:, :1], [a * one] * 200, [0] * 200, [1e-3] * 200, [0], 1e8 * one
    )[-1]
    assert ours.arrival == "sparse" and ours.std[0] ** 2 == pytest.approx(P.item(), rel=0.02)
    assert abs(ours.x[0] - x.item()) < 0.02 * ours.std[0]


@pytest.mark.filterwarnings("error")
def test_it_warns_if_it_was_chosen_for_dynamics_that_mix_the_states():
    model, A = ssopt.LinearModel(sp.eye_array(300)), sp.eye_array(300) + sp.eye_array(300, k=150)
    with pytest.warns(ssopt.SsoptWarning, match="arrival='exact'"):
        ssopt.Kalman(model, A=A).run(np.zeros((3, 300)))
    ssopt.Kalman(model, A=A, arrival="sparse").run(np.zeros((3, 300)))


def test_the_first_frames_own_may_be_anything():
    H, z, own = system(0)
    mhe = ssopt.MHE(ssopt.LinearModel(H))
    expected = mhe.run(z, **own).x
    own["u"][0], own["A"] = np.nan, [None, *own["A"][1:]]
    np.testing.assert_array_equal(mhe.run(z, **own).x, expected)
    with pytest.raises(ssopt.UnobservableError, match="give one at the first too"):
        mhe.run(z)


def test_nothing_of_a_users_dynamics_is_ignored():
    model, z = ssopt.LinearModel(np.eye(2)), np.ones(2)

    class Gapless(Pendulum):
        def jacobian(self, x, gap):
            return [[1, 0.1], [-0.98 * np.cos(x[0]), 1]]

    class Learning(ssopt.Dynamics):
        def learn(self, estimate):
            self.last = estimate.x

    with pytest.raises(InputError, match="is wrong"):
        ssopt.MHE(model, dynamics=Gapless()).run(ssopt.Measurements(None, [z] * 5, [0, 1, 2, 3, 7]))
    with pytest.raises(InputError, match="Leave A and u to predict"):
        ssopt.MHE(model, dynamics=Pendulum(u=1)).run([z, z])
    with pytest.raises(InputError, match="no predict"):
        ssopt.MHE(model, dynamics=type("Half", (ssopt.Dynamics,), {"jacobian": Gapless.jacobian})())
    mhe = ssopt.MHE(model, dynamics=(given := Learning()))
    mhe.step(z)
    mhe.dynamics.u = 1
    assert mhe.step(z * np.nan).x == pytest.approx(2 * z, abs=0.02)
    given.u = 2
    with pytest.raises(InputError, match="works on a copy"):
        mhe.step(z)


def test_a_small_block_in_a_large_q_stays_small():
    n = 50_000
    Q = sp.block_diag([[[300.0, 299], [299, 300]], sp.eye_array(n - 2)], "csr")
    mhe = ssopt.MHE(ssopt.LinearModel(sp.eye_array(n)), Q=Q, P0=1e6, solver="direct")
    # The first frame tests nothing, and nor does the block's vague direction.
    assert mhe.run(np.zeros((2, n))).last.chi_square().degrees_of_freedom == n - 1
