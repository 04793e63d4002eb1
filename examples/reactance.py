"""A line's reactance, estimated with the state over a stream. The case has it 20% too high."""

import numpy as np

import ssopt

net = ssopt.load_case("ieee14")
meters = ssopt.scada_meters(net)
data = ssopt.simulate(ssopt.ACModel(net, meters), frames=30, loads={0: 0.8, 29: 1.2})

branches = net.branches
line = (branches["from_bus"] == 2) & (branches["to_bus"] == 4)
branches.loc[line, "x"] *= 1.2
model = ssopt.ACModel(net.replace(branches=branches), meters)

# With Q = inf, each frame has a state of its own, and only the reactance is carried along.
joint = ssopt.augment(model, branches=[(2, 4, "x")])
result = ssopt.MHE(joint, Q=np.inf, solver="direct").run(data, error_bars=True)
print(result.parameters[::5], "\nThe truth is", net.branches["x"][line].item())
