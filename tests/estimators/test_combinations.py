"""Features drawn at random, together, against a dense computation. Add each new option here."""

from functools import cache, partial
from types import SimpleNamespace

import cvxpy as cp
import dense
import numpy as np
import pytest
from grids import LogCosh

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")

FRAMES, Q = 5, 1e-6
SPARE = 0, 3, 0.01, 0.1, 0.02, 1.0, 0.0  # a branch that is out of service


class Moving(ssopt.Dynamics):
    def __init__(self, move):
        self.move = move

    def predict(self, x, gap):
        return self.move(x)


class Learning(Moving, ssopt.AutoQ):
    def __init__(self, move):
        ssopt.AutoQ.__init__(self)
        self.move = move


LOSSES = {
    "quadratic": (losses.Quadratic(), ["osqp", "direct", "cvxpy", "admm", "qr", "svd"]),
    "absolute": (losses.Absolute(), ["highs", "cvxpy"]),
    "huber": (losses.Huber(3), ["osqp", "direct", "cvxpy", "admm", "qr"]),
    "logcosh": (LogCosh(), ["osqp", "direct", "admm"]),
    "hampel": (losses.Hampel(3, 4, 5), ["osqp", "direct", "cvxpy", "svd"]),
}


@cache
def network(keep_open=False):
    columns = "from_bus", "to_bus", "r", "x", "b", "ratio", "shift"
    branches = dict(zip(columns, zip(*dense.BRANCHES, SPARE, strict=True), strict=True))
    branches["in_service"] = [True] * len(dense.BRANCHES) + [False]
    buses = {"bus": range(5), "type": ["ref"] + ["pq"] * 4}
    return ssopt.Network(buses, branches, keep_open=keep_open)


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


def draw_model(rng, kind, zero_injection, switched):
    """ssopt's model, the dense equations, a state near which the truth lies, and the flat one."""
    if kind == "linear":
        H, sigma = rng.standard_normal((14, 4)), 10 ** rng.uniform(-3, -2, 14)
        make, given, states = ssopt.LinearModel, (H, sigma), (rng.standard_normal(4), np.zeros(4))
        options, plain = {}, lambda x, **_: (H @ x, np.zeros(0))
    else:
        own, spare = meters(kind), int(switched and kind != "polar")
        own += ssopt.Meters("i_re" if kind == "pmu" else "p", [0] * spare, 0.004, to_bus=3)
        given = network(bool(spare)), own.with_sigma(own.sigma * rng.uniform(0.5, 2, len(own)))
        make = {"dc": ssopt.DCModel, "ac": ssopt.ACModel}.get(kind, ssopt.PMUModel)
        options = {"zero_injection": [dense.IDLE] * zero_injection}

        def plain(x, **values):
            z, idle = dense.equations(kind, x, **values)
            return np.pad(z, (0, spare)), idle

        V = np.array([1.04, 1.0, 1.01, 0.99, 0.96]) * np.exp(-1j * np.array([0, 6, 4, 8, 12]) / 100)
        states = [
            {"dc": np.angle(U[1:]), "ac": np.r_[np.angle(U[1:]), abs(U)]}.get(
                kind, np.r_[U.real, U.imag]
            )
            for U in (V, np.ones(5, complex))
        ]
    if kind == "polar" or rng.random() < 0.8:
        return make(*given, **options), plain, *states

    class Bent(make):
        def measure(self, x):
            return bent(super().measure(x))

    def bent(z):
        return z + 0.05 * z**2

    return (
        Bent(*given, **options),
        lambda x, **p: (bent(plain(x, **p)[0]), plain(x, **p)[1]),
        *states,
    )


def draw_unknowns(rng, kind, model, plain, n, shunt):
    """The model with some extra unknowns, its equations, and their true values and priors."""
    able = {
        "x 2-3": kind != "linear",
        "gs 3": shunt and kind in ("dc", "ac"),
        "clock 2": kind in ("pmu", "polar"),
        "gain": True,
        "own": kind != "polar",
    }
    names = (
        [name for name in able if able[name] and rng.random() < 0.5] if rng.random() < 0.45 else []
    )
    pattern, bends = rng.standard_normal(model.n_meters) / 10, rng.random() < 0.5
    effect = (lambda x, value: pattern * np.sinh(value) * (2 + np.sin(x[0]))) if bends else pattern
    nominal = {"x 2-3": dense.X[dense.LINE], "gs 3": 0.0, "clock 2": 0.0, "gain": 1.0, "own": 0.0}
    prior = {name: 0.02 for name in names if rng.random() < 0.4 or name == "gs 3"}
    model = ssopt.augment(
        model,
        branches=[(2, 3, "x")] * ("x 2-3" in names),
        shunts=[(dense.IDLE, "gs")] * ("gs 3" in names),
        clocks=[dense.LATE] * ("clock 2" in names),
        gains=[1] * ("gain" in names),
        unknowns=[ssopt.Unknown("own", effect)] * ("own" in names),
        prior=prior,
    )

    def equations(x):
        values = nominal | dict(zip(names, x[n:], strict=True))
        z, idle = plain(
            x[:n], reactance=values["x 2-3"], clock=values["clock 2"], conductance=values["gs 3"]
        )
        z[1] *= values["gain"]
        return z + (effect(x, values["own"]) if bends else pattern * values["own"]), idle

    start = np.array([nominal[name] for name in names])
    return model, equations, start, np.array([1 / prior.get(name, np.inf) for name in names])


