"""Three areas of IEEE 118, each with its own meters, agree on their borders by consensus ADMM."""

import numpy as np

import ssopt

net = ssopt.load_case("ieee118")
model = ssopt.PMUModel(net, ssopt.pmu_meters(net))
z, rho = ssopt.simulate(model).z[0], 3e5
owners = [np.digitize(model.meters.bus, [40, 80]) == k for k in range(3)]
areas = [model.subset(own) for own in owners]
copies = np.bincount(np.concatenate([area.states for area in areas]))

answers, duals, estimators = np.zeros((3, len(copies))), np.zeros((3, len(copies))), []
for area, own, answer in zip(areas, owners, answers, strict=True):
    answer[area.states] = ssopt.WLS(area).step(z[own]).x
    pull = ssopt.LinearModel(np.eye(area.n_states)[copies[area.states] > 1], rho**-0.5)
    estimators.append(ssopt.WLS(ssopt.stack(area, pull), solver="direct"))

for _ in range(200):
    x = (answers + duals).sum(axis=0) / copies
    for k, (area, own) in enumerate(zip(areas, owners, strict=True)):
        border = area.states[copies[area.states] > 1]
        duals[k, border] += answers[k, border] - x[border]
        target = x[border] - duals[k, border]
        answers[k, area.states] = estimators[k].step(np.r_[z[own], target]).x
print(model.voltages(x).head())
