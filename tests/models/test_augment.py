"""Extra unknowns, against networks that are built anew with each value."""

import numpy as np
import pytest
from dense import jacobian
from grids import awkward, case, grid_model, paper_model

import ssopt
from ssopt import InputError, UnobservableError, losses


def changed(model, changes):
    branches = model.net.branches
    for (row, name), value in changes.items():
        branches.loc[row, name] = value
    net = model.net.replace(branches=branches)
    return type(model)(net, model.meters, zero_injection=model.zero_injection)


@pytest.mark.parametrize("kind", ["pmu", "polar", "dc", "ac", "hybrid"])
def test_exact_readings_give_back_the_branches(kind):
    """One is a second circuit, named from its far end; one a phase shifter at an idle bus."""
    model = grid_model(kind, awkward(), zero_injection=True)
    if kind == "dc":
        model = ssopt.DCModel(model.net, model.meters + ssopt.Meters("va", [7, 5, 300], 1e-3))
    asked = [(300, 7, 2, "x"), (7, 5, "ratio"), (7, 300, 2, "r"), (300, 40, "b")]
    truth = {(1, "x"): 0.11, (6, "ratio"): 1.01, (1, "r"): 0.03, (2, "b"): 0.09}
    count = 2 if kind == "dc" else 4
    real = changed(model, dict(list(truth.items())[:count]))
    data = ssopt.simulate(real, noise="none")
    joint = ssopt.augment(model, branches=asked[:count])
    estimate, known = (ssopt.WLS(m, solver="direct").step(data.z[0]) for m in (joint, real))
    assert estimate.parameters.index[:2].tolist() == ["x 300-7/2", "ratio 7-5"]
    np.testing.assert_allclose(estimate.parameters["value"], [*truth.values()][:count], atol=1e-7)
    for table in ("voltages", "flows", "injections"):
        np.testing.assert_allclose(getattr(estimate, table), getattr(known, table), atol=1e-6)
    J = jacobian(joint.measure, estimate.x)
    np.testing.assert_allclose(joint.jacobian(estimate.x).toarray(), J, atol=1e-4)


@pytest.mark.parametrize("kind", ["pmu", "polar", "dc", "ac"])
def test_exact_readings_give_back_a_shunt_at_an_idle_bus(kind):
    model = grid_model(kind, awkward(), zero_injection=True)
    field, buses = "gs" if kind == "dc" else "bs", model.net.buses
    buses.loc[5, field] = 0.07
    real = model.with_network(model.net.replace(buses=buses))
    z = ssopt.simulate(real, noise="none").z[0]
    joint = ssopt.augment(model, branches=[(300, 40, "x")], shunts=[(5, field)], clocks=[])
    estimate = ssopt.WLS(joint, solver="direct").step(z)
    assert estimate.parameters["value"].to_dict() == pytest.approx(
        {"x 300-40": 0.12, f"{field} 5": 0.07}
    )
    np.testing.assert_allclose(estimate.injections, ssopt.WLS(real).step(z).injections, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "solver"),
    [(losses.Absolute(), "highs"), (losses.Chebyshev(), "highs"), (losses.Absolute(), "admm"),
     (losses.Huber(), None), (losses.Hampel(), "osqp"), (losses.Quadratic(), "svd")],
)  # fmt: skip
def test_every_kind_with_a_prior_under_every_loss(loss, solver):
    own = ssopt.Unknown("bias", paper_model().meters.of_type("i_re") * 1.0)
    joint = ssopt.augment(paper_model(), branches=[(2, 4, "x")], clocks=[6], gains=["v_re 4"],
                          unknowns=[own], prior={"x 2-4": (0.2, 0.05)})  # fmt: skip
    truth = np.r_[ssopt.simulate(paper_model()).x[0], 0.2, 0.4, 1.05, 0.03]
    estimate = ssopt.MEstimator(joint, loss, solver=solver).step(joint.measure(truth))
    assert estimate.parameters.index.tolist() == ["x 2-4", "clock 6", "gain v_re 4", "bias"]
    np.testing.assert_allclose(estimate.x, truth, atol=1e-6)
    assert estimate.parameters["std"].isna().all() == isinstance(loss, losses.Chebyshev)


