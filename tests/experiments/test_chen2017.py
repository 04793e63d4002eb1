"""One seed of the bundled reproduction, against dense computations. Benchmarks run twenty."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, lsq_linear

import ssopt
from ssopt.experiments.metrics.scoring import score
from ssopt.experiments.running.plan import make_plan

STATIC = ["QC", "QL", "MS", "SR", "LAV"]
LABELS = [
    *("WLS(1)", *(f"{name}(1)" for name in STATIC)),
    *("MHE(inf,1)", "RMHE(inf,1)", "MHE(1e-5,1)", "RMHE(1e-5,1)"),
    *("WLS-LNR(3)", *(f"{name}(3)" for name in STATIC)),
    *("MHE(inf,3)", "RMHE(inf,3)", "MHE(1e-6,3)", "RMHE(1e-6,3)"),
]
BOUNDS = np.repeat([0.9, -0.35], 14), np.repeat([1.2, 0.01], 14)
SIGMA = np.repeat([0.005, 0.01], [12, 46])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return ssopt.run_experiment("chen2017", seeds=1, jobs=1, out=tmp_path_factory.mktemp("paper"))


@pytest.fixture(scope="module")
def table(results):
    return pd.read_csv(results.folder / "summary.csv", index_col=["scenario", "estimator"])


def example(outliers=0.0, seed=0):
    """H and the readings over sigma, and the AMSE of a series of estimates."""
    net = ssopt.load_case("ieee14")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 4, 6, 7, 9, 13]))
    data = ssopt.simulate(model, 60, seed, outliers, drift=1e-3, bounds=BOUNDS)

    def amse(x):
        return pytest.approx(np.sqrt(((x - data.x) ** 2).mean(axis=1)).mean(), rel=1e-4)

    return model.H.toarray() / SIGMA[:, None], data.z / SIGMA, amse


def test_the_table_has_the_papers_rows_and_is_near_them(results, table):
    assert list(table.index) == [(f"example{k}", label) for k in (1, 2, 3) for label in LABELS]
    assert not results.runs["failed_frames"].any()
    assert table["published_ms"].count() == 8
    assert (table["ms_per_frame"] > 0).all()
    # One seed scatters by about 5% around the mean of many.
    cells = table.drop(["LAV(1)", "LAV(3)"], level="estimator")
    np.testing.assert_allclose(cells["amse"], cells["published"], rtol=0.25)
    assert table["amse"]["example3"].idxmin() == "RMHE(1e-6,3)"
    assert "random walk" in " ".join(str(results).split())


def test_the_terminal_gets_table_1_once_and_the_cause_of_the_warnings(results):
    lines = str(results).splitlines()
    assert sum(line.startswith("LAV(3)") for line in lines) == 1 and len(lines) < 45
    assert " ".join(lines).endswith("they come from the errors planted for Figure 9.")
    assert set(results.runs.query("warning != ''")["scenario"]) == {"bad_data"}
    assert results.to_text(details=True).count("\nLAV(3)") == 4


def test_with_infinite_thresholds_every_static_row_is_least_squares(table):
    (A, b, amse), ours = example(), table["amse"]["example1"]
    x = np.linalg.lstsq(A, b.T)[0].T
    for label in LABELS[:5] + [label for label in LABELS if "inf" in label]:
        assert ours[label] == amse(x), label
    for label in ("QC(3)", "QL(3)", "MS(3)", "SR(3)"):
        assert ours[label] == amse(pd.DataFrame(x).rolling(3, 1).mean().to_numpy()), label


@pytest.mark.parametrize(("label", "Q"), [("MHE(1e-5,1)", 1e-5), ("MHE(1e-6,3)", 1e-6)])
def test_the_unbounded_mhe_rows_are_a_kalman_filter(table, label, Q):
    A, b, amse = example()
    x, P, states = np.repeat([1.0, 0.0], 14), 100 * np.eye(28), []
    for frame in b:
        P = np.linalg.inv(np.linalg.inv(P) + A.T @ A)
        x = x + P @ A.T @ (frame - A @ x)
        P += Q * np.eye(28)
        states.append(x)
    assert table["amse"]["example1", "R" + label] == amse(states)
    assert table["amse"]["example2", label] == amse(states)


def test_only_example3_has_outliers_and_only_its_mhe_has_bounds(tmp_path):
    plan = make_plan(ssopt.Experiment.load("chen2017"), tmp_path)
    A, b, amse = example(0.03, seed=1)  # seed 0 never meets a bound
    free, bounded = np.linalg.lstsq(A, b.T)[0].T, [lsq_linear(A, z, BOUNDS, "bvls").x for z in b]
    wls, mhe = (score(plan.packed["example3"], 1, e)["amse"] for e in ("WLS(1)", "MHE(inf,1)"))
    assert (wls, mhe) == (amse(free), amse(bounded))
    assert mhe < 0.99 * wls
    for name in ("example1", "example2"):
        assert not any("bounds" in r.options for r in plan.trials[name].recipes.values())


def test_the_lav_row_that_differs_from_the_paper_is_the_linear_programs_answer(table):
    A, b, amse = example()
    rows, cost = np.hstack([A, np.eye(58), -np.eye(58)]), np.repeat([0, 1], [28, 116])
    limits = [(None, None)] * 28 + [(0, None)] * 116
    x = [linprog(cost, A_eq=rows, b_eq=frame, bounds=limits).x[:28] for frame in b]
    assert table["amse"]["example1", "LAV(1)"] == amse(x)


def test_only_plain_wls_follows_the_bad_data_of_figure_9(results):
    runs = pd.read_parquet(results.folder / "runs.parquet").set_index(["scenario", "estimator"])
    misses = {
        label: abs(run["traced"][0] - run["truth"][0])
        for label, run in runs.loc["bad_data"].iterrows()
    }
    wls = misses.pop("WLS(1)")
    assert (wls.argmax(), wls.max() > 0.1) == (22, True)
    assert len(misses) == 3
    assert np.max(list(misses.values())) < 0.01


def test_the_papers_figures_are_drawn(results):
    names = ["overview", *(f"figure{k}" for k in (1, 2, 4, 5, 6, 7, 8, 9))]
    assert list(results.figures) == names
    for path in results.figures.values():
        assert path.read_bytes().startswith(b"\x89PNG")
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
