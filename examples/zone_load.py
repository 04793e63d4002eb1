"""A zone's total load as a pseudo-measurement, where its buses have only rough forecasts."""

import numpy as np

import ssopt

net, zone = ssopt.load_case("ieee14"), [10, 11, 12, 13, 14]
meters = ssopt.scada_meters(net, flows="none")
inside = meters.of_type("p") & np.isin(meters.bus, zone)
model = ssopt.ACModel(net, meters.with_sigma(np.where(inside, 0.05, meters.sigma)))

loads = ssopt.ACModel(net, meters[inside])
total = ssopt.NonlinearModel(
    lambda x: -loads.measure(x).sum(),
    lambda x: -loads.jacobian(x).sum(axis=0),
    sigma=0.005,
    x0=model.flat_state(),
)
both = ssopt.stack(model, total)

z = ssopt.simulate(both).z[0]
without, estimate = ssopt.WLS(model).step(z[:-1]), ssopt.WLS(both).step(z)
for each in (without, estimate):
    print("The zone draws", -each.injections["p"][zone].sum())
print("The truth is", net.buses["pd"][zone].sum())
