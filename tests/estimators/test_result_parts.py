"""A result's flags, its states' deviations, and some of its frames."""

import numpy as np
import pandas as pd
import pytest

import ssopt

NET = ssopt.load_case("ieee14")
MODEL = ssopt.PMUModel(NET, ssopt.pmu_meters(NET))
DATA = ssopt.simulate(MODEL, 5, gross_errors={"meter": 40, "frames": [1, 3], "sigmas": 30})


@pytest.mark.parametrize(
    ("name", "options"), [("wls", {"bad_data": True}), ("lav", {}), ("hampel", {}), ("rmhe", {})]
)
def test_flags_are_the_suspects(name, options):
    result = ssopt.make_estimator(name, MODEL, **options).run(DATA)
    assert result.flagged[DATA.bad].all()
    pairs = sorted(result.suspects[["frame", "meter"]].to_numpy().tolist())
    assert np.argwhere(result.flagged).tolist() == pairs
    np.testing.assert_array_equal(result.last.flagged, result.flagged[-1])


@pytest.mark.filterwarnings("ignore::ssopt.SsoptWarning")
@pytest.mark.parametrize("name", ["wls", "kalman", "chebyshev"])
def test_an_estimator_that_judges_no_reading_has_no_flags(name):
    result = ssopt.make_estimator(name, MODEL).run(DATA, error_bars="states")
    assert (result.flagged, result.last.flagged) == (None, None)
    A = MODEL.H.toarray() / MODEL.sigma[:, None]
    std = np.sqrt(np.diag(np.linalg.inv(A.T @ A))) * (np.nan if name == "chebyshev" else 1)
    np.testing.assert_allclose(result.std[0], std, rtol=1e-5)


def test_taking_frames_is_the_same_as_running_only_those():
    z = DATA.z.copy()
    z[2] = np.nan
    with pytest.warns(ssopt.SsoptWarning):
        whole, part = (ssopt.LAV(MODEL).run(each, error_bars=True) for each in (z, z[2:4]))
    taken = whole.take(slice(2, 4))
    assert (taken.failures, taken.last) == (part.failures, None)
    pd.testing.assert_frame_equal(taken.to_frame(), part.to_frame())
    pd.testing.assert_frame_equal(taken.suspects, part.suspects)
    assert list(taken.frames["status"]) == ["failed", "optimal"]
    np.testing.assert_array_equal(taken.flagged, part.flagged)


def test_a_loss_can_be_given_by_name_of_estimator():
    loss = ssopt.losses.SquareRoot(2.0)
    assert [ssopt.make_estimator(n, MODEL, loss=loss).loss for n in ("mestimator", "rmhe")] == [
        loss
    ] * 2
    with pytest.raises(ssopt.InputError, match="A loss goes with mestimator, mhe, rmhe"):
        ssopt.make_estimator("huber", MODEL, loss=loss)
    with pytest.raises(ssopt.InputError, match="not both"):
        ssopt.make_estimator("rmhe", MODEL, loss=loss, thresholds=[1, 2, 3])