def draw_readings(rng, kind, model, plain, flat):
    """The model with fewer or more readings, or with correlated ones."""
    kept, row = np.arange(model.n_meters), rng.standard_normal(len(flat)) * (rng.random() < 0.25)
    if kind != "polar" and rng.random() < 0.25:
        model = model.subset(kept := np.r_[1, rng.permutation(kept[2:])[1:]])
    if kind != "polar" and row.any():
        jacobian = (lambda x: np.cosh(row @ x / 2) * row / 2) if rng.random() < 0.5 else None
        more = ssopt.NonlinearModel(lambda x: np.sinh(row @ x / 2), jacobian, sigma=0.01, x0=flat)
        model = ssopt.stack(model, more)
    m, correlation = model.n_meters, np.eye(model.n_meters)
    if rng.random() < 0.25:
        for block in rng.permutation(m)[:9].reshape(3, 3):
            correlation[np.ix_(block, block)] = 0.4 * np.eye(3) + 0.6
        model = model.with_covariance(correlation * model.sigma * model.sigma[:, None])

    def equations(x):
        z, idle = plain(x)
        return np.r_[z[kept], np.sinh(row @ x[: len(flat)] / 2)][:m], idle

    return model, equations, correlation


def draw_dynamics(rng, how, x, n, gap):
    """The dense move and variance into one frame, and what `step` is told of them."""
    if how != "given":
        bend = 0.05 * (how == "nonlinear")
        return (
            lambda v: (
                v
                + bend
                * np.pad(np.sin(3 * (v - x)[:n][::-1]), (0, len(v) - n))
                * (np.arange(len(v)) > 0)
            ),
            Q * gap,
            {},
        )
    A = (
        np.eye(n)
        + 0.1
        * rng.standard_normal((n, n))
        * (rng.random((n, n)) < 0.2)
        * (np.arange(n) > 0)[:, None]
    )
    told = {"A": A, "u": x[:n] - A @ x[:n]} if rng.random() < 0.8 else {"u": np.zeros(n)}
    A, variance = told.get("A", np.eye(n)), Q * rng.choice([gap, 0.3, 5])
    told |= {} if variance == Q * gap else {"Q": variance}
    return lambda v: np.r_[A @ v[:n] + told["u"], v[n:]], variance, told


def extended(rng, loss, options, g, G, moving, priors):
    """The same estimator, with some of its loss and bounds moved into an extension."""
    moves = ["nothing", "losses", "attack"][: {"huber": 3, "hampel": 1}.get(loss, 2)]
    how = moves[-1 if rng.random() < 0.6 else 0]
    # The arrival cost would have other weights, and a prior goes by the estimator's own loss.
    how = "nothing" if (moving and how == "attack") or (priors and loss == "absolute") else how
    caps = options.pop("bounds", None) is not None

    def extend(statement):
        residual = statement.residuals["measurement"]
        copy = statement.variable("copy", residual.shape)
        statement.constrain("copy", copy == (residual if indirect else 0))
        if how == "losses":
            statement.losses["measurement"] = LOSSES[loss][0]
        if how == "attack":
            attack = statement.variable("attack", residual.shape)
            statement.penalise("attack", 3 * cp.norm1(attack))
        statement.residuals["measurement"] = (copy if indirect else residual) - (
            attack if how == "attack" else 0
        )
        for state in statement.states if caps else ():
            statement.constrain("caps", G @ state <= g)

    indirect = rng.random() < 0.5
    options["extend"] = ssopt.compiled(extend) if rng.random() < 0.6 else extend
    able = {"quadratic": ["osqp", "cvxpy"], "huber": ["osqp"], "absolute": ["highs"]}.get(loss, [])
    options["solver"] = rng.choice([None, None, *able])
    return LOSSES[loss if how == "nothing" else "quadratic"][0]


