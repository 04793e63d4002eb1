"""Features drawn at random, together, against a dense computation. Add each new option here."""

from functools import cache
from types import SimpleNamespace

import dense
import numpy as np
import pytest

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")

FRAMES, Q = 5, 1e-6
LOSSES = {
    "quadratic": (losses.Quadratic(), ["osqp", "direct", "cvxpy", "admm", "qr", "svd"]),
    "absolute": (losses.Absolute(), ["highs", "cvxpy"]),
    "huber": (losses.Huber(3), ["osqp", "direct", "cvxpy", "admm", "qr"]),
    "hampel": (losses.Hampel(3, 4, 5), ["osqp", "direct", "cvxpy", "svd"]),
}


@cache
def network():
    columns = "from_bus", "to_bus", "r", "x", "b", "ratio", "shift"
    branches = dict(zip(columns, zip(*dense.BRANCHES, strict=True), strict=True))
    return ssopt.Network({"bus": range(5), "type": ["ref"] + ["pq"] * 4}, branches)


def meters(kind):
    """In the order of `dense.equations`."""
    buses, sigma, f, t = np.arange(5), 0.004, dense.F, dense.T

    def at(name, bus, to_bus=None):
        return ssopt.Meters(name, bus, sigma, to_bus=to_bus)

    if kind == "dc":
        return at("p", f, t) + at("p", t, f) + at("p", buses)
    if kind == "ac":
        return at("vm", buses) + at("p", f, t) + at("p", buses) + at("q", f, t) + at("q", buses)
    names = (
        (("vm", "im"), ("va", "ia")) if kind == "polar" else (("v_re", "i_re"), ("v_im", "i_im"))
    )
    first, second = (at(v, buses) + at(v, buses) + at(i, f, t) for v, i in names)
    return first + second


def draw_model(rng, kind, zero_injection):
    """ssopt's model, the dense equations, and a state near which the truth lies."""
    if kind == "linear":
        H = rng.standard_normal((14, 4))
        model = ssopt.LinearModel(H, 10 ** rng.uniform(-3, -2, 14))
        return model, lambda x: (H @ x, np.zeros(0)), rng.standard_normal(4), np.zeros(4)
    own = meters(kind)
    own = own.with_sigma(own.sigma * rng.uniform(0.5, 2, len(own)))
    make = {"dc": ssopt.DCModel, "ac": ssopt.ACModel}.get(kind, ssopt.PMUModel)
    model = make(network(), own, zero_injection=[dense.IDLE] * zero_injection)
    V = np.array([1.04, 1.0, 1.01, 0.99, 0.96]) * np.exp(-1j * np.array([0, 6, 4, 8, 12]) / 100)
    states = [
        {"dc": np.angle(U[1:]), "ac": np.r_[np.angle(U[1:]), abs(U)]}.get(
            kind, np.r_[U.real, U.imag]
        )
        for U in (V, np.ones(5, complex))
    ]
    return model, lambda x: dense.equations(kind, x), *states


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["linear", "dc", "pmu", "polar", "ac"])
    loss = rng.choice(list(LOSSES), p=[0.5, 0.1, 0.2, 0.2])
    arrival = None if loss == "absolute" else rng.choice([None, "exact", "sparse"])
    cleaning = loss == "quadratic" and not arrival and kind != "polar"
    bad_data = rng.choice([None, "remove", "remove", "correct"]) if cleaning else None
    window, zero_injection = int(rng.integers(1, 4)), bool(rng.random() < 0.5)
    solver = rng.choice([None, *LOSSES[loss][1]])
    model, equations, x, flat = draw_model(rng, kind, zero_injection)
    n, options = len(x), {"solver": solver and str(solver), "follow_rotation": False}

    C = rng.standard_normal((int(rng.random() < 0.4), n))
    C = np.r_[C, -2 * C] if rng.random() < 0.5 else C  # a repeated equality adds nothing
    d = C @ x

    def equalities(x):
        return np.r_[equations(x)[1] if zero_injection else [], C @ x - d]

    def projected(x):
        for _ in range(4):
            x = x - np.linalg.pinv(dense.jacobian(equalities, x), 1e-8) @ equalities(x)
        return x

    gaps = rng.choice([1.0, 0.5, 3.0, 20.0], FRAMES) if rng.random() < 0.5 else np.ones(FRAMES)
    truth = [projected(x)]
    for gap in gaps[1:]:
        walk = np.sqrt(Q * gap) * rng.standard_normal(n) * bool(arrival)
        truth.append(projected(truth[-1] + walk))
    G, g = np.zeros((0, n)), np.zeros(0)
    if rng.random() < 0.5:
        capped = rng.choice(n, 2, replace=False)
        G, g, upper = np.eye(n)[capped], truth[2][capped] + 1e-4, np.full(n, 1e9)
        upper[capped] = g
        options["bounds"] = None, upper
    if len(C):
        options["constraints"] = C, d, d

    errors = rng.standard_normal((FRAMES, model.n_meters))
    if loss != "quadratic" or bad_data:
        errors[np.arange(FRAMES), rng.integers(model.n_meters, size=FRAMES)] += 15
    z = np.array([equations(x)[0] for x in truth]) + errors * model.sigma
    if rng.random() < 0.5:
        z[np.arange(FRAMES), rng.integers(model.n_meters, size=FRAMES)] = np.nan

    def residual(z, x):
        if kind == "polar":
            return dense.polar_residual(z, equations(x)[0], model.sigma)
        return (z - equations(x)[0]) / model.sigma

    if arrival:
        options |= {"loss": LOSSES[loss][0], "arrival": str(arrival), "restart": False}
        ours = ssopt.MHE(model, window, Q, x0=flat, **options)
    elif bad_data:
        ours = ssopt.WLS(model, window, bad_data=str(bad_data), **options)
    else:
        ours = ssopt.MEstimator(model, LOSSES[loss][0], window, **options)
    theirs = dense.Estimator(residual, equalities, G, g, flat, loss, window, arrival, Q, bad_data)
    return SimpleNamespace(ours=ours, theirs=theirs, z=z, gaps=gaps, kind=kind)


@pytest.mark.parametrize("seed", range(150))
def test_a_random_combination(seed):
    case = draw(seed)
    ours, theirs = case.ours, case.theirs
    for k, (z, gap) in enumerate(zip(case.z, case.gaps, strict=True)):
        estimate = ours.step(z, gap)
        # How fast the sparse arrival cost fades is estimated by sampling, and tested on its own.
        if theirs.arrival == "sparse":
            theirs.fading = Q / ours._memory.tracking.horizon.arrival.spread
        answer = theirs.step(z, case.gaps[: k + 1].sum(), ours.model.sigma)
        assert estimate.status == "optimal"
        np.testing.assert_allclose(estimate.std, answer.std, rtol=3e-3, atol=1e-9)
        if theirs.loss == "absolute":  # whose optimum need not be unique
            assert estimate.objective == pytest.approx(answer.cost, rel=1e-5)
            continue
        assert (abs(estimate.x - answer.x) <= 1e-2 * answer.std + 1e-9).all()
        if theirs.loss != "quadratic":
            np.testing.assert_allclose(estimate.weights, answer.weights, atol=1e-2)
            continue
        assert sorted(estimate.suspects["meter"]) == answer.cleaned
        np.testing.assert_allclose(estimate.normalised_residual, answer.normalised, 1e-2, 1e-3)
        if theirs.arrival != "sparse" or k < theirs.window:
            test = estimate.chi_square()
            assert test.degrees_of_freedom == answer.degrees
            assert test.statistic == pytest.approx(2 * answer.cost, rel=1e-3, abs=1e-3)
