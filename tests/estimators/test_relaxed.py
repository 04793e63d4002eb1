"""The relaxations, against a dense SDP, Gauss-Newton and the power flow."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from grids import LogCosh, case, grid_model

import ssopt
from ssopt import losses

KINDS = pytest.mark.parametrize("kind", ["socp", "sdp"])
MODEL = grid_model("ac")
DATA = ssopt.simulate(MODEL, 3)


def with_currents(net, **options):
    meters = ssopt.scada_meters(net)
    at = meters[meters.of_type("p")]
    meters += ssopt.Meters("im", at.bus, 0.01, to_bus=at.to_bus, circuit=at.circuit)
    return ssopt.ACModel(net, meters, **options)


def error(model, estimate, x):
    return np.linalg.norm(model.phasors(estimate.x) - model.phasors(x))


@KINDS
@pytest.mark.parametrize(
    "name", ["ieee14", "ieee30", "ieee57", "ieee118", "case39", "case33bw", "case141", "case16ci"]
)
def test_exact_readings_give_the_power_flow_and_noisy_ones_wls(name, kind):
    model = grid_model("ac", case(name), zero_injection=name in ("ieee30", "case141"))
    data, estimator = ssopt.simulate(model, 2), ssopt.Relaxation(model, kind)
    for recovery in ("fit", "angles"):
        exact = ssopt.Relaxation(model, kind, recovery=recovery).step(model.measure(data.x[0]))
        np.testing.assert_allclose(model.phasors(exact.x), model.phasors(data.x[0]), atol=1e-5)
        assert exact.lower_bound <= 0
    for z in data.z:
        ours, wls = estimator.step(z), ssopt.WLS(model, solver="direct").step(z)
        assert ours.status == "optimal" and ours.optimality < 1e-3 and ours.violation < 1e-8
        assert error(model, ours, data.x[0]) < 1.5 * error(model, wls, data.x[0])
        assert wls.objective / 2 < ours.lower_bound < wls.objective <= ours.objective
        assert ours.objective == pytest.approx(np.sum((ours.residual / model.sigma) ** 2) / 2)


@KINDS
def test_the_bound_is_that_of_the_textbooks_dense_program(kind):
    net = case("case6ww")
    model = ssopt.ACModel(net, ssopt.scada_meters(net, 0.02, 0.05, 0.05))
    z, meters, (Y, Yf, _) = ssopt.simulate(model).z[0], model.meters, net.admittances()
    W, f, t = cp.Variable((6, 6), hermitian=True), *net.end_positions
    S = cp.hstack(
        [
            W[i] @ row.conj()
            for i, row in [*enumerate(Y.toarray()), *zip(f, Yf.toarray(), strict=True)]
        ]
    )
    vm, p, q = (meters.of_type(name) for name in ("vm", "p", "q"))
    ceiling = 1.1 * np.maximum(z[vm], 1) + 5 * meters.sigma[vm]
    misfits = (
        (z[vm] ** 2 - cp.real(cp.diag(W))) / (z[vm] + ceiling),
        z[p] - cp.real(S),
        z[q] - cp.imag(S),
    )
    cost = sum(
        cp.sum_squares(r / meters.sigma[at]) for r, at in zip(misfits, (vm, p, q), strict=True)
    )
    blocks = [W] if kind == "sdp" else [W[[i, j]][:, [i, j]] for i, j in zip(f, t, strict=True)]
    dense = cp.Problem(cp.Minimize(cost / 2), [block >> 0 for block in blocks])
    estimate = ssopt.Relaxation(model, kind).step(z)
    assert estimate.lower_bound == pytest.approx(dense.solve("SCS", eps=1e-8), rel=1e-4)
    own = np.array([np.linalg.eigvalsh(W.value[np.ix_(*[net.positions(list(buses))] * 2)])[-2:]
                    for buses in estimate.blocks["buses"]])  # fmt: skip
    np.testing.assert_allclose(estimate.blocks["rank_gap"], own[:, 0] / own[:, 1], atol=2e-5)


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("seed", range(30))
def test_the_bound_holds_for_any_mix_of_meters_losses_and_options(seed):
    rng = np.random.default_rng(seed)
    loss = [losses.Quadratic(), losses.Absolute(), losses.Huber(2), LogCosh(), losses.Chebyshev()][
        seed % 5
    ]
    net = case(rng.choice(["ieee14", "case9", "case4gs", "case10ba"]))
    make = with_currents if rng.random() < 0.6 else lambda net, **o: grid_model("ac", net, **o)
    model = make(net, zero_injection=bool(rng.random() < 0.5))
    data = ssopt.simulate(model, 2, seed, outliers=0.03 * (seed % 5 in (1, 2)))
    data.z[:, rng.integers(model.n_meters)] = np.nan
    options = {"window": int(rng.integers(1, 3))}
    if rng.random() < 0.4:
        options["bounds"] = {"vm": (0.5, np.abs(model.phasors(data.x[0])).max() - 0.005)}
    sigma = model.sigma * rng.uniform(0.7, 1.5, data.z.shape)
    local = ssopt.MEstimator(model, loss, **options).run(data, sigma=sigma).last
    socp, sdp = (
        ssopt.Relaxation(model, kind, loss, **options).run(data, sigma=sigma).last
        for kind in ("socp", "sdp")
    )
    assert 0 < socp.lower_bound <= sdp.lower_bound * 1.001 and sdp.lower_bound <= local.objective
    assert sdp.lower_bound > local.objective / 5 and sdp.status == "optimal"
    assert error(model, sdp, data.x[1]) < 3 * error(model, local, data.x[1]) + 0.01


@pytest.mark.parametrize("loss", [losses.Quadratic(), losses.Absolute()], ids=repr)
@pytest.mark.parametrize("off", [-3, 3])
def test_where_the_relaxation_is_exact_the_bound_is_close_and_still_below(loss, off):
    """Two meters of one magnitude disagree. Dividing by twice the reading would overstate that."""
    net = case("case4gs")
    model = ssopt.ACModel(
        net, ssopt.scada_meters(net, 0.001, 1e-5, 1e-5) + ssopt.Meters("vm", [2], 0.02)
    )
    z = model.measure(ssopt.simulate(model).x[0])
    z[-1] += off * 0.02
    cost = ssopt.MEstimator(model, loss).step(z).objective
    assert 0.7 * cost < ssopt.Relaxation(model, "sdp", loss).step(z).lower_bound < cost


@pytest.mark.parametrize("name", ["vm 3", "im 2-3", "p 4"])
def test_a_robust_loss_finds_a_meter_that_reads_zero(name):
    model = with_currents(case("ieee14"))
    data, i = ssopt.simulate(model), model.meters.labels.index(name)
    data.z[0, i] = 0
    ours, local = (make(model, loss=losses.Huber()).step(data.z[0])
                   for make in (ssopt.Relaxation, ssopt.MEstimator))  # fmt: skip
    assert ours.suspects["name"][0] == name and ours.lower_bound < local.objective
    assert error(model, ours, data.x[0]) < 3 * error(model, local, data.x[0])


def test_duals_are_the_slopes_of_the_bound():
    model = grid_model("ac", zero_injection=True)

    def fit(cap):
        return ssopt.Relaxation(model, bounds={"vm": (None, cap)}).step(DATA.z[0])

    duals, slope = fit(1.07).duals, (fit(1.0699).lower_bound - fit(1.0701).lower_bound) / 2e-4
    assert duals["bounds"]["vm 8"] > 0 and duals["bounds"].sum() == pytest.approx(slope, rel=1e-2)
    assert list(duals["zero_injection"].index) == ["p 7", "q 7"]


@KINDS
@pytest.mark.parametrize("wrap", [lambda f: f, ssopt.compiled])
def test_an_extension_can_speak_of_w_and_of_the_residuals(kind, wrap):
    def extend(statement):
        attack = statement.variable("attack", statement.residuals["measurement"].shape)
        statement.residuals["measurement"] -= attack
        statement.penalise("sparsity", 3 * cp.norm1(attack))
        real, imaginary = statement.W(1, 2)
        statement.constrain("angle", imaginary == np.tan(np.radians(4.9)) * real)
        statement.constrain("held", statement.W([1]) == 1.05**2)

    z = DATA.z[0] + 0.3 * (np.arange(MODEL.n_meters) == 20)
    estimate = ssopt.Relaxation(MODEL, kind, recovery="angles", extend=wrap(extend)).step(z)
    assert estimate.voltages["vm"][1] == pytest.approx(1.05)
    assert estimate.voltages["va"][2] == pytest.approx(-4.9, abs=0.05)
    assert np.abs(estimate.variables["attack"]).argmax() == 20 and "held" in estimate.duals


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
def test_voltages_that_break_a_constraint_on_w_say_so():
    estimator = ssopt.Relaxation(MODEL, extend=lambda s: s.constrain("cap", s.W(1) <= 1.0))
    estimate = estimator.step(DATA.z[0])
    assert estimate.violation == pytest.approx(estimate.voltages["vm"][1] ** 2 - 1)
    assert estimate.objective < estimate.lower_bound and estimate.status == "inexact"


def test_its_program_can_be_read_in_cvxpy_and_compared():
    estimator = ssopt.Relaxation(MODEL, "socp")
    program, bound = estimator.program(DATA.z[0]), estimator.step(DATA.z[0]).lower_bound
    assert program.to_cvxpy().solve("CLARABEL") == pytest.approx(bound, rel=1e-3)
    table = ssopt.compare(program, ["cvxpy", "cvxpy:SCS", "osqp"]).table
    assert table["status"].tolist() == ["optimal", "optimal", "refused"]
    np.testing.assert_allclose(table["objective"][:2], bound, rtol=1e-4)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_as_the_original(clone):
    for estimator in (ssopt.Relaxation(MODEL, "sdp"), ssopt.WLS(MODEL, start="relaxation")):
        result = clone(estimator.run(DATA))
        twin = clone(estimator).step(DATA.z[-1])
        np.testing.assert_allclose(twin.x, result.last.x, atol=1e-5)


def test_a_loose_relaxation_says_so():
    model = with_currents(case("ieee118"))
    model = ssopt.ACModel(model.net, model.meters[~model.meters.of_type("p")])
    with pytest.warns(ssopt.SsoptWarning) as caught:
        estimate = ssopt.Relaxation(model).step(ssopt.simulate(model).z[0])
    assert estimate.status == "inexact" and "too loose" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:Two states fit")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [ssopt.WLS, ssopt.Kalman])
def test_as_a_start_it_tells_which_way_the_currents_flow(make, seed):
    full = with_currents(case("ieee30"))
    meters, at_bus = full.meters, full.meters.to_bus < 0
    kept = meters.of_type("vm") | (meters.of_type("p") & at_bus) | (meters.of_type("im") & ~at_bus)
    model = ssopt.ACModel(full.net, meters[kept])
    data = ssopt.simulate(model, 1, seed)
    best, ours = (make(model, start=start, solver="direct").step(data.z[0]).objective
                  for start in (data.x[0], "relaxation"))  # fmt: skip
    assert ours <= best + 0.1


class Bent(ssopt.ACModel):
    def measure(self, x):
        return 1.01 * super().measure(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssopt.Relaxation(grid_model("hybrid")), "phasor readings va 2, "),
        (lambda: ssopt.WLS(grid_model("hybrid"), start="relaxation"), "phasor readings"),
        (lambda: ssopt.Relaxation(grid_model("pmu")), "needs an ACModel.*PMUModel"),
        (lambda: ssopt.Relaxation(Bent(MODEL.net, MODEL.meters)), "its own equations.*Bent"),
        (lambda: ssopt.Relaxation(ssopt.augment(MODEL, gains=[1])), "augmented"),
        (lambda: ssopt.Relaxation(MODEL.with_covariance((np.eye(82) + 1) * 1e-5)), "correlated"),
        (lambda: ssopt.Relaxation(MODEL, "sos"), "Unknown value of kind"),
        (lambda: ssopt.Relaxation(MODEL, loss=losses.Hampel()), "needs a convex loss"),
        (lambda: ssopt.Relaxation(MODEL, start="flat"), "takes no start"),
        (lambda: ssopt.Relaxation(MODEL, bounds={"va": (-1, 1)}), "only bounds on vm"),
        (lambda: ssopt.Relaxation(MODEL, solver="direct").step(DATA.z[0]), "cannot take a cone"),
        (lambda: ssopt.Relaxation(MODEL).step(DATA.z[0]).std, "not known for a relaxation"),
        (
            lambda: ssopt.Relaxation(MODEL, extend=lambda s: s.W(1, 14)).step(DATA.z[0]),
            "no entry for buses 1 and 14",
        ),
    ],
)
def test_what_it_cannot_take_is_named(make, message):
    with pytest.raises(ssopt.InputError, match=message):
        make()


def test_a_frame_that_leaves_a_bus_unobservable_fails():
    meters = MODEL.meters
    z = np.where(np.isin(meters.bus, [7, 8]), np.nan, DATA.z[0])
    with pytest.raises(ssopt.UnobservableError) as caught:
        ssopt.Relaxation(MODEL).step(z)
    assert caught.value.buses == [8]
