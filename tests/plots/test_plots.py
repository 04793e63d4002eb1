import numpy as np
import pytest
from grids import awkward, paper_model

import ssopt
from ssopt import plots


def test_the_profile_draws_the_estimate_and_its_interval():
    model = paper_model()
    estimate = ssopt.WLS(model).step(ssopt.simulate(model).z[0])
    points, _, (bars,) = (
        plots.voltage_profile(estimate, ssopt.power_flow(model.net)).axes[0].containers[0]
    )
    np.testing.assert_allclose(points.get_ydata().astype(float), estimate.voltages["vm"])
    lengths = [top[1] - bottom[1] for bottom, top in bars.get_segments()]
    np.testing.assert_allclose(lengths, 2 * 1.96 * estimate.error_bars["vm_std"])


def test_a_label_stays_text(tmp_path):
    meters = paper_model().meters.to_frame().assign(name=[f"$\\bad{{{k}$" for k in range(58)])
    model = ssopt.PMUModel(paper_model().net, ssopt.Meters(**meters))
    z = ssopt.simulate(model, 4).z
    z[:, 0] += 0.1
    residuals = plots.normalised_residuals(ssopt.WLS(model).step(z[0]))
    weights = plots.weights(result := ssopt.RMHE(model).run(z))
    for figure in (residuals, weights):
        figure.savefig(tmp_path / "figure.png")
    assert "bad{0" in residuals.axes[0].texts[0].get_text()
    np.testing.assert_array_equal(weights.axes[0].images[0].get_array(), result.weights.T)


def test_the_network_keeps_its_buses_apart():
    marks = plots.network(awkward(), pmus=[7, 60], unobservable=[99]).axes[0].lines
    assert {line.get_label(): len(line.get_xydata()) for line in marks} == {
        "Bus": 5,
        "PMU": 2,
        "Unobservable": 1,
    }
    xy = np.concatenate([line.get_xydata() for line in marks]) @ [1, 1j]
    assert np.sort(np.abs(xy - xy[:, None]))[:, 1].min() > 0.3


def test_the_wrong_argument_is_explained():
    with pytest.raises(ssopt.InputError, match="what run returns"):
        plots.weights(np.ones(3))


def test_a_few_huge_error_bars_do_not_flatten_the_profile():
    net = ssopt.load_case("ieee14")
    meters = ssopt.Meters("vm", net.bus_numbers, 1) + ssopt.Meters("va", net.bus_numbers, 1)
    model = ssopt.ACModel(net, meters.with_sigma(np.where(meters.bus == 8, 5, 0.004)))
    estimate = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model, noise="none").z[0])
    for ax, name in zip(plots.voltage_profile(estimate).axes, ("vm", "va"), strict=True):
        (low, high), values = ax.get_ylim(), estimate.voltages[name]
        assert low < values.min() < values.max() < high < low + 1.5 * np.ptp(values)
        marks = [line for line in ax.lines if line.get_marker() in ("^", "v")]
        assert [line.get_xdata().tolist() for line in marks] == [[7], [7]]


def test_a_feeder_is_drawn_by_phase_against_the_distance():
    net = ssopt.load_case("ieee13")
    model = ssopt.FeederModel(net, ssopt.scada_meters(net))
    estimate = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model).z[0])
    top, bottom = plots.voltage_profile(estimate, ssopt.power_flow(net)).axes[:2]
    for phase, (points, *_) in zip("abc", top.containers, strict=True):
        own = estimate.voltages.xs(phase, level="phase")["vm"]
        np.testing.assert_allclose(points.get_ydata().astype(float), own)
        far = dict(zip(own.index, points.get_xdata(), strict=True))
        assert [far[bus] for bus in ("650", "632", "671", "680")] == pytest.approx(
            [0, 2e3, 4e3, 5e3]
        )
    shown = bottom.containers[0][0].get_ydata().astype(float)
    assert shown.max() == pytest.approx(100 * estimate.voltages["unbalance"].max())
