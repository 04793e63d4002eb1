"""A user's own model: from functions, from a subclass, and made from other models."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from dense import jacobian
from grids import awkward, case, dense_wls, grid_model, paper_model
from scipy.optimize import least_squares

import ssopt
from ssopt import InputError, NonlinearModel, SolverError

KINDS = ["pmu", "polar", "dc", "ac", "hybrid"]
T = np.linspace(0, 4, 12)


def decay(b):
    return b[0] * np.exp(-b[1] * T) + b[2]


def decay_jacobian(b):
    return np.column_stack([np.exp(-b[1] * T), -T * b[0] * np.exp(-b[1] * T), np.ones(12)])


def scipy_fit(model, z, x, **options):
    def residual(x):
        return np.nan_to_num(model.residual(z, x) / model.sigma)

    return least_squares(residual, x, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, **options).x


@pytest.mark.parametrize("solver", [None, "direct", "osqp", "admm", "qr"])
@pytest.mark.parametrize(
    "given", [None, decay_jacobian, lambda b: sp.coo_matrix(decay_jacobian(b))]
)
@pytest.mark.parametrize("unit", [1e-8, 1, 1e7])
def test_plain_functions_in_any_units(unit, given, solver):
    units = np.array([unit, 1, 1 / unit])
    derivative = given and (lambda b: given(b / units) @ np.diag(1 / units))
    model = NonlinearModel(lambda b: decay(b / units), derivative, sigma=0.01, x0=units)
    z = decay([2, 0.7, 0.3]) + 0.01 * np.random.default_rng(0).standard_normal(12)
    z[4] = np.nan
    estimate = ssopt.WLS(model, solver=solver).step(z)
    best = scipy_fit(NonlinearModel(decay, sigma=0.01, x0=[1, 1, 1]), z, [2, 0.7, 0.3])
    np.testing.assert_allclose(estimate.x / units, best, rtol=2e-6)
    J = np.delete(decay_jacobian(best), 4, axis=0) / 0.01
    np.testing.assert_allclose(estimate.std / units, np.diag(np.linalg.inv(J.T @ J)) ** 0.5, 1e-4)


def test_the_least_that_a_subclass_must_give():
    class Square(ssopt.Model):
        sigma, n_states = 0.1, 1

        def measure(self, x):
            x += 1  # which must not reach the estimator
            return [x[0] ** 2, x[0]]

    result = ssopt.LAV(Square()).run([[9, 3], [16, 4]], error_bars=True)
    np.testing.assert_allclose(result.to_frame()["x"], [2, 3], atol=1e-6)
    for lacking in ("sigma", "n_states", "measure"):
        bare = type("Bare", (ssopt.Model,), {k: v for k, v in vars(Square).items() if k != lacking})
        with pytest.raises(InputError, match=f"Bare must .* {lacking}"):
            ssopt.WLS(bare())


def test_a_subclass_of_linear_model_is_what_it_defines():
    class Mine(ssopt.LinearModel):
        def measure(self, x):
            return np.array([x[0] ** 2, x[0] * x[1], np.exp(x[1])])

        def flat_state(self):
            return np.ones(2)

    model = Mine(np.ones((3, 2)), 0.01)
    np.testing.assert_allclose(ssopt.WLS(model).step(model.measure([1.5, 0.3])).x, [1.5, 0.3])


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_subclass_of_a_grid_model_is_what_it_defines(kind, derivative):
    stock = grid_model(kind, zero_injection=True)
    gain = np.where(stock.meters.of_type("va", "ia"), 1, np.linspace(0.95, 1.05, stock.n_meters))

    class Gains:
        def measure(self, x):
            return gain * super().measure(x)

    class Mine(Gains, type(stock)):
        if derivative:

            def jacobian(self, x):
                return sp.diags_array(gain) @ stock.jacobian(x)

    model = Mine(stock.net, stock.meters, zero_injection=True)
    data = ssopt.simulate(model, 3, noise="none")
    for estimator in (ssopt.WLS(model), ssopt.RMHE(model, solver="direct", arrival="sparse")):
        np.testing.assert_allclose(estimator.run(data).x, data.x, atol=1e-6)
    with pytest.raises(InputError, match="make a subclass"):
        stock.measure = model.measure


def test_a_residual_of_ones_own_wraps_a_bearing():
    class Bearings(ssopt.Model):
        sigma, n_states, towers = 0.01, 2, np.array([5, 5 + 4j, 3j])

        def measure(self, x):
            return np.angle(x[0] + 1j * x[1] - self.towers)

        def residual(self, z, x):
            return np.angle(np.exp(1j * (z - self.measure(x))))

    z = Bearings().measure([1, -0.3]) + 2 * np.pi * np.array([1, 0, -1])
    np.testing.assert_allclose(ssopt.WLS(Bearings()).step(z).x, [1, -0.3], atol=1e-7)


@pytest.mark.parametrize("mistake", [-1, 2, 0, 1.01])
def test_a_wrong_jacobian_is_named(mistake):
    def wrong(b):
        J = decay_jacobian(b)
        J[7, 1] *= mistake
        return J

    model = NonlinearModel(decay, wrong, sigma=0.01, x0=[1, 1, 1])
    with pytest.raises(InputError, match=r"Jacobian .* wrong: the derivative of row 7 by state 1"):
        ssopt.WLS(model).step(decay([2, 0.7, 0.3]))
    model.check_jacobian = False
    assert ssopt.WLS(model).step(decay([2, 0.7, 0.3])).x == pytest.approx([2, 0.7, 0.3])


def test_also_if_it_is_right_at_the_start_or_on_a_grid():
    model = NonlinearModel(lambda x: x + x**5, lambda x: 1 + 4 * x**4, sigma=0.1, x0=0)
    with pytest.raises(InputError, match="is given as 5"):
        ssopt.WLS(model).step(2)

    class Slipped(ssopt.ACModel):
        def jacobian(self, x):
            return sp.diags_array(1.0 - 2 * self.meters.of_type("q")) @ super().jacobian(x)

    model = Slipped(case("ieee14"), ssopt.scada_meters(case("ieee14")))
    with pytest.raises(InputError, match="Slipped is wrong: the derivative of q 1 by"):
        ssopt.WLS(model).run(ssopt.simulate(model, 2))


def test_a_false_claim_to_be_linear_is_refused_and_a_true_one_spares_the_loop():
    model = NonlinearModel(decay, sigma=0.01, x0=[1, 1, 1])
    model.linear = True
    with pytest.raises(InputError, match="said to be linear"):
        ssopt.WLS(model).step(np.ones(12))
    model = NonlinearModel(lambda b: b[0] * T + b[1] + 5, sigma=0.01, x0=[0, 0])
    model.linear = True
    estimate = ssopt.LAV(model).step(2 * T + 8)
    assert (estimate.x, estimate.solver) == (pytest.approx([2, 3]), "highs")


def test_a_step_out_of_the_domain_is_cut_and_a_start_out_of_it_is_named():
    model = NonlinearModel(np.log, sigma=0.01, x0=[50.0])
    assert ssopt.WLS(model).step([-2.0]).x == pytest.approx(np.exp(-2))
    with pytest.raises(SolverError, match=r"not finite for row 0 at x = \[-1\]"):
        ssopt.WLS(model, start=[-1.0]).step([-2.0])


def test_a_start_on_which_gauss_newton_would_leap_away():
    at = np.linspace(400, 500, 35)
    model = NonlinearModel(
        lambda b: b[0] / b[1] * np.exp(-0.5 * ((at - b[2]) / b[1]) ** 2),
        sigma=0.005,
        x0=[1, 10, 490],
    )
    estimate = ssopt.WLS(model, solver="direct").step(model.measure([1.5, 4, 451]))
    np.testing.assert_allclose(abs(estimate.x), [1.5, 4, 451], rtol=1e-6)


@pytest.mark.parametrize(
    ("h", "given", "message"),
    [
        (decay, lambda b: decay_jacobian(b).T, r"real matrix of shape \(12, 3\)"),
        (decay, lambda b: 1j * decay_jacobian(b), "real matrix"),
        (lambda b: 1j * decay(b), None, "must be real"),
        (lambda b: decay(b)[:, None], None, r"12 sigmas, but its h\(x\) has shape \(12, 1\)"),
        (3, None, "must be functions"),
    ],
)
def test_bad_functions(h, given, message):
    with pytest.raises(InputError, match=message):
        ssopt.WLS(NonlinearModel(h, given, sigma=0.01, x0=[1, 1, 1])).step(np.ones(12))


def test_a_residual_alone_may_be_overridden_and_a_rough_h_is_named():
    class Ratios(ssopt.LinearModel):
        report, title = "the user's own", 3

        def residual(self, z, x):
            return np.log(z / self.measure(x))

        def flat_state(self):
            return np.ones(1)

    table = ssopt.WLS(Ratios(np.ones((2, 1)))).run([[2, 8]]).to_frame()
    assert table["x"].item() == pytest.approx(4)
    model = NonlinearModel(lambda b: decay(b).astype(np.float32), sigma=0.01, x0=[1, 1, 1])
    with pytest.raises(InputError, match="single precision"):
        ssopt.WLS(model).step(decay([2, 0.7, 0.3]))


def test_differences_are_few_on_a_grid_and_follow_a_pattern_that_grows():
    ac, calls = grid_model("ac", case("ieee118")), []
    x = ssopt.simulate(ac).x[0]
    model = NonlinearModel(lambda x: calls.append(0) or ac.measure(x), sigma=ac.sigma, x0=x * 0 + 1)
    model.jacobian(x + 0.01)
    calls.clear()
    assert abs(model.jacobian(x) - ac.jacobian(x)).max() < 1e-6 and len(calls) < ac.n_states / 3
    model = NonlinearModel(lambda x: [x[0], x[1] + max(x[0], 0) ** 3], sigma=1, x0=[-1, 1])
    model.jacobian([-1, 1])
    np.testing.assert_allclose(model.jacobian([2, 1]).toarray(), [[1, 0], [12, 1]], atol=1e-8)
    model = NonlinearModel(lambda x: np.sin(x), sigma=1, x0=1e5)  # whose size is no guide
    assert model.jacobian([1e5])[0, 0] == pytest.approx(np.cos(1e5), rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_frames_sigma_is_that_of_a_model_with_it(kind):
    model = grid_model(kind)
    sigma = model.sigma * np.random.default_rng(0).uniform(0.3, 3, (3, model.n_meters))
    z, before = ssopt.simulate(model, 2, outliers=0.03).z[[0, 1, 1]], model.sigma.copy()
    result = ssopt.WLS(model, bad_data=True, solver="direct").run(z, sigma=sigma)
    plain = ssopt.WLS(model, solver="direct")
    np.testing.assert_allclose(
        plain.run(z, sigma=sigma).x[2], plain.run(z[2:], sigma=sigma[2:]).x[0], atol=1e-6
    )
    for k in range(3):
        new = type(model)(model.net, model.meters.with_sigma(sigma[k]))
        for other in (new, model.with_sigma(sigma[k])):
            expected = ssopt.WLS(other, bad_data=True, solver="direct").step(z[k])
            np.testing.assert_allclose(result.x[k], expected.x, atol=1e-6)
    np.testing.assert_allclose(result.last.std, expected.std, rtol=1e-4)
    np.testing.assert_array_equal(model.sigma, before)


def test_one_sigma_for_all_frames_and_bad_ones():
    estimator, z = ssopt.WLS(ssopt.LinearModel([[1.0], [1.0]])), [[0, 5], [0, 5], [np.nan, 5]]
    assert estimator.run(z, sigma=[1, 2]).x.ravel() == pytest.approx([1, 1, 5])
    assert estimator.run(z, sigma=[None, [2, 1], [np.nan, 1]]).x.ravel() == pytest.approx(
        [2.5, 4, 5]
    )
    for sigma, message in [
        ([1, 2], "for all 2 frames or for each"),
        ([[1, 1]] * 3, "each of the 2"),
        ([[1, 1], [1, 0]], r"In frame 1: sigma\[1\] must be positive"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator.run(z[:2], sigma=sigma)


def correlated(seed=0):
    rng = np.random.default_rng(seed)
    blocks = [(B := rng.standard_normal((k, k + 1))) @ B.T * 1e-4 for k in (4, 1, 3, 4, 2)]
    return rng.standard_normal((14, 3)), blocks, sp.block_diag(blocks).toarray()


def generalised(H, R, z):
    used = ~np.isnan(z)
    weighted = np.linalg.solve(R[np.ix_(used, used)], H[used]).T
    return np.linalg.solve(weighted @ H[used], weighted @ z[used]), np.linalg.inv(
        weighted @ H[used]
    )


@pytest.mark.parametrize("form", [0, 1, 2], ids=["blocks", "dense", "sparse"])
def test_correlated_errors_are_generalised_least_squares(form):
    H, blocks, R = correlated()
    model = ssopt.LinearModel(H).with_covariance([blocks, R, sp.csr_array(R)][form])
    data, estimator = ssopt.simulate(model, 4000), ssopt.WLS(model)
    assert (abs(np.cov(data.z.T) - R) < 0.1 * np.outer(model.sigma, model.sigma)).all()
    for z in ssopt.simulate(model, 6, dropouts=0.2).z:
        estimate, (x, P) = estimator.step(z), generalised(H, R, z)
        np.testing.assert_allclose(estimate.x, x, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance(), P, rtol=1e-6)


@pytest.mark.parametrize("action", ["remove", "correct"])
@pytest.mark.parametrize("bad", range(14))
def test_a_gross_error_in_a_block_is_laid_on_its_own_meter(bad, action):
    H, blocks, R = correlated()
    model = ssopt.LinearModel(H).with_covariance(blocks)
    z = ssopt.simulate(model).z[0]
    z[bad] += 30 * model.sigma[bad]
    estimate = ssopt.WLS(model, bad_data=action, bad_data_threshold=4).step(z)
    assert estimate.suspects["meter"].tolist() == [bad]
    z[bad] = np.nan
    np.testing.assert_allclose(estimate.x, generalised(H, R, z)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("R", "message"),
    [
        (np.eye(3), "2 by 2"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 1], [1, 1]], "not positive definite among readings 0, 1"),
        ([[1, 0], [0, 0]], "diagonal"),
        ([np.ones((1, 2)), np.ones((1, 1))], r"R\[0\] must be square"),
    ],
)
def test_a_bad_covariance(R, message):
    with pytest.raises(InputError, match=message):
        ssopt.LinearModel(np.ones((2, 1))).with_covariance(R)


@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_a_stack_of_a_models_halves_is_the_model(kind):
    whole = grid_model(kind, awkward(), zero_injection=True)
    half = whole.n_meters // 2
    first = type(whole)(whole.net, whole.meters[:half], zero_injection=True)
    model = ssopt.stack(first, type(whole)(whole.net, whole.meters[half:]))
    z = ssopt.simulate(whole, 4, outliers=0.03, drift=1e-3).z
    ours, theirs = (ssopt.RMHE(m, solver="direct").run(z, error_bars=True) for m in (model, whole))
    np.testing.assert_allclose(ours.to_frame(), theirs.to_frame(), atol=1e-5)
    np.testing.assert_allclose(ours.flows, theirs.flows, atol=1e-5)
    assert ours.suspects["name"].tolist() == theirs.suspects["name"].tolist()


def test_a_stack_follows_its_parts_until_it_has_sigmas_of_its_own():
    first, second = ssopt.LinearModel([[1.0]]), ssopt.LinearModel([[1.0]])
    estimator = ssopt.WLS(model := ssopt.stack(first, second))
    second.sigma = 2
    assert estimator.step([0, 5]).x == pytest.approx(1)
    model.sigma, first.sigma = [2, 1], 9
    second.H = [[2.0]]
    assert estimator.step([0, 17]).x == pytest.approx(8)


def test_states_that_differ_cannot_be_stacked():
    with pytest.raises(InputError, match="differ in number"):
        ssopt.stack(grid_model("ac"), grid_model("pmu"))
    with pytest.raises(InputError, match="not the same voltages"):
        ssopt.stack(grid_model("hybrid"), grid_model("pmu"))
    with pytest.raises(InputError, match="keep different states"):
        ssopt.stack(*(ssopt.LinearModel(np.eye(2)).subset([k]) for k in (0, 1)))


def test_a_subset_has_the_buses_that_it_reads():
    model = paper_model()
    own, z = np.isin(model.meters.bus, [6, 13]), ssopt.simulate(model).z[0]
    area, states = model.subset(own)
    assert area.state_buses.tolist() == 2 * [5, 6, 11, 12, 13, 14]
    assert area.meters.labels == model.meters[own].labels
    estimate = ssopt.WLS(area).step(z[own])
    np.testing.assert_allclose(estimate.x, dense_wls(model, np.where(own, z, np.nan))[states])
    for table in (estimate.voltages, estimate.error_bars):
        assert table.dropna().index.tolist() == [5, 6, 11, 12, 13, 14]
    assert ssopt.observability(area).islands == [[5, 6, 11, 12, 13, 14]]
    by_label = model.subset(["v_im 4", "v_re 4"])
    assert ssopt.WLS(by_label).step([0.1, 1.0]).x == pytest.approx([1.0, 0.1])


def test_a_subset_keeps_the_zero_injections_within_it():
    model = grid_model("ac", zero_injection=True)
    inner = np.isin(model.meters.bus, [1, 2, 4, 7, 9]) & (model.meters.to_bus > 0)
    chosen = inner | (
        model.meters.of_type("vm") & (model.meters.bus < 10) & (model.meters.bus != 6)
    )
    z = ssopt.simulate(model).z[0]
    estimate = ssopt.WLS(model.subset(chosen)).step(z[chosen])
    assert estimate.injections.loc[7].abs().max() < 1e-8
    assert model.subset(["p 1-2", "q 1-2"]).equalities(np.ones(3)) is None


@pytest.mark.parametrize(
    ("meters", "message"),
    [([], "at least one"), ([0, 0], "once"), ([999], "indices"), (["vm 99"], "Unknown meter"),
     (["vm 1"], "half of the phasor")],
)  # fmt: skip
def test_a_bad_subset(meters, message):
    with pytest.raises(InputError, match=message):
        grid_model("polar").subset(meters)


def test_made_models_have_true_jacobians_and_can_be_copied():
    model = grid_model("hybrid", awkward(), zero_injection=True)
    model = ssopt.stack(
        model.subset(slice(2, None)), ssopt.LinearModel(np.ones((1, model.n_states)))
    )
    more = {"branches": [(7, 5, "ratio")], "clocks": [12], "gains": [0, model.n_meters - 1]}
    model = ssopt.augment(model, **more, prior={"clock": 0.1, "gain": 0.1})
    data = ssopt.simulate(model, 3)
    x = data.x[0] + 0.01
    np.testing.assert_allclose(model.jacobian(x).toarray(), jacobian(model.measure, x), atol=1e-4)
    estimator = ssopt.MHE(model, solver="direct")
    estimator.run(data[:2])
    copies = copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))
    expected = estimator.step(data.z[2]).x
    for other in copies:
        np.testing.assert_allclose(other.step(data.z[2]).x, expected, atol=1e-7)


def test_admittances_against_pypower():
    from pypower.api import case30, ext2int, makeYbus

    theirs = ext2int(case30())
    net = ssopt.load_case(case30())
    for ours, Y in zip(
        net.admittances(), makeYbus(100, theirs["bus"], theirs["branch"]), strict=True
    ):
        assert abs(ours - Y).max() < 1e-12
    net.admittances()[0].data[:] = 0
    assert abs(net.admittances()[0]).max() > 1
