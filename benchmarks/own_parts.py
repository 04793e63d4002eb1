"""What a user's own model, extra unknowns and changing dynamics cost beside the built-in ones."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from grids import LARGE, close, network, pmu_model, scada_model
from harness import Row, ms, side_by_side

import ssopt

CASE, FRAMES = LARGE[0], 48


def _frames(model: ssopt.Model) -> np.ndarray:
    return ssopt.simulate(model, FRAMES, loads={0: 1.0, FRAMES - 1: 0.9953}).z  # 0.01% a frame


def _against(plain: ssopt.Model, other: ssopt.Model, name: str, target: float, off: float):
    """WLS cold, with a new estimator for each frame; WLS in a stream; and MHE."""
    frames, n = _frames(plain), plain.n_states

    def cold(model: ssopt.Model):
        return lambda z: ssopt.WLS(model, solver="direct").step(z).x[:n]

    def stream(model: ssopt.Model, kind=ssopt.WLS):
        estimator = kind(model, solver="direct")
        return lambda z: estimator.step(z).x[:n]

    horizon = partial(stream, kind=ssopt.MHE)
    for how, method in (("WLS cold", cold), ("WLS in a stream", stream), ("MHE", horizon)):
        ours, own = side_by_side(method(plain), method(other), inputs=frames, agree=close(off))
        yield Row(f"{name}, {how}", own / ours, "x the time", ("<=", target), ms(own, ours))


def _own_model() -> Iterator[Row]:
    ac = scada_model(network(CASE))
    own = ssopt.NonlinearModel(ac.measure, ac.jacobian, sigma=ac.sigma, x0=ac.flat_state())
    yield from _against(ac, own, "ACModel's functions in a NonlinearModel", 1.3, 1e-5)


def _extra_unknowns() -> Iterator[Row]:
    """The lines are every tenth of the 200 with the widest angle across them."""
    ac = scada_model(network(CASE))
    flows = ac.meters[ac.meters.of_type("p") & (ac.meters.to_bus >= 0)]
    V, at = ac.phasors(ssopt.simulate(ac).x[0]), ac.net.positions
    chosen = flows[np.argsort(-np.abs(np.angle(V[at(flows.bus)] / V[at(flows.to_bus)])))[:200:10]]
    lines = [(*place, "x") for place in zip(chosen.bus, chosen.to_bus, chosen.circuit, strict=True)]
    yield from _against(ac, ssopt.augment(ac, gains=range(0, 1000, 50)), "20 gains", 2, 5e-2)
    yield from _against(ac, ssopt.augment(ac, branches=lines), "20 reactances", 2, 5e-2)


def _dynamics(model: ssopt.Model, name: str) -> Iterator[Row]:
    """A pulls each state back toward the power flow, by about 1% a frame."""
    n, data, rng = model.n_states, ssopt.simulate(model, FRAMES), np.random.default_rng(0)
    As = [sp.diags_array(rng.uniform(0.985, 0.995, n)).tocsr() for _ in range(FRAMES)]
    us = [data.x[0] - A @ data.x[0] for A in As]
    fixed = ssopt.MHE(model, dynamics=ssopt.Dynamics(As[0], us[0]), solver="direct")
    changing = ssopt.MHE(model, solver="direct")
    still, new = side_by_side(
        lambda k: fixed.step(data.z[k]).x, lambda k: changing.step(data.z[k], A=As[k], u=us[k]).x,
        inputs=range(FRAMES), agree=close(2e-3), warm=FRAMES // 4,
    )  # fmt: skip
    label = f"A new A and u in every frame, MHE, {name}"
    yield Row(label, new / still, "x the time", ("<=", 1.5), ms(new, still))


def run() -> Iterator[Row]:
    warnings.filterwarnings("ignore", "The estimate lags")  # the default Q, behind the load ramp
    yield from _own_model()
    yield from _extra_unknowns()
    yield from _dynamics(scada_model(network(CASE)), "AC model")
    yield from _dynamics(pmu_model(CASE), "PMU model")