def test_an_unknown_that_nothing_determines_is_named():
    model = paper_model()
    z = ssopt.simulate(model).z
    for more, name in [
        ({"clocks": [2, 4, 6, 7, 9, 13]}, "'clock 2'"),
        ({"clocks": [3]}, "'clock 3'"),
        ({"branches": [(1, 5, "x")]}, "'x 1-5'"),
    ]:
        joint = ssopt.augment(model, **more)
        for estimator in (ssopt.WLS(joint), ssopt.LAV(joint), ssopt.RMHE(joint)):
            with pytest.raises(UnobservableError, match=f"determine the unknowns? {name}"):
                estimator.run(z)
        with pytest.raises(UnobservableError, match=name):
            ssopt.MHE(joint).step(z[0], A=np.eye(28))
        assert name in repr(ssopt.observability(joint))
    partial = ssopt.WLS(joint, unobservable="nan").step(z[0])
    assert partial.parameters.isna().all(axis=None) and partial.voltages.notna().all(axis=None)
    assert partial.flows["p_from"].isna().tolist() == [False, True] + 18 * [False]
    informed = ssopt.augment(model, branches=[(1, 5, "x")], prior={"x": (0.3, 0.01)})
    for estimator in (ssopt.WLS(informed, 3), ssopt.MHE(informed)):
        found = estimator.run(np.repeat(z, 6, axis=0)).last.parameters
        assert found.to_numpy().ravel() == pytest.approx([0.3, 0.01])


@pytest.mark.parametrize("Q", [1e-6, np.inf])
@pytest.mark.parametrize("arrival", ["exact", "sparse"])
def test_they_sharpen_as_frames_come_and_their_bars_hold(arrival, Q):
    joint = ssopt.augment(grid_model("pmu"), branches=[(2, 4, "x")], clocks=[6], gains=["i_re 1-2"])
    truth, scores = np.r_[ssopt.simulate(joint).x[0][:28], 0.19, 0.03, 1.02], []
    for seed in range(5):
        data = ssopt.simulate(joint, 16, seed, drift=1e-3, x0=truth, dropouts=0.02)
        result = ssopt.MHE(joint, 2, Q, arrival=arrival, solver="direct").run(data, error_bars=True)
        first, last = result.parameters["std"].to_numpy().reshape(16, 3)[[0, -1]]
        assert (last < 0.3 * first).all()
        scores.append((result.x[-1, 28:] - truth[28:]) / last)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.5)


def test_a_clock_at_an_idle_bus_leaves_its_zero_injection_alone():
    joint = ssopt.augment(grid_model("pmu", zero_injection=True), clocks=[7])
    assert not joint.equalities(joint.generic_state())[0][:, [28]].count_nonzero()


def test_a_q_of_full_size_lets_a_clock_drift():
    joint, x = ssopt.augment(paper_model(), clocks=[6]), ssopt.simulate(paper_model()).x[0]
    z = [joint.measure(np.r_[x, 0.002 * k]) for k in range(20)]
    drifting = ssopt.MHE(joint, Q=np.r_[np.full(28, 1e-8), 1e-4], solver="direct").run(z)
    assert drifting.x[-1, -1] == pytest.approx(0.038, abs=5e-4)
    steady = ssopt.MHE(joint, Q=1e-8, solver="direct").run(z, u=[np.r_[0 * x, 0.002]] * 20)
    assert steady.x[-1, -1] == pytest.approx(0.038, abs=1e-5)


def test_clocks_off_the_nominal_frequency_and_through_a_restart():
    joint, rng = ssopt.augment(paper_model(), clocks=[6]), np.random.default_rng(0)
    V = paper_model().phasors(ssopt.simulate(paper_model()).x[0])
    x = np.array(
        [
            np.r_[paper_model().state(V * np.exp(0.02j * k)), 0.05 + 0.2 * (k >= 30)]
            for k in range(45)
        ]
    )
    z = np.array(list(map(joint.measure, x))) + joint.sigma * rng.standard_normal((45, 58))
    result = ssopt.RMHE(joint, solver="direct").run(z)
    assert "restarted" in result.frames["status"][30:34].tolist()
    assert abs(result.x - x)[np.r_[15:30, 38:45]].max() < 6e-3
    np.testing.assert_allclose(result.last.states, x[-3:], atol=6e-3)


def test_an_unknown_in_units_of_its_own():
    """A line's temperature, in kelvin, moves one reading."""
    model = grid_model("ac")
    pattern = np.arange(model.n_meters) == 45

    def effect(x, kelvin):
        return pattern * x[-1] * (kelvin / 300) ** 4 / 10

    joint = ssopt.augment(model, unknowns=[ssopt.Unknown("heat", effect, value=290)])
    truth = np.r_[ssopt.simulate(model).x[0], 750]
    result = ssopt.MHE(joint, solver="direct").run([joint.measure(truth)] * 2)
    np.testing.assert_allclose(result.x[-1], truth, atol=1e-5)
    wrong = ssopt.Unknown("heat", effect, 290, jacobian=lambda x, kelvin: np.zeros((82, 28)))
    with pytest.raises(InputError, match="effect of 'heat' is wrong"):
        ssopt.WLS(ssopt.augment(model, unknowns=[wrong])).step(joint.measure(truth))


