import numpy as np
import pytest
import scipy.sparse as sp
from grids import awkward, case, every_meter, grid_model, paper_model

import ssopt


def test_the_paper_has_58_readings_for_28_states():
    model = paper_model()
    assert model.H.shape == (58, 28)
    assert (model.sigma == np.repeat([0.005, 0.01], [12, 46])).all()
    flow = ssopt.power_flow(model.net)
    V = (flow["vm"] * np.exp(1j * np.radians(flow["va"]))).to_numpy()
    np.testing.assert_allclose(ssopt.simulate(model).x[0], np.r_[V.real, V.imag])


def test_readings_follow_the_branch_model():
    """An ideal transformer at the from end, then a pi section, worked out by hand."""
    net = awkward()
    flow = ssopt.power_flow(net)
    V = flow["vm"] * np.exp(1j * np.radians(flow["va"]))
    inner = V[7] / (0.97 * np.exp(1j * np.radians(4)))
    series = (inner - V[40]) / (0.01 + 0.1j)
    sent, arriving = inner * series.conjugate(), -series
    meters = ssopt.Meters(["p", "q", "im", "ia"], [7, 7, 40, 40], 0.01, to_bus=[40, 40, 7, 7])
    meters += ssopt.Meters(["p", "q", "q"], [40, 40, 12], 0.01)
    z = ssopt.simulate(ssopt.ACModel(net, meters), noise="none").z[0]
    expected = [sent.real, sent.imag, abs(arriving), np.angle(arriving), -0.5, -0.2, -0.1]
    np.testing.assert_allclose(z, expected, atol=1e-9)  # injections leave the shunts out


@pytest.mark.parametrize("kind", ["every", "ac", "dc", "pmu", "polar"])
def test_jacobian_against_differences(kind):
    net = awkward()
    model = ssopt.ACModel(net, every_meter(net)) if kind == "every" else grid_model(kind, net)
    x = ssopt.simulate(model).x[0] + 0.01 * np.random.default_rng(0).standard_normal(model.n_states)
    steps = 1e-6 * np.eye(len(x))
    numeric = [model.residual(model.measure(x + h), x - h) / 2e-6 for h in steps]
    np.testing.assert_allclose(
        model.jacobian(x).toarray(), np.transpose(numeric), atol=1e-6, rtol=1e-6
    )


def test_entries_that_a_jacobian_repeats_are_summed():
    entries = [0.5, 0.5, 1, 1, 0.3, 0.7], [0, 0, 1, 0, 1, 1], [0, 2, 3, 6]

    class Assembled(ssopt.LinearModel):
        def jacobian(self, x):
            return sp.csr_array(entries, shape=(3, 2))

    H = [[1, 0], [0, 1], [1, 1]]
    z = np.random.default_rng(0).normal(size=(8, 3))
    got, right = (ssopt.Kalman(kind(H, 0.1)).run(z).x for kind in (Assembled, ssopt.LinearModel))
    np.testing.assert_allclose(got, right, atol=1e-9)


def test_the_jacobian_keeps_its_pattern():
    model = ssopt.ACModel(awkward(), every_meter(awkward()))
    flat, solved = model.jacobian(model.flat_state()), model.jacobian(ssopt.simulate(model).x[0])
    assert np.array_equal(flat.indices, solved.indices)


@pytest.mark.parametrize("name", ["wls", "lav", "huber", "hampel", "mhe"])
@pytest.mark.parametrize("kind", ["every", "ac", "hybrid", "pmu", "polar"])
def test_exact_readings_give_back_the_power_flow(kind, name):
    net = awkward()
    model = ssopt.ACModel(net, every_meter(net)) if kind == "every" else grid_model(kind, net)
    z = ssopt.simulate(model, noise="none").z[0]
    estimate = ssopt.make_estimator(name, model).step(z)
    np.testing.assert_allclose(
        estimate.voltages, ssopt.power_flow(net), atol=1e-4 if name == "mhe" else 1e-6
    )


def test_only_an_island_without_angle_meters_keeps_its_reference():
    net = awkward()
    model = ssopt.ACModel(net, ssopt.scada_meters(net) + ssopt.Meters("va", 61, 0.01))
    z = ssopt.simulate(model, noise="none").z[0]
    z[-1] += 2 * np.pi + 0.1
    turned = ssopt.WLS(model).step(z).voltages["va"] - ssopt.power_flow(net)["va"]
    np.testing.assert_allclose(turned[[60, 61]], np.degrees(0.1), atol=1e-6)
    np.testing.assert_allclose(turned[[300, 7, 99]], 0, atol=1e-6)


