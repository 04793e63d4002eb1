"""An assignment to a model, a loss or an estimator takes effect, or raises."""

import numpy as np
import pytest
from grids import grid_model, paper_model

import ssopt
from ssopt import InputError, losses

KINDS = ["pmu", "polar", "dc", "ac", "hybrid"]


def assert_same(estimate, expected):
    np.testing.assert_allclose(estimate.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(estimate.std, expected.std, rtol=1e-3)
    assert estimate.objective == pytest.approx(expected.objective, rel=1e-5)


@pytest.mark.parametrize("name", ["wls", "shgm"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_models_sigma_and_zero_injections(kind, name):
    model = grid_model(kind)
    z, estimator = ssopt.simulate(model).z[0], ssopt.make_estimator(name, model, solver="direct")
    estimator.step(z)
    sigma = model.sigma * np.random.default_rng(0).uniform(0.5, 3, model.n_meters)
    for change, value in (("sigma", sigma), ("zero_injection", True)):
        setattr(model, change, value)
        idle = change != "sigma"
        new = type(model)(model.net, model.meters.with_sigma(sigma), zero_injection=idle)
        assert_same(estimator.step(z), ssopt.make_estimator(name, new, solver="direct").step(z))
    np.testing.assert_array_equal(ssopt.simulate(model).z, ssopt.simulate(new).z)


def test_a_linear_model_in_place_and_by_assignment():
    model = ssopt.LinearModel(np.ones((2, 1)))
    estimator = ssopt.WLS(model)
    assert estimator.step([0, 5]).x == pytest.approx(2.5)
    model.sigma[1] = 2
    assert estimator.step([0, 5]).x == pytest.approx(1)
    model.sigma = 3
    assert estimator.step([0, 5]).std == pytest.approx(3 / 2**0.5)
    model.H.data[:] = 5
    assert estimator.step([0, 5]).x == pytest.approx(0.5)
    model.H = [[1], [2]]
    assert estimator.step([0, 5]).x == pytest.approx(2)
    model.sigma[0] = 0
    with pytest.raises(InputError, match=r"sigma\[0\] must be positive"):
        estimator.step([0, 5])
    model.H, model.sigma = np.eye(3), np.ones(3)
    assert ssopt.WLS(model).step([1, 2, 3]).x == pytest.approx([1, 2, 3])
    with pytest.raises(InputError, match="size has changed"):
        estimator.step([1, 2, 3])


@pytest.mark.parametrize("make", [lambda m: ssopt.WLS(m, 2), lambda m: ssopt.MHE(m, 1, Q=1e-12)])
def test_past_frames_keep_the_sigma_that_they_had(make):
    model = ssopt.LinearModel([[1.0]], 0.01)
    estimator = make(model)
    estimator.step([0.0])
    model.sigma = 0.02
    assert estimator.step([0.05]).x == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("kind", [losses.Huber, losses.Hampel])
def test_a_losss_thresholds(kind):
    model = paper_model()
    z, estimator = ssopt.simulate(model).z[0], ssopt.MEstimator(model, kind())
    estimator.step(z)
    estimator.loss.a = [0.7] * 58
    assert_same(estimator.step(z), ssopt.MEstimator(model, kind(0.7)).step(z))
    estimator.loss.a[:] = 1.2
    assert_same(estimator.step(z), ssopt.MEstimator(model, kind(1.2)).step(z))
    estimator.loss.a = -1 if kind is losses.Huber else 4.5
    for _ in range(2):
        with pytest.raises(InputError, match="must be"):
            estimator.step(z)


def test_an_estimators_window_solver_and_arrival():
    estimator = ssopt.WLS(ssopt.LinearModel([[1.0]]))
    estimator.step([1.0])
    estimator.window, estimator.solver = 2, "qr"
    estimate = estimator.step([3.0])
    assert (estimate.x, estimate.solver) == (pytest.approx(2), "qr")
    with pytest.raises(InputError, match="window must be"):
        estimator.window = 0
    horizon = ssopt.MHE(estimator.model)
    horizon.step([1.0])
    horizon.arrival = "sparse"
    with pytest.raises(InputError, match="reset"):
        horizon.step([1.0])
    assert horizon.run([[1.0]] * 5).last._fit.window.lead == 1


@pytest.mark.parametrize("name", ["Q", "x0", "bounds", "tolerance", "bad_data", "loss", "model"])
def test_the_other_options_are_fixed(name):
    estimator = ssopt.MHE(paper_model())
    with pytest.raises(InputError, match=f"MHE's {name} is fixed"):
        setattr(estimator, name, 1.0)


def test_so_are_a_models_network_and_meters():
    model = grid_model("polar")
    with pytest.raises(InputError, match="meters cannot be changed"):
        model.meters = model.meters.with_sigma(1.0)
    model.H = 2 * model.H
    with pytest.raises(InputError, match="H cannot be changed"):
        ssopt.WLS(model)


def test_a_subclass_and_a_user_may_keep_attributes_of_their_own():
    class Tuned(ssopt.MHE):
        def __init__(self, model, Q):
            super().__init__(model, Q=Q)
            self.Q = Q

    estimator = Tuned(paper_model(), 1e-5)
    estimator.label = "mine"
    assert (estimator.Q, estimator.label) == (1e-5, "mine")


def test_a_grid_models_matrix_in_place_and_its_meters_sigma():
    model = grid_model("pmu")
    z, estimator = ssopt.simulate(model).z[0], ssopt.WLS(model)
    before = estimator.step(z)
    std = before.std
    model.H.data *= 1.25
    np.testing.assert_allclose(estimator.step(z).x, before.x / 1.25, atol=1e-9)
    model.meters.sigma = 5 * model.sigma
    np.testing.assert_allclose(estimator.step(z).std, 4 * std)


def test_a_window_that_is_widened_follows_the_rotation():
    model = paper_model()
    x = ssopt.simulate(model).x[0]
    z = [model.measure(model.state(model.phasors(x) * np.exp(0.01j * k))) for k in range(12)]
    widened = ssopt.WLS(model)
    widened.window = 4
    np.testing.assert_allclose([widened.step(f).x for f in z], ssopt.WLS(model, 4).run(z).x)
