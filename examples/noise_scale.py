"""A noise scale learnt by the median absolute deviation: the meters are three times as noisy."""

import numpy as np

import ssopt

net = ssopt.load_case("ieee57")
model = ssopt.PMUModel(net, ssopt.pmu_meters(net))
data = ssopt.simulate(model.with_sigma(3 * model.sigma), frames=30, outliers=0.02)

robust, scale, seen = ssopt.MEstimator(model, ssopt.losses.Huber(2), solver="direct"), 1.0, []
# A fit takes up a share of each reading's noise, so each residual has a spread of its own.
plain = ssopt.WLS(model).step(data.z[0])
spread = np.abs(plain.residual) / plain.normalised_residual
for z in data.z:
    estimate = robust.step(z, sigma=scale * model.sigma)
    seen.append(estimate.residual / spread)
    scale = 1.4826 * np.median(np.abs(seen[-10:]))
print("The noise is", scale, "times the meters' sigma")