def test_a_polar_pair_has_its_covariance():
    """Against generalised least squares with the 2 by 2 covariances written out."""
    model = grid_model("polar")
    z, H = ssopt.simulate(model).z[0], model.H.toarray()
    sizes, angles = (np.flatnonzero(model.meters.of_type(*t)) for t in (("vm", "im"), ("va", "ia")))
    G, g = np.zeros((28, 28)), np.zeros(28)
    for i, j in zip(sizes, angles, strict=True):
        turn = np.array([[np.cos(z[j]), -np.sin(z[j])], [np.sin(z[j]), np.cos(z[j])]])
        variances = model.sigma[i] ** 2, (z[i] ** 2 + model.sigma[i] ** 2) * model.sigma[j] ** 2
        weighted = H[[i, j]].T @ np.linalg.inv(turn @ np.diag(variances) @ turn.T)
        G, g = G + weighted @ H[[i, j]], g + weighted @ turn[:, 0] * z[i]
    np.testing.assert_allclose(ssopt.WLS(model).step(z).x, np.linalg.solve(G, g), atol=1e-9)


def test_the_dc_example():
    net = ssopt.Network(
        {"bus": [1, 2], "type": ["ref", "pq"]}, {"from_bus": [1], "to_bus": [2], "r": 0, "x": 0.1}
    )
    model = ssopt.DCModel(net, ssopt.Meters("p", [1, 2], 0.1, to_bus=[2, 1]))
    assert ssopt.WLS(model).step([2.2, -2.0]).x == pytest.approx([-0.21])
    with pytest.raises(ssopt.UnobservableError):
        ssopt.WLS(ssopt.LinearModel([[10, -10], [-10, 10]])).step([2.2, -2.0])


@pytest.mark.parametrize("solver", [None, "direct", "osqp", "admm"])
@pytest.mark.parametrize("kind", ["ac", "dc", "pmu"])
def test_zero_injections_are_exact(kind, solver):
    net = case("ieee30")
    for buses in (True, [6, 9]):
        model = grid_model(kind, net, zero_injection=buses)
        assert model.zero_injection == ([6, 9, 22, 25, 27, 28] if buses is True else buses)
        z = ssopt.simulate(model).z[0]
        held = ssopt.WLS(model, solver=solver).step(z).injections.loc[model.zero_injection]
        free = ssopt.WLS(grid_model(kind, net), solver=solver).step(z).injections.loc[held.index]
        assert held.abs().max(axis=None) < 1e-7 < 1e-3 < free.abs().max(axis=None)


def test_flows_and_injections_balance():
    net = awkward()
    model = grid_model("ac", net)
    estimate = ssopt.WLS(model).step(ssopt.simulate(model).z[0])
    flows = estimate.flows
    leaving = (
        flows.groupby("from_bus")["p_from"]
        .sum()
        .add(flows.groupby("to_bus")["p_to"].sum(), fill_value=0)
    )
    shunts = net.buses["gs"] * estimate.voltages["vm"] ** 2
    np.testing.assert_allclose((leaving + shunts - estimate.injections["p"]).drop(8), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("meter", "message"),
    [
        ({"bus": 1}, "no bus 1"),
        ({"bus": 8}, "bus 8 is isolated"),
        ({"bus": 300, "to_bus": 99}, "no branch joins buses 300 and 99"),
        ({"bus": 300, "to_bus": 7}, "parallel branches"),
        ({"bus": 300, "to_bus": 7, "circuit": 3}, "no circuit 3"),
        ({"bus": 12, "to_bus": 40, "circuit": 1}, "out of service"),
        ({"bus": 7, "sigma": 0}, "sigma must be positive"),
        ({"bus": 7, "type": "pp"}, "Did you mean 'p'"),
        ({"bus": 7, "type": "vm", "to_bus": 5}, "read at a bus"),
    ],
)
def test_bad_meters(meter, message):
    with pytest.raises(ssopt.InputError, match=message):
        ssopt.ACModel(awkward(), ssopt.Meters(**{"type": "p", "sigma": 0.01} | meter))


def test_models_refuse_meters_they_cannot_read():
    net = case("ieee14")
    with pytest.raises(ssopt.InputError, match="ACModel"):
        ssopt.PMUModel(net, ssopt.scada_meters(net))
    with pytest.raises(ssopt.InputError, match="only p and va"):
        ssopt.DCModel(net, ssopt.scada_meters(net))
