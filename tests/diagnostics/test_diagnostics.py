import itertools

import numpy as np
import pytest
import scipy.linalg
from grids import awkward, case, dense_wls, grid_model, line, paper_model

import ssopt


def thinned(kind, seed, low=0.2, high=0.8):
    """A random part of a full set of meters."""
    rng = np.random.default_rng(seed)
    full = grid_model(kind, [case("ieee14"), case("ieee30"), awkward()][seed % 3])
    kept = rng.random(full.n_meters) < rng.uniform(low, high)
    return type(full)(full.net, full.meters[kept])


def dense_jacobian(model):
    return (
        model.jacobian(ssopt.simulate(model, 2, drift=1e-2).x[1]).toarray() / model.sigma[:, None]
    )


def null_space(H):
    return scipy.linalg.null_space(H / np.linalg.norm(H, axis=1, keepdims=True), 1e-11)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_observability_against_a_dense_null_space(kind, seed):
    model = thinned(kind, seed, 0.15, 0.6)
    H, report = dense_jacobian(model), ssopt.observability(model)
    N = null_space(H)
    free = np.abs(N).max(axis=1, initial=0) > 1e-9
    assert report.unobservable_buses == sorted(set(model.state_buses[free].tolist()))
    assert report.observable == (not N.size)
    critical = [i for i in range(len(H)) if null_space(np.delete(H, i, 0)).shape[1] > N.shape[1]]
    assert report.critical == critical
    if N.size:
        assert len(report.missing_meters) == N.shape[1]
        assert ssopt.observability(
            type(model)(model.net, model.meters + report.missing_meters)
        ).observable
    if N.size and kind == "pmu":
        added = ssopt.pmu_meters(model.net, report.missing_pmus)
        assert ssopt.observability(ssopt.PMUModel(model.net, model.meters + added)).observable


def test_the_papers_placement():
    model = paper_model()
    report, H = ssopt.observability(model), model.H.toarray()
    places = {model.meters.labels[i].split()[1] for i in report.critical}
    assert (len(report.critical), places) == (8, {"2-1", "6-11", "7-8", "9-10"})
    assert report.condition_H == pytest.approx(np.linalg.cond(H), rel=0.02)
    assert report.condition_gain == pytest.approx(
        np.linalg.cond(H / model.sigma[:, None]) ** 2, rel=0.02
    )


def test_islands():
    meters = ssopt.Meters("p", [1, 2, 6, 6, 9], 0.01, to_bus=[2, 3, 12, 13, 10])
    report = ssopt.observability(ssopt.DCModel(case("ieee14"), meters))
    assert report.islands == [[1, 2, 3], [6, 12, 13], [9, 10]]
    assert report.unobservable_buses == list(range(4, 15))


@pytest.mark.parametrize("name", ["wls", "lav", "huber", "hampel", "mhe", "rmhe"])
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_an_unobservable_bus_is_named_or_left_out(kind, name):
    full = grid_model(kind)
    meters = full.meters
    blind = (
        np.isin(meters.bus, 8) | (meters.to_bus == 8) | ((meters.bus == 7) & (meters.to_bus < 0))
    )
    model = type(full)(full.net, meters[~blind])
    data = ssopt.simulate(model, 2, noise="none")
    for call in ("step", "run"):
        with pytest.raises(ssopt.UnobservableError, match=r"bus 8.*ssopt check") as caught:
            getattr(ssopt.make_estimator(name, model), call)(data.z[0])
        assert caught.value.buses == [8]
    result = ssopt.make_estimator(name, model, unobservable="nan").run(data, error_bars=True)
    expected = np.where(model.state_buses == 8, np.nan, data.x)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    table = result.to_frame()
    assert (table["va"].isna() == (table["bus"] == 8)).all()
    assert (table["va_std"].isna() == table["va"].isna()).all()


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("kind", ["pmu", "dc", "ac"])
def test_variances_against_a_dense_inverse(kind, seed):
    model = thinned(kind, seed, 0.6, 0.9)
    if (added := ssopt.observability(model).missing_meters) is not None:
        model = type(model)(model.net, model.meters + added)
    estimate = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model, seed=seed).z[0])
    H = model.jacobian(estimate.x).toarray() / model.sigma[:, None]
    covariance = np.linalg.inv(H.T @ H)
    omega = 1 - np.diag(H @ covariance @ H.T)
    np.testing.assert_allclose(estimate.std, np.sqrt(np.diag(covariance)), rtol=1e-4)
    expected = np.abs(estimate.residual) / model.sigma / np.sqrt(np.maximum(omega, 1e-12))
    np.testing.assert_allclose(
        estimate.normalised_residual[omega > 1e-5], expected[omega > 1e-5], atol=1e-3
    )
    assert np.isnan(estimate.normalised_residual[omega < 1e-10]).all()


