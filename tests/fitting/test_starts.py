"""Gauss-Newton from the default start, on feeders that a flat start cannot serve."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from grids import case, exact, feeder, line

import ssopt
from ssopt import losses

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")


def metered(net, base, which, **options):
    meters = ssopt.scada_meters(net, flows="both")
    power, at_bus = meters.of_type("p", "q"), meters.to_bus < 0
    kept = {"all": power | ~power, "injections": power & at_bus, "flows": ~at_bus}[which]
    meters = meters.with_sigma(np.where(power, 1e-3 * base, 0.004))
    return ssopt.ACModel(
        net, meters[kept | (~power & (meters.bus == net.bus_numbers[0]))], **options
    )


@pytest.mark.parametrize("start", ["linear", "flat"])
@pytest.mark.parametrize("shift", range(-180, 360, 45))
def test_a_load_behind_any_phase_shift(shift, start):
    model = ssopt.ACModel(
        line(0.4 + 0.1j, shift=shift), ssopt.Meters(["vm", "p", "q"], [1, 2, 2], 0.003)
    )
    # The receiving end of a line, from its quadratic equation.
    drop = (0.01 + 0.15j) * (0.4 - 0.1j)
    squared = 0.5 - drop.real + np.sqrt(0.25 - drop.real - drop.imag**2)
    expected = np.conj(squared + drop) * np.exp(-1j * np.radians(shift))
    estimate = ssopt.WLS(model, start=start).step([1, -0.4, -0.1])
    assert estimate.status == "optimal"
    assert model.phasors(estimate.x)[1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("which", ["all", "injections", "flows"])
@pytest.mark.parametrize("seed", range(12))
def test_random_feeders_with_stiff_links(seed, which):
    model = metered(*feeder(seed, 10.0 ** -(seed % 6)), which, zero_injection=seed % 2 == 1)
    loss = [losses.Quadratic(), losses.Absolute(), losses.Hampel()][seed // 4]
    data = ssopt.simulate(model, seed=seed)
    estimate = ssopt.MEstimator(model, loss, solver="direct" if seed // 4 != 1 else "highs")
    estimate = estimate.step(data.z[0])
    assert estimate.status == "optimal"
    assert (
        estimate.objective <= loss.value(model.residual(data.z[0], data.x[0]) / model.sigma).sum()
    )
    assert abs(model.phasors(estimate.x) - model.phasors(data.x[0])).max() < 0.015
    assert len(estimate.history) <= 10


@pytest.mark.parametrize("seed", range(6))
def test_the_true_voltages_as_a_start_need_no_step(seed):
    net, base = feeder(seed, 1e-3)
    model = metered(net, base, "injections")
    estimate = ssopt.WLS(model, start=ssopt.power_flow(net)).step(exact(model)[0])
    assert estimate.history["step"].tolist() == [pytest.approx(0, abs=1e-8)]


@pytest.mark.parametrize("make", [ssopt.WLS, ssopt.LAV])
def test_oberrhein_from_its_injections_against_pandapower(make):
    grid = pandapower.networks.mv_oberrhein()
    pp.runpp(grid, numba=False)
    net = ssopt.load_case(grid)
    power = grid.res_bus[["p_mw", "q_mvar"]].to_numpy().T.ravel() / -net.base_mva
    meters = ssopt.Meters("vm", grid.ext_grid.bus, 0.004)
    meters += ssopt.Meters(np.repeat(["p", "q"], len(grid.bus)), np.tile(grid.bus.index, 2), 0.002)
    voltages = make(ssopt.ACModel(net, meters)).step(np.r_[grid.ext_grid.vm_pu, power]).voltages
    np.testing.assert_allclose(voltages.loc[grid.bus.index], grid.res_bus.iloc[:, :2], atol=1e-4)


@pytest.mark.parametrize("solver", [None, "direct"])
def test_a_reading_beyond_what_any_state_gives(solver):
    """With both ends at 1 p.u., a line takes in no less Q than at no angle."""
    meters = ssopt.Meters(["vm", "vm", "q"], [1, 2, 1], [1e-4, 1e-4, 0.01], to_bus=[None, None, 2])
    model = ssopt.ACModel(line(0.1 + 0j, r=0.0), meters)
    estimate = ssopt.WLS(model, solver=solver, start=[0.1, 1, 1]).step([1, 1, -0.02])
    assert abs(estimate.x[0]) < 1e-3
    assert estimate.objective == pytest.approx(0.5 * 0.02**2 / (0.01**2 + 2e-8 / 0.15**2), 1e-3)


def test_a_flat_start_across_a_stiff_transformer_falls_back_on_the_no_load_state():
    model = metered(*feeder(7, 1e-5), "injections")
    z, x = exact(model)
    estimate = ssopt.WLS(model, start="flat", solver="direct").step(z)
    np.testing.assert_allclose(model.phasors(estimate.x), model.phasors(x), atol=1e-6)


def test_full_steps_get_through_a_curved_valley_where_halving_creeps():
    model = metered(*feeder(38, 1e-3), "injections")
    estimate = ssopt.WLS(model, start="flat", solver="direct").step(exact(model)[0])
    assert estimate.objective < 1e-6
    assert len(estimate.history) <= 12


def test_one_voltmeters_error_hardly_moves_the_starts_angles():
    net = case("ieee14")
    model = ssopt.ACModel(net, ssopt.scada_meters(net))
    data = ssopt.simulate(model, noise="none")
    z, angles = data.z[0].copy(), model.state_types == "va"
    z[np.flatnonzero(model.meters.of_type("vm"))[0]] *= 1.02
    # Taken at its word, it would put the angles of the first bus's branches off by 4%, or 5e-3.
    np.testing.assert_allclose(model.initial_state(z)[angles], data.x[0][angles], atol=1.5e-3)
