"""Two PMUs' clock errors, found by RMHE among gross errors."""

import numpy as np

import ssopt

net = ssopt.load_case("ieee14")
meters = ssopt.pmu_meters(net, [2, 4, 6, 7, 9, 13], sigma_angle=0.005)
model = ssopt.PMUModel(net, meters)
data = ssopt.simulate(model, frames=40, outliers=0.03, drift=1e-3)

late = {6: 0.05, 9: -0.02}  # radians: at 50 Hz, 159 and -64 microseconds
z = data.z.copy()
for bus, angle in late.items():
    z[:, meters.of_type("va", "ia") & (meters.bus == bus)] += angle

joint = ssopt.augment(model, clocks=[4, 6, 7, 9, 13])  # bus 2's clock is the reference
result = ssopt.RMHE(joint, solver="direct").run(z)
print(result.last.parameters)
print("Mean error of the state:", np.abs(result.x[:, : model.n_states] - data.x).mean())
