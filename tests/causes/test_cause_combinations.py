"""Any model, with any of its options, and any error: the finding and its figures are right."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from grids import awkward, case, grid_model

import ssopt


class Lossy(ssopt.ACModel):
    """A user's own equations, which only differences can follow."""

    def measure(self, x):
        return 0.99 * super().measure(x)


def drawn_model(rng):
    """What makes the same meters, with the same options, on a network; and the true network."""
    net = case("ieee14") if rng.random() < 0.7 else awkward()
    kind = rng.choice(["ac", "pmu", "polar", "dc", "hybrid", "ammeters", "own"])
    options = {"zero_injection": bool(rng.random() < 0.4)}
    if kind == "own":
        model = Lossy(net, ssopt.scada_meters(net), **options)
    elif kind == "ammeters":
        polar = ssopt.pmu_meters(net, sigma_angle=0.003)
        model = ssopt.ACModel(net, ssopt.scada_meters(net) + polar[polar.of_type("im")], **options)
    else:
        model = grid_model(kind, net, **options)
    m, form = (
        model.n_meters,
        rng.choice(["plain", "plain", "subset", "stack", "gain", "correlated"]),
    )
    if form == "subset":
        model = model.subset(rng.permutation(m))
    elif form == "stack":
        more = ssopt.LinearModel(sp.eye_array(model.n_states, format="csr")[[1]], 0.01)
        model = ssopt.stack(model, more)
    elif form == "gain":
        model = ssopt.augment(model, gains=[0], prior={"gain": 0.01})
    elif form == "correlated":
        beside = sp.diags_array([0.4 * (np.arange(m - 1) % 2)], offsets=[1])
        scale = sp.diags_array(model.sigma)
        model = model.with_covariance(scale @ (sp.eye_array(m) + beside + beside.T) @ scale)
    return model, f"{net.name} {kind} {form} {options}"


def drawn_error(rng, model, frames):
    """An error's name, the model that has it, the frames it holds in, and how to simulate it."""
    net, kind = model.net, rng.choice(["meter", "x", "shunt", "open", "closed"])
    start = int(rng.integers(frames))
    if kind == "meter":
        meter, span = (
            int(rng.integers(model.n_meters)),
            range(start, rng.integers(start, frames) + 1),
        )
        error = {"meter": meter, "frames": list(span), "sigmas": float(rng.choice([-40, 25, 150]))}
        return model.meter_label(meter), model, span, {"gross_errors": [error]}
    buses, branches = net.buses, net.branches
    if kind == "shunt":
        field, bus = (
            "gs" if "DC" in repr(model.with_network(net)) else "bs",
            rng.choice(net.bus_numbers),
        )
        buses.loc[bus, field] += 0.4
        return f"{field} {bus}", model.with_network(net.replace(buses=buses)), range(frames), {}
    in_loops = [
        k
        for k in np.flatnonzero(net.closed)
        if len(net.switched([k]).references) == len(net.references)
    ]
    row = int(rng.choice(in_loops))
    bus, to_bus = (int(end) for end in branches.loc[row, ["from_bus", "to_bus"]])
    twins = np.flatnonzero(
        branches[["from_bus", "to_bus"]].isin([bus, to_bus]).all(axis=1)
    ).tolist()
    place = f"{bus}-{to_bus}" + f"/{twins.index(row) + 1}" * (len(twins) > 1)
    if kind == "x":
        branches.loc[row, "x"] *= rng.choice([0.3, 3])
        return f"x {place}", model.with_network(net.replace(branches=branches)), range(frames), {}
    if kind == "closed":
        return f"status {place}", model.with_network(net.switched([row])), range(frames), {}
    outage = {"bus": bus, "to_bus": to_bus, "circuit": twins.index(row) + 1, "start": start}
    return f"status {place}", model, range(start, frames), {"outages": [outage]}


def squares(model, z):
    return 2 * ssopt.WLS(model, solver="direct").step(z).objective


@pytest.mark.parametrize("seed", range(40))
def test_a_random_combination(seed):
    rng = np.random.default_rng(seed)
    true, words = drawn_model(rng)
    frames = int(rng.choice([1, 1, 4]))
    name, wrong, span, effects = drawn_error(rng, true, frames)
    dropouts = rng.choice([0, 0.03])
    with warnings.catch_warnings(action="ignore", category=ssopt.SsoptWarning):
        z = ssopt.simulate(true, frames, seed, dropouts=dropouts, **effects).z
        quiet = ssopt.simulate(true, frames, seed, dropouts=dropouts).z
        found = ssopt.diagnose(wrong, z, confidence=0.9999)
        noise = ssopt.diagnose(true, quiet, confidence=0.9999)
        if found.before.statistic < noise.before.statistic + 80:
            return  # the meters hardly see this error
        words = f"{words}: {name} in {span} of {frames}\n{found}"
        assert noise.empty and len(found) == 1 and found.after.passed, words
        top = found.iloc[0]
        assert name in [top["name"], *top["indistinguishable_from"].split("; ")], words
        if top["name"] == name and top["kind"] == "status":
            assert top["start"] == span.start, words
        # The corrected model and readings give any estimator the same fit.
        if not wrong.extra_unknowns and not wrong.polar_pairs.size:
            again = sum(squares(found.model(k), found.readings.z[k]) for k in range(frames))
            assert again == pytest.approx(found.after.statistic, rel=1e-3), words
