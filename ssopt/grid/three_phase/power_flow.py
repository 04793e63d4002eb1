"""A feeder's power flow, by current injection on one factorisation."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Complexes, Floats, Ints, Sparse
from ssopt.errors import SolverError
from ssopt.grid.three_phase.loads import Loads
from ssopt.grid.three_phase.zones import Zones
from ssopt.linalg.patterns import unit_rows

_MAX_ITERATIONS = 1000
# Changes of voltage in per unit: one that ends the iteration, and one that does if it has stopped
# falling, as the rounding in a stiff switch makes it.
_DONE, _NOISE = 1e-13, 1e-8


class Sources(NamedTuple):
    """The voltage behind `nodes` is `emf`, which is V + impedance @ I. `row` is the table's."""

    row: Ints
    nodes: Ints
    emf: Complexes
    impedance: Sparse


class PowerFlow:
    """The matrix holds the loads' rated admittances. What they draw beyond those is iterated."""

    def __init__(self, Y: Sparse, sources: Sources, loads: Loads, zones: Zones, name: str) -> None:
        n, self._loads, self._name = Y.shape[0], loads, name
        fed, earthed = unit_rows(sources.nodes, n), unit_rows(zones.replaced, n)
        plain = np.ones(n)
        plain[np.r_[sources.nodes, zones.replaced]] = 0
        # Each node's equation is its balance of currents, or its source's or its zone's.
        weigh = sp.diags_array(plain) + fed.T @ sources.impedance @ fed
        self._held = loads.power.conj() / loads.rated() ** 2
        whole = Y + loads.across.T @ sp.diags_array(self._held) @ loads.across
        matrix = weigh @ whole + fed.T @ fed + earthed.T @ zones.earth
        self._scale = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
        self._matrix = (sp.diags_array(self._scale) @ matrix).tocsc()
        self._weigh, self._emf = weigh, fed.T @ sources.emf
        self.start = self._solved(self._emf)
        self.rated = loads.rated(
            np.where(np.abs(loads.across @ _unit(self.start)) > 1.93, 2, 3**0.5)
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}

    def _solved(self, right: Complexes) -> Complexes:
        if "_lu" not in vars(self):
            try:
                self._lu = splu(self._matrix, "MMD_AT_PLUS_A", 0.1)
            except RuntimeError:
                raise SolverError(
                    f"The voltages of {self._name} are not determined: some conductor floats. Look "
                    "for a winding or a neutral that nothing ties to the rest."
                ) from None
        return np.asarray(self._lu.solve(self._scale * right))

    def response(self, injected: Complexes) -> Complexes:
        """How the voltages move for these currents into the nodes."""
        return self._solved(self._weigh @ injected)

    def currents(self, V: Complexes, scale: Floats | float = 1.0) -> Complexes:
        """Through each leg of the loads, which are multiplied by `scale`."""
        return scale * self._loads.admittances(V, self.rated) * (self._loads.across @ V)

    def solve(self, scale: Floats | float = 1.0, near: Complexes | None = None) -> Complexes:
        across, last = self._loads.across, np.inf
        V = self.start if near is None else near
        for _ in range(_MAX_ITERATIONS):
            beyond = self.currents(V, scale) - self._held * (across @ V)
            V, before = self._solved(self._emf - self._weigh @ (across.T @ beyond)), V
            change = np.abs(V - before).max()
            if change < _DONE or last <= change < _NOISE:
                return V
            last = change
        raise SolverError(
            f"The power flow of {self._name} did not converge: a voltage still moves by "
            f"{last:.3g} p.u. The load may be more than the feeder can carry, or be connected "
            "to the ground where no winding is."
        )


def _unit(V: Complexes) -> Complexes:
    return np.exp(1j * np.angle(V))
