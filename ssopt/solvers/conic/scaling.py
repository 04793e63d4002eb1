"""A conic form with every unknown and row in sigmas, so that tolerances mean the same for all."""

from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats, Sparse, entry_rows, transposed, with_values
from ssopt.formulation.conic import Conic
from ssopt.linalg.patterns import Pattern
from ssopt.solvers.check import DISTANCE, OPTIMALITY

_ROUNDS, _NEAR = 10, 3.0
_DEVIATION = OPTIMALITY / DISTANCE  # which makes one limit serve for both


class Scaling:
    """y is `columns` times the scaled unknowns, and z is `rows` times the scaled duals.

    A row's breach is judged at `strictness` times its size, and a derivative at `weakness` times.
    An unknown's unit moves the residuals by a sigma. A row takes its unit from the unknowns in it
    that have one, and hands it on to the others. The matrices keep the patterns of those `before`.
    """

    def __init__(
        self, conic: Conic, reach: Floats, spread: Floats, wide: bool, before: "Scaling | None"
    ) -> None:
        """`spread` has the standard deviation of the first unknowns, where that is known.

        On a stiff grid that is far more than such a unit. If `wide`, it is the unit instead, lest
        a solver's regularisation hold the weak directions back.
        """
        squares, owner = with_values(conic.A, conic.A.data**2), conic.cones.owner
        free = ~np.isin(np.arange(len(reach)), conic.integers)
        columns, rows = _inverse(reach) * free, np.zeros(len(owner))
        heads = np.flatnonzero(np.diff(owner, prepend=-1))
        for _ in range(_ROUNDS if len(owner) else 0):
            sizes = np.maximum.reduceat(squares @ columns**2, heads)[owner]
            rows = np.where(rows > 0, rows, _inverse(np.sqrt(sizes)))
            found = _inverse(np.sqrt(transposed(squares) @ rows**2))
            if not (new := (columns == 0) & (found > 0) & free).any():
                break
            columns[new] = found[new]
        # An unknown that is tied to no residual takes its unit from its cost.
        costs = np.maximum(np.abs(conic.q), np.sqrt(np.abs(conic.P.diagonal())))
        lone = (columns == 0) & free & (transposed(squares) @ np.ones(len(owner)) == 0)
        columns[lone] = _inverse(costs[lone])
        columns[columns == 0], rows[rows == 0] = 1, 1
        stiffness = np.maximum(conic.P.diagonal() * columns**2 * free, 1)
        # A unit that was handed on can be coarse, so a row must hold in its own as well.
        self.columns, self.strictness = columns / np.sqrt(stiffness), np.maximum(rows, 1)
        if len(owner) > (linear := conic.cones.linear):
            # An interior point starts near the apex, and loses digits on a cone far from that.
            far = np.maximum.reduceat(np.abs(conic.b) * rows, heads)[owner]
            rows[linear:] /= np.maximum(far[linear:] / _NEAR, 1)
        known, self.rows, self.weakness = slice(len(spread)), rows, np.ones(len(columns))
        unit = self.columns[known].copy()
        if wide:
            self.columns[known] = np.maximum(self.columns[known], spread)
        self.weakness[known] = _DEVIATION * spread / self.columns[known]
        self.weakness[known] = np.maximum(self.weakness[known], unit / self.columns[known])

        if before is not None and before._A.shape == conic.A.shape:
            self._patterns: list[Pattern] = before._patterns
        else:
            self._patterns = [Pattern(M.shape, "A conic form") for M in (conic.P, conic.A)]
        self._P: Sparse = self._patterns[0].conform(self._scaled(conic.P, self.columns))
        self._A: Sparse = self._patterns[1].conform(self._scaled(conic.A, rows))

    def _scaled(self, M: Sparse, rows: Floats) -> Sparse:
        return with_values(M, M.data * rows[entry_rows(M)] * self.columns[M.indices])

    def __call__(self, conic: Conic, unit: float) -> Conic:
        """Where the noise is only this share of a sigma, all values are in that `unit`."""
        q, b = conic.q * self.columns / unit, conic.b * self.rows / unit
        return replace(conic, P=self._P, q=q, offset=conic.offset / unit**2, A=self._A, b=b)


def _inverse(sizes: Floats) -> Floats:
    """Zero stands for a unit that is not known yet."""
    return 1 / np.where(sizes > 0, sizes, np.inf)
