"""What a user's own model, extra unknowns and changing dynamics cost beside the built-in ones."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from grids import LARGE, close, network, pmu_model, scada_model
from harness import Row, ms, side_by_side

import ssopt

CASE, FRAMES = LARGE[0], 48


def _frames(model: ssopt.Model) -> np.ndarray:
    return ssopt.simulate(model, FRAMES, loads={0: 1.0, FRAMES - 1: 0.9953}).z  # 0.01% a frame


def _against(plain: ssopt.Model, other: ssopt.Model, name: str, target: float, off: float):
    """WLS in a stream and cold, with a new estimator for each frame."""
    frames, n = _frames(plain), plain.n_states

    def stream(model: ssopt.Model):
        estimator = ssopt.WLS(model, solver="direct")
        return lambda z: estimator.step(z).x[:n]

    def cold(model: ssopt.Model):
        return lambda z: ssopt.WLS(model, solver="direct").step(z).x[:n]

    for how, method in (("in a stream", stream), ("cold", cold)):
        ours, own = side_by_side(method(plain), method(other), inputs=frames, agree=close(off))
        yield Row(f"{name}, WLS {how}", own / ours, "x the time", ("<=", target), ms(own, ours))


def _own_model() -> Iterator[Row]:
    ac = scada_model(network(CASE))
    own = ssopt.NonlinearModel(ac.measure, ac.jacobian, sigma=ac.sigma, x0=ac.flat_state())
    yield from _against(ac, own, "ACModel's functions in a NonlinearModel", 1.3, 1e-5)


def _extra_unknowns() -> Iterator[Row]:
    ac = scada_model(network(CASE))
    flows = np.flatnonzero(ac.meters.of_type("p") & (ac.meters.to_bus >= 0))
    busiest = ac.meters[flows[np.argsort(-np.abs(_frames(ac)[0, flows]))[:200:10]]]
    places = zip(busiest.bus, busiest.to_bus, busiest.circuit, strict=True)
    lines = [(*place, "x") for place in places]
    for name, more in (
        ("20 reactances", {"branches": lines}),
        ("10 reactances and 10 gains", {"branches": lines[:10], "gains": range(0, 1000, 100)}),
    ):
        yield from _against(ac, ssopt.augment(ac, **more), name, 2, 5e-2)


def _dynamics(model: ssopt.Model, name: str) -> Iterator[Row]:
    """A pulls each state a little toward those at the next buses, and u makes up for that."""
    n, data, rng = model.n_states, ssopt.simulate(model, FRAMES), np.random.default_rng(0)
    buses = sp.csr_array((np.ones(n), (np.arange(n), model.state_positions)))
    joined = abs(model.net.admittances()[0]).sign()
    near = (buses @ joined @ buses.T).multiply(model.state_types[:, None] == model.state_types)
    shift = sp.csr_array(near - sp.diags_array(near.sum(axis=1)))
    As = [sp.eye_array(n, format="csr") + c * shift for c in rng.uniform(1e-4, 2e-4, FRAMES)]
    us = [data.x[0] - A @ data.x[0] for A in As]
    fixed = ssopt.MHE(model, dynamics=ssopt.Dynamics(As[0], us[0]), solver="direct")
    changing = ssopt.MHE(model, solver="direct")
    still, new = side_by_side(
        lambda k: fixed.step(data.z[k]).x, lambda k: changing.step(data.z[k], A=As[k], u=us[k]).x,
        inputs=range(FRAMES), agree=close(1e-4), warm=FRAMES // 2,
    )  # fmt: skip
    label = f"A new A and u in every frame, MHE on the {name} model"
    yield Row(label, new / still, "x the time", ("<=", 1.5), ms(new, still))


def run() -> Iterator[Row]:
    yield from _own_model()
    yield from _extra_unknowns()
    yield from _dynamics(scada_model(network(CASE)), "AC")
    yield from _dynamics(pmu_model(CASE), "PMU")
