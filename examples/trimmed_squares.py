"""Least trimmed squares as an integer program: fit all but the two worst readings."""

import cvxpy as cp
import numpy as np

import ssopt

net = ssopt.load_case("ieee14")
scada = ssopt.scada_meters(net)
model = ssopt.DCModel(net, scada[scada.of_type("p")])
# An injection and a flow that err alike, so that each seems to bear out the other.
wrong = [{"meter": name, "frames": [0], "sigmas": 30} for name in ("p 1", "p 1-2")]
data = ssopt.simulate(model, gross_errors=wrong)


def trimmed(statement):
    r = statement.residuals["measurement"]
    out = statement.variable("out", r.shape, boolean=True)
    kept = statement.variable("kept", r.shape)
    statement.constrain("kept", cp.abs(r - kept) <= 100 * out, cp.sum(out) <= 2)
    # HiGHS takes integers only with a linear cost, so tangents stand in for each u^2 / 2.
    tangents = [u * cp.abs(kept) - u**2 / 2 for u in np.arange(0, 5, 0.25)]
    statement.penalise("squares", cp.sum(cp.maximum(*tangents)))
    statement.residuals["measurement"] = 0 * r


estimate = ssopt.LAV(model, extend=trimmed).step(data.z[0])
left_out = [model.meters.labels[i] for i in np.flatnonzero(estimate.variables["out"])]
print(estimate.status, "on", estimate.solver, "without", left_out)