def draw(seed, learnt=False, extend=False):
    """From seed 3000 on, there is a meter on an open branch, and perhaps an unknown shunt."""
    rng, more = np.random.default_rng(seed), seed >= 3000
    kind = rng.choice(["linear", "dc", "pmu", "polar", "ac"])
    loss = rng.choice(list(LOSSES), p=[0.5, 0.1, 0.15, 0.1, 0.15])
    loss = "hampel" if learnt and loss == "absolute" else loss
    arrival = None if loss == "absolute" else rng.choice([None, "exact", "sparse"])
    arrival = arrival or ("sparse" if learnt else None)
    cleaning = loss == "quadratic" and not arrival and kind != "polar"
    bad_data = rng.choice([None, "remove", "remove", "correct"]) if cleaning else None
    window, zero_injection = int(rng.integers(1, 4)), bool(rng.random() < 0.5)
    solver = rng.choice([None, *LOSSES[loss][1]])
    model, equations, x, flat = draw_model(rng, kind, zero_injection, more)
    n, options = len(x), {"solver": solver and str(solver), "follow_rotation": False}
    model, equations, extra, priors = draw_unknowns(rng, kind, model, equations, n, more)
    model, equations, correlation = draw_readings(rng, kind, model, equations, flat)
    x, m = np.r_[x, extra + 0.01 * rng.standard_normal(len(extra))], model.n_meters
    constant = np.arange(len(x)) >= n
    constant[0] = bool(arrival) and rng.random() < 0.25 and not learnt

    C = rng.standard_normal((int(rng.random() < 0.4), n))
    C = np.r_[C, -2 * C] if rng.random() < 0.5 else C  # a repeated equality adds nothing
    d = C @ x[:n]

    def equalities(x):
        return np.r_[equations(x)[1] if zero_injection else [], C @ x[:n] - d]

    def projected(x):
        for _ in range(4):
            x = x - np.linalg.pinv(dense.jacobian(equalities, x) * ~constant, 1e-8) @ equalities(x)
        return x

    gaps = rng.choice([1.0, 0.5, 3.0, 20.0], FRAMES) if rng.random() < 0.5 else np.ones(FRAMES)
    how = rng.choice(["still", "still", "given", "nonlinear"]) if arrival else "still"
    truth = [x := projected(x)]
    moves, variances, told = zip(*(draw_dynamics(rng, how, x, n, gap) for gap in gaps), strict=True)
    for move, variance in zip(moves[1:], variances[1:], strict=True):
        walk = np.sqrt(variance) * rng.standard_normal(len(x)) * ~constant * bool(arrival)
        truth.append(projected(move(truth[-1]) + walk))
    G, g = np.zeros((0, len(x))), np.zeros(0)
    if rng.random() < 0.5:
        capped = rng.choice(len(x), 2, replace=False)
        G, g, upper = np.eye(len(x))[capped], truth[2][capped] + 1e-4, np.full(len(x), 1e9)
        upper[capped] = g
        options["bounds"] = None, upper
    if len(C):
        options["constraints"] = C, d, d

    sigmas = model.sigma * (
        rng.uniform(0.5, 2, (FRAMES, m)) if rng.random() < 0.3 else np.ones((FRAMES, 1))
    )
    errors = rng.standard_normal((FRAMES, m)) @ np.linalg.cholesky(correlation).T
    if loss != "quadratic" or bad_data:
        errors[np.arange(FRAMES), rng.integers(2, m, size=FRAMES)] += 15
    z = np.array([equations(x)[0] for x in truth]) + errors * sigmas
    if rng.random() < 0.5:
        z[np.arange(FRAMES), rng.integers(2, m, size=FRAMES)] = np.nan

    def residual(sigma, z, x):
        if kind == "polar":
            return dense.polar_residual(z, equations(x)[0], sigma)
        return (z - equations(x)[0]) / sigma

    own_loss, bad_data = LOSSES[loss][0], None if extend else bad_data
    if extend:
        own_loss = extended(
            np.random.default_rng([seed, 1]), loss, options, g, G, bool(arrival), priors.any()
        )
    if arrival:
        options |= {"loss": own_loss, "arrival": str(arrival), "restart": False}
        if how == "nonlinear":
            options["dynamics"] = (Learning if learnt else Moving)(lambda x: moves[0](x)[:n])
        if not (learnt and how == "nonlinear"):
            options["Q"] = "auto" if learnt else Q * ~constant[:n]
        ours = ssopt.MHE(model, window, x0=flat, **options)
    elif bad_data:
        ours = ssopt.WLS(model, window, bad_data=str(bad_data), **options)
    else:
        ours = ssopt.MEstimator(model, own_loss, window, **options)
    theirs = dense.Estimator(equalities, G, g, np.r_[flat, extra], loss, window, arrival, bad_data,
                             correlation, constant, priors, model.sigma)  # fmt: skip
    frames = [
        dense.Frame(own, sigma, partial(residual, sigma), move, variance)
        for own, sigma, move, variance in zip(z, sigmas, moves, variances, strict=True)
    ]
    told = [own | ({"Q": own["Q"] * ~constant[:n]} if "Q" in own else {}) for own in told]
    return SimpleNamespace(
        ours=ours, theirs=theirs, frames=frames, gaps=gaps, told=told, x=x, how=how, truth=truth,
        options=options,
    )  # fmt: skip


