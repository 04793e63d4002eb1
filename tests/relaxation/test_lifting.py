"""The lifted unknowns, against dense products of voltages."""

import itertools

import numpy as np
import pytest

import ssopt
from ssopt.relaxation.cliques import chordal
from ssopt.relaxation.lifting import Lifting


def random_model(rng):
    """With taps, shifts, parallel lines and very stiff ones."""
    n = int(rng.integers(3, 10))
    f = np.r_[np.arange(1, n), rng.integers(0, n, n)]
    t = np.r_[rng.integers(0, np.arange(1, n)), (f[n - 1 :] + rng.integers(1, n, n)) % n]
    x, some = 10 ** rng.uniform(-5.5, 0, len(f)), rng.random((2, len(f))) < 0.3
    branches = {
        "from_bus": f, "to_bus": t, "x": x, "r": x * rng.random(len(f)),
        "b": rng.random(len(f)) / 9,
        "ratio": 1 + some[0] * rng.uniform(-0.1, 0.1, len(f)), "shift": some[1] * 20.0,
    }  # fmt: skip
    net = ssopt.Network({"bus": range(n), "type": ["ref"] + ["pq"] * (n - 1)}, branches)
    meters = ssopt.scada_meters(net, flows="both")
    at = meters[meters.of_type("p")]
    meters += ssopt.Meters("im", at.bus, 0.01, to_bus=at.to_bus, circuit=at.circuit)
    return ssopt.ACModel(net, meters, zero_injection=[1])


@pytest.mark.parametrize("kind", ["socp", "sdp"])
@pytest.mark.parametrize("seed", range(15))
def test_a_rank_one_w_reads_as_its_voltages_do(seed, kind):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    n, m, products = model.net.n_buses, model.n_meters, model.products()
    V = rng.uniform(0.9, 1.1, n) * np.exp(0.2j * np.r_[0, rng.standard_normal(n - 1)])
    lifting = Lifting(model.net, products, kind)
    x, z = lifting.lifted(V), model.measure(model.state(V))
    S = V[1] * (model.net.admittances()[0] @ V)[1].conj()
    expected = np.r_[np.where(products.squared[:m], z**2, z), S.real, S.imag]
    np.testing.assert_allclose(lifting.rows @ x, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(lifting.voltages(x), V, atol=1e-8)
    assert lifting.rank_gaps(x).max() < 1e-12
    for size, rows in lifting.blocks.items():
        eigenvalues = np.linalg.eigvalsh((rows @ x).reshape(-1, size, size))
        assert (np.abs(eigenvalues[:, :-1]) < 1e-8 * eigenvalues[:, -1:]).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_cliques_are_the_maximal_ones_of_a_chordal_graph(seed):
    rng, n = np.random.default_rng(seed), 8
    links = {pair: 1.0 for pair in itertools.combinations(range(n), 2) if rng.random() < 0.35}
    filled, cliques = chordal(n, links)
    subsets = [set(s) for k in range(1, n + 1) for s in itertools.combinations(range(n), k)]

    def degrees(buses):
        return [sum((min(i, j), max(i, j)) in filled for j in buses) for i in buses]

    whole = [s for s in subsets if min(degrees(s)) == len(s) - 1]
    assert sorted(cliques) == sorted(sorted(s) for s in whole if not any(s < t for t in whole))
    assert links.keys() <= filled.keys()
    # A ring without a chord has two links at every bus, and holds no triangle.
    rings = [s for s in subsets if set(degrees(s)) == {2}]
    assert all(any(len(t) == 3 and t <= s for t in whole) for s in rings)
