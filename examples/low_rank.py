"""Over a window, the states have low rank and the gross errors are sparse."""

import cvxpy as cp
import numpy as np

import ssopt

net = ssopt.load_case("ieee14")
model, frames = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 4, 6, 7, 9, 13])), 10
data = ssopt.simulate(model, frames, outliers=0.05, loads={0: 1.0, frames - 1: 1.2})
R = np.linalg.qr(model.H.toarray() / model.sigma[:, None], mode="r")  # from states to sigmas


def low_rank_plus_sparse(statement):
    errors = statement.variable("errors", statement.residuals["measurement"].shape)  # in sigmas
    statement.residuals["measurement"] -= errors
    statement.penalise("sparse", 2 * cp.norm1(errors))
    rows = cp.vstack([R @ state for state in statement.states])
    changes = (np.eye(rows.shape[0]) - 1 / rows.shape[0]) @ rows
    noise = np.sqrt(changes.shape).sum()  # the largest singular value that noise alone gives
    statement.penalise("low rank", noise * cp.normNuc(changes))


# So large a Q ties no state to the last, and leaves that to the nuclear norm.
estimator = ssopt.MHE(model, frames, Q=1.0, extend=low_rank_plus_sparse, follow_rotation=False)
estimate, huber = estimator.run(data).last, ssopt.MEstimator(model).run(data)
singular = np.linalg.svd(estimate.states - estimate.states.mean(axis=0), compute_uv=False)
print("Rank of the changes:", (singular > 1e-5).sum())
print("Mean error:", np.abs(estimate.states - data.x).mean())
print("Of Huber, frame by frame:", np.abs(huber.x - data.x).mean())