@pytest.mark.parametrize("seed", [*range(150), *range(3000, 3040)])
def test_a_random_combination(seed):
    case = draw(seed)
    ours, theirs = case.ours, case.theirs
    for k, (frame, gap, told) in enumerate(zip(case.frames, case.gaps, case.told, strict=True)):
        estimate = ours.step(frame.z, gap, sigma=frame.sigma, **told)
        if theirs.arrival == "sparse":  # how fast it fades is found by sampling, and tested apart
            theirs.spread = ours._memory.tracking.horizon.arrival.spread
        answer = theirs.step(frame, case.x)
        std = np.sqrt(np.diag(answer.covariance))
        assert estimate.status == "optimal"
        off = abs(estimate.covariance() - answer.covariance) / (np.outer(std, std) + 1e-12)
        room = 10 if theirs.loss == "absolute" else 1
        np.testing.assert_allclose(estimate.std, std, rtol=3e-3 * room, atol=1e-9)
        assert off.max() < 6e-3 * room
        if theirs.loss == "absolute":  # whose optimum need not be unique
            assert estimate.objective == pytest.approx(answer.cost, rel=1e-5)
            continue
        assert (abs(estimate.states - answer.states) <= 1e-2 * std + 1e-9).all()
        if theirs.loss != "quadratic":
            np.testing.assert_allclose(estimate.weights, answer.weights, atol=1e-2)
            continue
        assert sorted(estimate.suspects["meter"]) == answer.cleaned
        np.testing.assert_allclose(estimate.normalised_residual, answer.normalised, 1e-2, 1e-3)
        if theirs.arrival != "sparse" or k < theirs.window:
            test = estimate.chi_square()
            assert test.statistic == pytest.approx(2 * answer.cost, rel=1e-3, abs=1e-3)
            # Where A turns the state, an equality tests it again, and the count is not so simple.
            if case.how == "still" or not len(theirs.equalities(case.x)):
                assert test.degrees_of_freedom == answer.degrees


@pytest.mark.parametrize("seed", range(1000, 1060))
def test_a_random_combination_with_a_learnt_q(seed):
    """The dense estimator is told each forecast. The truth judges the forecasts themselves."""
    case = draw(seed, learnt=True)
    ours, theirs = case.ours, case.theirs
    # Otherwise the sparse arrival cost has a state of its own, and rules that are tested apart.
    comparable = theirs.arrival == "exact" or not (
        len(theirs.priors) or any("Q" in told for told in case.told)
    )
    for k, (frame, gap, told) in enumerate(zip(case.frames, case.gaps, case.told, strict=True)):
        estimate = ours.step(frame.z, gap, sigma=frame.sigma, **told)
        assert estimate.status == "optimal"
        if "bounds" not in case.options:
            assert (abs(estimate.x - case.truth[k]) < 8 * estimate.std + 1e-6).all()
        if not comparable:
            continue
        if k:
            forecast = ours.dynamics.last
            u = np.pad(forecast.u, (0, len(theirs.priors)))
            frame.move = lambda x, move=frame.move, u=u: move(x) + u
            if "Q" not in told:
                frame.precision, frame.prior = (
                    (rows.T * weights @ rows).toarray() for rows, weights in forecast[1:3]
                )
        answer = theirs.step(frame, case.x)
        std = np.sqrt(np.diag(answer.covariance))
        np.testing.assert_allclose(estimate.std, std, rtol=3e-3, atol=1e-9)
        assert (abs(estimate.states - answer.states) <= 1e-2 * std + 1e-9).all()


@pytest.mark.parametrize("seed", range(2030, 2070))
def test_a_random_combination_with_an_extension(seed):
    case = draw(seed, extend=True)
    ours, theirs = case.ours, case.theirs
    for frame, gap, told in zip(case.frames, case.gaps, case.told, strict=True):
        estimate = ours.step(frame.z, gap, sigma=frame.sigma, **told)
        if theirs.arrival == "sparse":
            theirs.spread = ours._memory.tracking.horizon.arrival.spread
        answer = theirs.step(frame, case.x)
        assert estimate.status == "optimal" and estimate.optimality <= 1e-5
        if theirs.loss == "absolute":
            assert estimate.objective == pytest.approx(answer.cost, rel=1e-5)
        else:
            std = np.sqrt(np.diag(answer.covariance))
            assert (abs(estimate.states - answer.states) <= 2e-2 * std + 1e-9).all()