def dense_cleaning(model, z, remove):
    """One reading at a time, as the paper has it."""
    z, acted = z.copy(), []
    while True:
        used = ~np.isnan(z)
        A, x = model.H.toarray() * (used / model.sigma)[:, None], dense_wls(model, z)
        omega, u = (
            1 - np.diag(A @ np.linalg.pinv(A)),
            np.nan_to_num((z - model.H @ x) / model.sigma),
        )
        size = np.abs(u) / np.sqrt(np.where(omega > 1e-9, omega, np.inf))
        if size.max() <= 3:
            return x, set(acted)
        acted.append(i := np.argmax(size >= size.max() * (1 - 1e-6)))
        z[i] = np.nan if remove else z[i] - model.sigma[i] * u[i] / omega[i]


@pytest.mark.parametrize("action", ["correct", "remove"])
def test_the_bad_data_loop_against_a_dense_one(action):
    model = paper_model()
    estimator = ssopt.WLS(model, bad_data=action)
    for z in ssopt.simulate(model, 25, outliers=0.1).z:
        estimate, (x, acted) = estimator.step(z), dense_cleaning(model, z, action == "remove")
        np.testing.assert_allclose(estimate.x, x, atol=1e-9)
        assert set(estimate.suspects["meter"]) == acted
        np.testing.assert_array_equal(
            estimate.suspects["reading"], z[estimate.suspects["meter"].tolist()]
        )


def test_bad_data_on_the_ac_model():
    model = grid_model("ac", case("ieee118"))
    z, bad = ssopt.simulate(model).z[0], [5, 130, 400, 600]
    z[bad] += np.array([30, -500, 40, 25]) * model.sigma[bad]
    estimate = ssopt.WLS(model, solver="direct", bad_data=True, bad_data_threshold=4.5).step(z)
    assert sorted(estimate.suspects["meter"]) == bad
    z[bad] = np.nan
    np.testing.assert_allclose(estimate.x, ssopt.WLS(model, solver="direct").step(z).x, atol=1e-7)


def test_a_critical_meter_stays_and_a_critical_pair_is_not_told_apart():
    model = ssopt.LinearModel([[1, 0], [0, 1], [0, 1]])
    estimate = ssopt.WLS(model, bad_data=True).step([100, 0, 50])
    assert estimate.suspects[["name", "indistinguishable_from"]].values.tolist() == [
        ["row 1", "row 2"]
    ]
    assert estimate.x == pytest.approx([100, 50])


@pytest.mark.parametrize(
    ("name", "kind"),
    [("wls", "paper"), ("wls", "ac"), ("wls", "dc"), ("wls", "polar"), ("mhe", "paper")],
)
def test_intervals_cover_and_the_chi_square_test_keeps_its_level(name, kind):
    model = paper_model() if kind == "paper" else grid_model(kind)
    data = ssopt.simulate(model, 1500 if name == "mhe" else 600, drift=1e-3 * (name == "mhe"))
    result = ssopt.make_estimator(name, model, solver="direct").run(data, error_bars=True)
    table = result.to_frame().query("va_std > 0")
    truth = np.concatenate([model.voltages(x) for x in data.x])[table.index]
    for k, column in list(enumerate(["vm", "va"]))[kind == "dc" :]:
        covered = np.abs(table[column] - truth[:, k]) < 1.96 * table[f"{column}_std"]
        assert 0.93 < covered.mean() < 0.97
    assert (result.frames["p_value"] < 0.05).mean() == pytest.approx(0.05, abs=0.025)


@pytest.mark.parametrize(
    ("name", "count"),
    [("ieee14", 4), ("ieee30", 10), ("ieee57", 17), ("ieee118", 32), ("ieee300", 87)],
)
def test_minimum_placements(name, count):
    buses = ssopt.place_pmus(case(name))
    assert len(buses) == count
    assert sees_all(case(name), buses)


