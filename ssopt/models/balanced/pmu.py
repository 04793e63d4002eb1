"""The linear model of phasor readings."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ssopt.arrays import Complexes, Floats, Sparse
from ssopt.changes import snapshot, unchanged
from ssopt.errors import InputError, either
from ssopt.grid.network import Network
from ssopt.models.balanced.equations import Equations, RealLayout
from ssopt.models.balanced.phasors import RECTANGULAR_TYPES, pairs
from ssopt.models.balanced.placing import place
from ssopt.models.base import GridModel, Rows, plausible
from ssopt.models.meters import POWER_TYPES, Meters

_POLAR = (("vm", "va"), ("im", "ia"))


def all_phasors(net: Network, meters: Meters) -> bool:
    """Whether every reading is part of a phasor, so that the PMU model applies."""
    rectangular = np.count_nonzero(meters.of_type(*RECTANGULAR_TYPES))
    return rectangular + 2 * len(pairs(meters, place(net, meters), *_POLAR)[0]) == len(meters)


class PMUModel(GridModel):
    """z = H x + e. The state is every bus voltage's real part, then every imaginary part.

    A magnitude and an angle at one place are read as a rectangular pair with its 2x2 error
    covariance; their rows of `H` are the real and the imaginary part. `zero_injection` is
    True or a list of buses where the injected current is exactly zero.
    """

    _watched = (*GridModel._watched, "H")

    def __init__(
        self, net: Network, meters: Meters, *, zero_injection: bool | Iterable[int] = False
    ) -> None:
        super().__init__(net, meters, zero_injection)
        self._equations = equations = Equations(net, meters, self._places, _POLAR)
        lone = ~meters.of_type(*RECTANGULAR_TYPES, *POWER_TYPES)
        lone[equations.radial] = lone[equations.tangential] = False
        other = either("ACModel", "--model ac")
        meters.forbid(meters.of_type(*POWER_TYPES), f"power is not a phasor, so use {other}")
        meters.forbid(lone, f"a phasor needs both magnitude and angle; add one, or use {other}")
        own = np.arange(net.n_buses)
        self._name_states(v_re=own, v_im=own)
        self._layout = RealLayout(equations.L, own, own + net.n_buses)
        self._polar = bool(len(equations.radial))
        part = equations.part.copy()
        part[equations.tangential] = -1j
        self.H = self._layout.matrix((part[equations.rows] * equations.L.data).conj()).copy()
        self.H.eliminate_zeros()
        self._own_H = snapshot(self.H if self._polar else None)

    def _renew(self) -> None:
        if self._polar and not unchanged(self.H, self._own_H, True):
            raise InputError("H cannot be changed on a model with polar readings.")
        super()._renew()
        self._equations.sigma = self.meters.sigma

    def _implausible(self, x: Floats) -> Floats | None:
        both, n = x * x, len(x) // 2
        squares = both[:n] + both[n:]
        return None if plausible(squares, 2) else np.sqrt(squares)

    def phasors(self, x: Floats) -> Complexes:
        return x[: self.net.n_buses] + 1j * x[self.net.n_buses :]

    def state(self, V: Complexes) -> Floats:
        V = self._as_phasors(V)
        return np.concatenate([V.real, V.imag])

    def measure(self, x: Floats) -> Floats:
        x = self._as_state(x)
        return self._equations.values(self.phasors(x)) if self._polar else self.H @ x

    def residual(self, z: Floats, x: Floats) -> Floats:
        return self._equations.residual(z, self.phasors(x)) if self._polar else z - self.H @ x

    def jacobian(self, x: Floats) -> Sparse:
        if not self._polar:
            return self.H
        return self._layout.matrix(self._equations.linearise(self.phasors(x))[1].conj())

    def _linearise(self, z: Floats, x: Floats) -> Rows:
        if not self._polar:
            return super()._linearise(z, x)
        equations = self._equations
        b, D = equations.linearise(np.zeros(self.net.n_buses, complex), z, self._inverse_sigma)
        halved = np.isnan(b[equations.radial] + b[equations.tangential])
        b[equations.radial[halved]] = b[equations.tangential[halved]] = np.nan
        return self._rows(self._layout.matrix(D.conj()), b)

    def _equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        return self._no_injection

    @cached_property
    def _no_injection(self) -> tuple[Sparse, Floats] | None:
        buses = self.zero_injection
        if not buses:
            return None
        meters = Meters("i_re", buses, 1.0) + Meters("i_im", buses, 1.0)
        return PMUModel(self.net, meters).H, np.zeros(len(meters))

    def _rotate(self, x: Floats, angle: float) -> Floats:
        return self.state(self.phasors(x) * np.exp(1j * angle))
