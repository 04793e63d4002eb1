"""A group lasso finds the one PMU whose clock is spoofed: all its readings err together."""

import cvxpy as cp
import numpy as np

import ssopt

net = ssopt.load_case("ieee30")
meters = ssopt.pmu_meters(net, net.bus_numbers, sigma_angle=0.005)
model = ssopt.PMUModel(net, meters)
data = ssopt.simulate(model, frames=5, drift=1e-3)
z = data.z + 0.1 * (meters.of_type("va", "ia") & (meters.bus == 12))  # radians
pmus = {bus: np.flatnonzero(meters.bus == bus) for bus in net.bus_numbers}


@ssopt.compiled
def group_lasso(statement):
    attack = statement.variable("attack", len(meters))  # in sigmas
    statement.residuals["measurement"] -= attack
    for bus, rows in pmus.items():  # noise alone seldom reaches this price
        statement.penalise(f"PMU {bus}", (np.sqrt(len(rows)) + 2) * cp.norm(attack[rows]))


result = ssopt.WLS(model, extend=group_lasso).run(z)
attack = result.last.variables["attack"]
spoofed = [int(bus) for bus, rows in pmus.items() if np.linalg.norm(attack[rows]) > 1]
print("Spoofed:", spoofed, "Largest error:", np.abs(result.x - data.x).max())
print("Largest error of WLS:", np.abs(ssopt.WLS(model).run(z).x - data.x).max())
