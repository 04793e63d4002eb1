"""Meters on a branch that is out of service."""

import numpy as np
import pytest
from grids import awkward, case, grid_model

import ssopt
from ssopt import InputError

NET = case("ieee14")


def test_they_are_refused_unless_the_network_keeps_them():
    meters, kept = ssopt.scada_meters(NET), NET.switched([3])
    plain = kept.replace(keep_open=False)
    for make in (ssopt.ACModel, lambda net, _: grid_model("ac").with_network(net)):
        with pytest.raises(InputError, match=r"out of service.*keep_open=True"):
            make(plain, meters)
    assert ssopt.ACModel(kept, meters).n_meters == len(meters)
    with pytest.raises(InputError, match="that branch is out of service"):
        ssopt.augment(ssopt.ACModel(kept, meters), branches=[(2, 4, "x")])


@pytest.mark.parametrize("kind", ["pmu", "polar", "dc", "ac", "hybrid"])
def test_they_read_zero_and_change_no_estimate(kind):
    model = grid_model(kind, zero_injection=True).with_network(NET.switched([3]))
    meters, z = model.meters, ssopt.simulate(model, seed=1).z[0]
    dead = np.isin(meters.bus, [2, 4]) & np.isin(meters.to_bus, [2, 4])
    assert dead.any() and not model.measure(model.generic_state())[dead].any()
    without = type(model)(model.net.replace(keep_open=False), meters[~dead], zero_injection=True)
    for estimator in (ssopt.WLS, ssopt.LAV, ssopt.SHGM, ssopt.RMHE):
        ours, theirs = estimator(model).step(z), estimator(without).step(z[~dead])
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert ssopt.observability(model).observable


def test_the_admittances_and_the_circuits_are_as_they_were():
    net, kept = awkward(), awkward().replace(keep_open=True)
    for ours, theirs in zip(kept.admittances(), net.admittances(), strict=True):
        assert ours.nnz == theirs.nnz and not (ours != theirs).nnz
    # With no circuit, a meter is on the one in service.
    meters = ssopt.Meters("p", 40, 1.0, to_bus=12, circuit=[0, 1, 2])
    model = ssopt.ACModel(kept, meters)
    either, out, running = model.measure(model.generic_state())
    assert either == running != out == 0
    with pytest.raises(InputError, match="say which"):
        ssopt.ACModel(kept.switched([5]), meters)


def test_a_new_island_gets_its_own_reference():
    model, split = grid_model("ac"), NET.switched([13])
    assert model.with_network(split).n_states == model.n_states - 1
    with pytest.raises(InputError, match="other islands"):
        ssopt.augment(model, gains=[0]).with_network(split)