def sees_all(net, buses, zero_injection=False):
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, buses), zero_injection=zero_injection)
    return ssopt.observability(model).observable


@pytest.mark.parametrize(
    ("name", "count"), [("ieee14", 3), ("ieee30", 7), ("ieee57", 11), ("ieee118", 28)]
)
def test_zero_injections_save_pmus(name, count):
    buses = ssopt.place_pmus(case(name), zero_injection=True)
    assert len(buses) == count
    assert sees_all(case(name), buses, True)


@pytest.mark.parametrize("zero_injection", [False, True])
def test_a_redundant_placement_survives_any_loss(zero_injection):
    net = case("ieee14")
    buses = ssopt.place_pmus(net, redundant=True, zero_injection=zero_injection)
    assert len(buses) == (7 if zero_injection else 9)
    assert all(
        sees_all(net, rest, zero_injection)
        for rest in itertools.combinations(buses, len(buses) - 1)
    )


def test_costs_required_and_forbidden_against_enumeration():
    net, costs = case("ieee14"), np.random.default_rng(0).uniform(1, 5, 14)
    sees = np.eye(14)
    f, t = (net.branches[end] - 1 for end in ("from_bus", "to_bus"))
    sees[f, t] = sees[t, f] = 1
    every = np.array(list(itertools.product([0, 1], repeat=14)))
    allowed = every[((every @ sees) > 0).all(axis=1) & (every[:, 0] == 1) & (every[:, 6] == 0)]
    buses = ssopt.place_pmus(net, required=[1], forbidden=[7], costs=dict(enumerate(costs, 1)))
    assert buses == (np.flatnonzero(allowed[np.argmin(allowed @ costs)]) + 1).tolist()
    with pytest.raises(ssopt.InputError, match="bus 8"):
        ssopt.place_pmus(net, forbidden=[7, 8])


@pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
@pytest.mark.parametrize("action", ["remove", "correct"])
@pytest.mark.parametrize("value", [9.99, -99.99])
def test_one_wild_scada_reading_is_the_only_one_to_go(value, action):
    model = grid_model("ac")
    clean = ssopt.simulate(model).z[0]
    for meter in range(0, model.n_meters, 2):
        z = clean.copy()
        z[meter] = value
        estimate = ssopt.WLS(model, solver="direct", bad_data=action, bad_data_threshold=4).step(z)
        assert estimate.suspects["meter"].tolist() == [meter]
        z[meter] = np.nan
        np.testing.assert_allclose(
            estimate.x,
            ssopt.WLS(model, solver="direct").step(z).x,
            atol=2e-3 if action == "correct" else 1e-6,
        )


def test_removal_does_not_hide_a_sign_mistake():
    model = grid_model("ac")
    z = ssopt.simulate(model).z[0] * np.where(model.meters.to_bus >= 0, -1, 1)
    with pytest.warns(ssopt.SsoptWarning, match=r"too many.*opposite sign"):
        ssopt.WLS(model, solver="direct", bad_data=True).step(z)


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
def test_removal_never_takes_the_last_polar_pair_of_a_bus():
    meters = ssopt.pmu_meters(case("ieee14"), [2, 4, 6, 7, 9, 13], sigma_angle=0.003)
    model = ssopt.PMUModel(case("ieee14"), meters)
    result = ssopt.WLS(model, 3, bad_data=True).run(ssopt.simulate(model, 12, drift=2e-3))
    assert not result.failures
    assert len(result.suspects) > 100


def test_a_bad_magnitude_whose_angle_is_needed_is_corrected():
    types = ["v_re", "v_im", "vm", "va", "v_re", "v_re"]
    model = ssopt.PMUModel(line(0j), ssopt.Meters(types, [1, 1, 2, 2, 2, 2], 0.002))
    estimate = ssopt.WLS(model, bad_data=True).step([1, 0, 1.05, 0, 1, 1])
    assert estimate.suspects[["name", "action"]].to_numpy().tolist() == [["vm 2", "corrected"]]
    np.testing.assert_allclose(estimate.x, [1, 1, 0, 0], atol=1e-8)
