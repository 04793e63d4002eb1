"""With no meter of active power, a flat start ends in a wrong minimum. A relaxation does not."""

import numpy as np

import ssopt

net = ssopt.load_case("ieee118")
scada = ssopt.scada_meters(net)
model = ssopt.ACModel(net, scada[scada.of_type("vm", "q")])
data = ssopt.simulate(model, seed=1)

estimators = {
    "Gauss-Newton from flat": ssopt.WLS(model, start="flat", solver="direct"),
    "SOCP": ssopt.Relaxation(model, "socp"),
    "SDP": ssopt.Relaxation(model, "sdp"),
    "Gauss-Newton from a relaxation": ssopt.WLS(model, start="relaxation", solver="direct"),
}
estimates = {name: estimator.step(data.z[0]) for name, estimator in estimators.items()}
for name, estimate in estimates.items():
    error = np.abs(estimate.x - data.x[0]).max()
    print(f"{name}: {estimate.status}, cost {estimate.objective:.1f}, largest error {error:.3f}")

sdp = estimates["SDP"]
print(f"No voltages cost less than {sdp.lower_bound:.1f}. The blocks furthest from rank one:")
print(sdp.blocks.nlargest(3, "rank_gap"))