def test_bounds_and_a_start_may_leave_them_out_or_name_them():
    model = grid_model("ac")
    joint, z = ssopt.augment(model, branches=[(2, 4, "x")]), ssopt.simulate(model).z[0]
    free = ssopt.WLS(joint, bounds=(-1, 2), start=ssopt.power_flow(case("ieee14"))).step(z)
    np.testing.assert_allclose(
        free.x, ssopt.WLS(joint, bounds=(np.full(27, -1), None)).step(z).x, atol=1e-6
    )
    assert ssopt.WLS(joint, bounds={"x 2-4": (0.2, None)}).step(z).x[-1] == pytest.approx(0.2)
    assert free.covariance("x 2-4") == pytest.approx(free.parameters["std"].iloc[0] ** 2)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"branches": [(2, 9, "x")]}, "no branch joins buses 2 and 9"),
        ({"branches": [(2, 4, "y")]}, "Unknown branch parameter"),
        ({"branches": (2, 4, "x")}, "must be like"),
        ({"branches": [(2, 4, "x"), (4, 2, "x")]}, "given twice"),
        ({"shunts": [(9, "x")]}, "Unknown shunt parameter"),
        ({"shunts": [9]}, "must be like"),
        ({"shunts": [(99, "bs")]}, "no bus 99"),
        ({"shunts": [(9, "bs"), (9, "bs")]}, "bs 9 is given twice"),
        ({"clocks": 6}, "must be a list"),
        ({"clocks": [99]}, "no bus 99"),
        ({"gains": ["va 2"]}, "use clocks"),
        ({"gains": ["vm 2"], "prior": {"gain vm 3": 1}}, "Did you mean 'gain vm 2'"),
        ({"gains": ["vm 2"], "prior": {"gain": -1}}, "must be a positive number"),
        ({"unknowns": [ssopt.Unknown("a", [1, 2])]}, "effect of 'a'"),
        ({"unknowns": ["a"]}, "list of ssopt.Unknown"),
    ],
)
def test_bad_unknowns(more, message):
    with pytest.raises(InputError, match=message):
        ssopt.augment(grid_model("polar"), **more)


@pytest.mark.filterwarnings("ignore:The fit converged")
def test_a_restart_goes_back_to_the_prior():
    joint = ssopt.augment(paper_model(), gains=["v_re 2"], prior={"gain": 0.002})
    step = {"start": 25, "buses": [9, 10, 11, 12, 13, 14], "scale": 0.96, "turn": -0.05}
    z = ssopt.simulate(paper_model(), 28, noise="none", steps=[step]).z
    z[:, 0] *= 1.01
    result = ssopt.RMHE(joint, solver="direct").run(z)
    afresh = ssopt.RMHE(joint, solver="direct").run(z[25:])
    assert result.last.status == "restarted" and result.x[24, -1] > 1.006
    np.testing.assert_allclose(result.last.parameters, afresh.last.parameters, atol=1e-4)


def test_two_calls_give_what_one_does():
    model, lines = grid_model("hybrid", zero_injection=True), [(4, 7, "x"), (7, 9, "x")]
    z = ssopt.simulate(changed(model, {(7, "x"): 0.25, (14, "x"): 0.13})).z[0]
    nested = ssopt.augment(ssopt.augment(model, branches=lines[:1]), branches=lines[1:])
    one, two = (ssopt.WLS(m).step(z) for m in (ssopt.augment(model, branches=lines), nested))
    np.testing.assert_allclose(two.flows, one.flows, atol=1e-6)
    assert two.injections.loc[7].abs().max() < 1e-7
    with pytest.raises(InputError, match="in one call"):
        ssopt.augment(nested, branches=[(7, 4, "r")])


def test_a_horizon_keeps_a_prior_and_can_leave_out_what_it_cannot_determine():
    unknowns = [ssopt.Unknown("known", 0.0, value=3, std=0.1), ssopt.Unknown("unread", 0.0)]
    joint = ssopt.augment(ssopt.LinearModel([[1.0]], 1e-3), unknowns=unknowns)
    found = ssopt.MHE(joint, x0=[0, 9, 9], unobservable="nan").run([[2.0]] * 5).last
    np.testing.assert_allclose(found.x, [2, 3, np.nan], rtol=1e-6)
    with pytest.raises(InputError, match="P0 covers an unknown that has a prior"):
        ssopt.MHE(joint, P0=np.eye(3))
