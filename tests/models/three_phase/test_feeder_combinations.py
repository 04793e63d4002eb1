"""Random mixes of a feeder's meters with every estimator's options, against dense algebra."""

from functools import partial

import dense
import numpy as np
import pytest
from feeders import town_tables
from grids import LogCosh

import ssopt
from ssopt import Meters, losses

pytestmark = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")

FRAMES, Q = 3, 1e-6

LOSSES = {
    "logcosh": (LogCosh(), ["direct", "osqp"]),
    "quadratic": (losses.Quadratic(), ["osqp", "direct", "cvxpy", "qr", "svd"]),
    "absolute": (losses.Absolute(), ["highs", "cvxpy", "interior"]),
    "huber": (losses.Huber(3), ["direct", "cvxpy", "qr"]),
}


def draw_feeder(rng):
    tables = town_tables()
    for switch in tables["switches"]:  # a stiffer one is beyond the dense differences
        switch["r"] = 0.05
    if rng.random() < 0.5:  # no ungrounded zone
        tables["transformers"][-1]["connection"] = "Dyn11"
    if rng.random() < 0.3:  # radial
        del tables["lines"][3]
    return ssopt.Feeder(**tables)


def draw_model(rng, net):
    kind = rng.choice(["scada", "pmu", "forecasts", "mixed"])
    meters = ssopt.scada_meters(net)
    if kind == "pmu":
        meters = ssopt.pmu_meters(net, net.bus_names.tolist())
    if kind in ("forecasts", "mixed"):
        pmus = ssopt.pmu_meters(net, ["grid", "fork", "works", "pole"])
        meters = pmus + (meters if kind == "mixed" else ssopt.pseudo_measurements(net).meters)
    if kind != "pmu" and rng.random() < 0.5:
        meters += Meters(["p", "q"], "reg", 0.01, to_bus="fork", phase="abc")
        meters += Meters("im", "fork", 0.002, to_bus="side", phase="a")
    source = "balanced" if rng.random() < 0.3 else "auto"
    model = ssopt.FeederModel(net, meters, source=source)
    truth = ssopt.simulate(model, FRAMES, int(rng.integers(99)), drift=3e-4).x
    if rng.random() < 0.3:
        model, truth = ssopt.augment(model, gains=[0]), np.c_[truth, np.full(FRAMES, 1.004)]
    return model, truth


def with_a_copy(statement):
    residual = statement.residuals["measurement"]
    copy = statement.variable("copy", residual.shape)
    statement.constrain("copy", copy == residual)
    statement.residuals["measurement"] = copy


@pytest.mark.parametrize("seed", range(24))
def test_a_random_combination(seed):
    rng = np.random.default_rng(seed)
    model, truth = draw_model(rng, draw_feeder(rng))
    n, m, extra = model.n_states, model.n_meters, model.n_states % 2
    loss = rng.choice(list(LOSSES), p=[0.2, 0.4, 0.2, 0.2])
    arrival = "exact" if loss != "absolute" and rng.random() < 0.4 else None
    cleaning = loss == "quadratic" and not arrival and rng.random() < 0.4
    window, solver = int(rng.integers(1, 3)), rng.choice([None, *LOSSES[loss][1]])
    options = {"solver": solver and str(solver), "follow_rotation": False}

    G, g = np.zeros((0, n)), np.zeros(0)
    if solver != "interior" and rng.random() < 0.4:
        capped, upper = rng.choice(model.net.n_nodes, 1), np.full(n, 1e9)
        G, g = np.eye(n)[capped], truth[1, capped] - 1e-3
        upper[capped], options["bounds"] = g, (None, upper)
    if solver is None and not cleaning and rng.random() < 0.6:
        options["extend"] = with_a_copy

    own_rows = np.eye(n)[[4]] - np.eye(n)[[7]] if rng.random() < 0.3 else np.zeros((0, n))
    held = own_rows @ truth[1]
    if len(held):
        options["constraints"] = own_rows, held, held

    errors = rng.standard_normal((FRAMES, m))
    if loss != "quadratic" or cleaning:
        errors[np.arange(FRAMES), rng.integers(2, m, size=FRAMES)] += 15
    z = np.array([model.measure(x) for x in truth]) + errors * model.sigma
    if rng.random() < 0.5:
        spare = np.flatnonzero(model.meters.of_type("vm", "v_re"))[3:]
        z[np.arange(FRAMES), rng.choice(spare, FRAMES)] = np.nan

    start = model.flat_state()
    if arrival:
        ours = ssopt.MHE(model, window, loss=LOSSES[loss][0], Q=Q, x0=start, arrival=arrival,
                         restart=False, **options)  # fmt: skip
    elif cleaning:
        ours = ssopt.WLS(model, window, bad_data="remove", **options)
    else:
        ours = ssopt.MEstimator(model, LOSSES[loss][0], window, **options)

    C = model.equalities(start)[0].toarray()
    C /= np.linalg.norm(C, axis=1)[:, None]
    theirs = dense.Estimator(lambda x: np.r_[C @ x, own_rows @ x - held],
                             G, g, start, loss, window, arrival,
                             "remove" if cleaning else None, np.eye(m), np.arange(n) >= n - extra,
                             np.zeros(extra), model.sigma)  # fmt: skip
    residual = partial(lambda sigma, z, x: (z - model.measure(x)) / sigma, model.sigma)
    for own in z:
        estimate = ours.step(own)
        answer = theirs.step(dense.Frame(own, model.sigma, residual, lambda x: x, Q), truth[0])
        assert estimate.status == "optimal"
        if loss == "absolute":  # whose optimum need not be unique
            assert estimate.objective == pytest.approx(answer.cost, rel=1e-5)
            continue
        std = np.sqrt(np.diag(answer.covariance))
        if "extend" not in options:
            np.testing.assert_allclose(estimate.std, std, rtol=1e-2, atol=1e-8)
        assert (abs(estimate.states - answer.states) <= 2e-2 * std + 1e-8).all()
        if cleaning:
            assert sorted(estimate.suspects["meter"]) == answer.cleaned
