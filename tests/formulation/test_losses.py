import cvxpy as cp
import numpy as np
import pytest
from grids import paper_model

import ssopt
from ssopt import losses

THRESHOLDED = [losses.Huber, losses.QuadraticConstant, losses.SquareRoot]
ALL = [
    losses.Quadratic(),
    losses.Absolute(),
    losses.Hampel(2, 3.5, 6),
    *(k(2) for k in THRESHOLDED),
]
U = np.random.default_rng(0).uniform(0.01, 9, 400)


@pytest.mark.parametrize("loss", ALL, ids=repr)
def test_weight_is_the_derivative_over_u(loss):
    slope = (loss.value(U + 1e-7) - loss.value(U - 1e-7)) / 2e-7
    np.testing.assert_allclose(loss.weight(U), slope / U, atol=1e-6)
    assert np.abs(np.diff(loss.value(np.linspace(0, 9, 9001)))).max() < 0.01  # no jumps
    assert loss.value(0.0) == 0


def test_values_by_hand():
    assert losses.Huber(2).value(5) == 8
    assert losses.QuadraticConstant(2).value(5) == 2
    assert losses.SquareRoot(1).value(9) == 4.5
    np.testing.assert_allclose(losses.Hampel(3, 4, 5).value([4, 4.5, 7]), [7.5, 8.625, 9])


@pytest.mark.parametrize("a", [2.0, np.inf, np.resize([1.0, 2.5, np.inf], len(U))])
def test_hubers_expression_is_its_value(a):
    loss = losses.Huber(a)
    np.testing.assert_allclose(loss.expression(cp.Constant(-U)).value, loss.value(U))


@pytest.mark.parametrize(
    "loss", [losses.Hampel(*[np.inf] * 3), *(k(np.inf) for k in THRESHOLDED)], ids=repr
)
def test_infinite_thresholds_are_least_squares(loss):
    np.testing.assert_allclose(loss.value(U), U**2 / 2)
    assert (loss.weight(U) == 1).all()


def test_bad_thresholds():
    with pytest.raises(ssopt.InputError, match="order"):
        losses.Hampel(4, 3, 5)
    with pytest.raises(ssopt.InputError, match="at meter 1"):
        losses.Hampel([1, 6], 4, 5)
    for bad in (0, -1, np.nan, "three"):
        with pytest.raises(ssopt.InputError, match="threshold a"):
            losses.Huber(bad)
    with pytest.raises(ssopt.InputError, match="58 meters"):
        ssopt.MEstimator(paper_model(), losses.Huber([1, 2]))
    with pytest.raises(ssopt.InputError, match="instance"):
        ssopt.MEstimator(paper_model(), losses.Huber)
