"""MHE and RMHE: against do-mpc, by grid size, and with the sparse arrival cost."""

import warnings
from collections.abc import Iterator

import numpy as np
from grids import HUGE, LARGE, close, paper_model, pmu_frames, pmu_model
from harness import Row, in_own_process, ms, side_by_side

import ssopt

Q, WINDOW = 1e-6, 3


def _do_mpc(model: ssopt.PMUModel, lower, upper):
    """do-mpc's MHE on IPOPT. Its arrival cost is a fixed matrix about its last estimate."""
    warnings.filterwarnings("ignore", module="casadi|do_mpc")
    import casadi
    import do_mpc

    n = model.n_states
    system = do_mpc.model.Model("discrete")
    x = system.set_variable("_x", "x", (n, 1))
    system.set_rhs("x", x, process_noise=True)
    system.set_meas("z", casadi.sparsify(casadi.DM(model.H.toarray())) @ x, meas_noise=True)
    system.setup()
    mhe = do_mpc.estimator.MHE(system)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = WINDOW, 1, True
    mhe.settings.supress_ipopt_output()
    mhe.set_default_objective(_information(model), np.diag(model.sigma**-2.0), P_w=np.eye(n) / Q)
    mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = lower, upper
    mhe.setup()
    mhe.x0 = ssopt.simulate(model).x[0]
    mhe.set_initial_guess()
    return mhe


def _information(model: ssopt.PMUModel) -> np.ndarray:
    """The inverse of the Kalman filter's settled covariance."""
    A = model.H.toarray() / model.sigma[:, None]
    information = A.T @ A
    for _ in range(500):
        information = np.linalg.inv(np.linalg.inv(information) + Q * np.eye(len(A.T))) + A.T @ A
    return information


def _against_do_mpc() -> Iterator[Row]:
    model = paper_model()
    bounds = np.repeat([0.9, -0.35], 14), np.repeat([1.2, 0.01], 14)
    frames = pmu_frames(model, 120, bounds=bounds).z
    peer = _do_mpc(model, *bounds)
    _same_optimum(model, bounds, frames)
    mhe, rmhe = (kind(model, WINDOW, Q, bounds=bounds) for kind in (ssopt.MHE, ssopt.RMHE))
    # The streams differ by their arrival costs, and RMHE by its loss: they need only be near.
    theirs, *ours = side_by_side(
        lambda z: peer.make_step(z[:, None]).ravel(), lambda z: mhe.step(z).x,
        lambda z: rmhe.step(z).x, inputs=frames, agree=close(0.05), warm=WINDOW + 1,
    )  # fmt: skip
    for name, own, target in zip(("MHE", "RMHE"), ours, (10, 2), strict=True):
        label = f"{name}, default, against do-mpc, the paper's case with bounds"
        yield Row(label, theirs / own, "x faster", (">=", target), ms(own, theirs))


def _same_optimum(model: ssopt.PMUModel, bounds, frames) -> None:
    """Given the same prior, one window is one problem. do-mpc fills it with its first frame."""
    peer = _do_mpc(model, *bounds)
    P0 = np.linalg.inv(_information(model)) + Q * np.eye(model.n_states)
    ours = ssopt.MHE(model, WINDOW, Q, P0, np.array(peer.x0.cat).ravel(), bounds=bounds)
    theirs = peer.make_step(frames[0][:, None]).ravel()
    if not close(1e-6)(theirs, ours.run(frames[[0] * WINDOW]).x[-1]):
        raise AssertionError("do-mpc reaches another optimum.")


def _stream(case: str, name: str, solver: str | None, frames: int, **options) -> float:
    model = pmu_model(case)
    result = ssopt.make_estimator(name, model, solver=solver, **options).run(
        pmu_frames(model, frames)
    )
    if result.failures:
        raise AssertionError(f"{name} failed on {case}.")
    return float(np.median(result.seconds[frames // 2 :]))


def _by_size() -> Iterator[Row]:
    seconds = {}
    for case in ("ieee14", "ieee118", "ieee300", *LARGE):
        frames = 16 if case in LARGE else 80
        seconds[case], peak = in_own_process(_stream, case, "rmhe", "direct", frames)
        default = _stream(case, "rmhe", None, frames)
        rates = f"default solver: {1 / default:.3g}"
        if case == "ieee118":
            sparse = _stream(case, "rmhe", "direct", frames, arrival="sparse")
            rates += f"; sparse arrival cost: {1 / sparse:.3g}"
        yield Row(f"RMHE, window 3, direct, {case}", 1 / seconds[case], "frames/s", None, rates)
    small, large = (seconds[case] for case in LARGE)
    yield Row("RMHE, direct, from 1354 to 9241 buses", large / small, "x the time", ("<=", 15),
              ms(large, small))  # fmt: skip
    yield Row(f"RMHE, direct, {LARGE[1]}: peak memory", peak, "GB", ("<=", 1))


def _arrival() -> Iterator[Row]:
    for case, seeds in (("ieee118", 3), ("ieee300", 2)):
        model = pmu_model(case)
        runs = [pmu_frames(model, 60, seed) for seed in range(seeds)]
        for kind in (ssopt.MHE, ssopt.RMHE):
            amse = {}
            for arrival in ("exact", "sparse"):
                estimator = kind(model, WINDOW, Q, arrival=arrival, solver="direct")
                errors = np.array([estimator.run(data).x - data.x for data in runs])
                amse[arrival] = np.sqrt((errors**2).mean(axis=2)).mean()
            yield Row(
                f"{kind.__name__}, sparse against exact arrival cost, {case}",
                100 * (amse["sparse"] / amse["exact"] - 1), "% more AMSE", ("<=", 5),
                f"{amse['sparse']:.3e} / {amse['exact']:.3e}",
            )  # fmt: skip


def _huge() -> Iterator[Row]:
    for name, solver, frames in (
        ("wls", None, 10), ("huber", None, 1), ("huber", "direct", 4), ("rmhe", None, 6),
    ):  # fmt: skip
        seconds, peak = in_own_process(_stream, HUGE, name, solver, frames)
        label = f"{name}, {solver or 'default'}, {HUGE}: peak memory"
        yield Row(label, peak, "GB", ("<=", 4), f"{ms(seconds)} a frame")


def run() -> Iterator[Row]:
    for part in (_against_do_mpc, _by_size, _arrival, _huge):
        yield from part()
