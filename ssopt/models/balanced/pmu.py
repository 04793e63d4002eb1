"""The linear model of phasor readings."""

from functools import cached_property
from typing import Any

import numpy as np

from ssopt.arrays import Complexes, Floats, Sparse
from ssopt.changes import snapshot, unchanged
from ssopt.errors import InputError
from ssopt.grid.kinds import Grid
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.models.balanced.equations import Equations
from ssopt.models.balanced.grid import GridModel
from ssopt.models.layout import RealLayout
from ssopt.models.linear import MatrixModel, linear_start
from ssopt.models.metered import plausible
from ssopt.models.meters import Meters
from ssopt.models.phasors import POLAR_PAIRS, only_phasors, require_phasors
from ssopt.models.places import Places
from ssopt.models.placing import place
from ssopt.models.rows import Rows, marked_rows
from ssopt.models.three_phase.model import FeederModel


def all_phasors(net: Grid, meters: Meters) -> bool:
    """Whether every reading is part of a phasor, so that the PMU model applies."""
    return only_phasors(meters, place(net, meters))


class _RectangularEquations(Equations):
    """Meters' equations as functions of the rectangular state."""

    def __init__(self, net: Network, meters: Meters, places: Places, timed: bool = True) -> None:
        super().__init__(net, meters, places, POLAR_PAIRS, timed)
        own = np.arange(net.n_buses)
        self._layout = RealLayout(self.L, self.parts, own, own + net.n_buses)

    def by_state(self, g: Complexes | None, gains: Floats) -> Sparse:
        """The chain rule for dV = dre + j dim. Without a g, each site reads its phasor as it is."""
        D = self.L.data if g is None else g.take(self.rows) * self.L.data
        return self._layout.matrix(np.concatenate([D, 1j * D]), gains)

    def matrix(self, pruned: bool = False) -> Sparse:
        """H. A zero in it may be `pruned`, unless a change of parameters can fill it."""
        H = self.by_state(None, self.sign)
        if pruned:
            (H := H.copy()).eliminate_zeros()
        return H


class PMUModel(GridModel, MatrixModel):
    """z = H x + e. The state is every bus voltage's real part, then every imaginary part.

    A magnitude and an angle at one place are read as a rectangular pair with its 2x2 error
    covariance; their rows of `H` are the real and the imaginary part. `zero_injection` is
    True or a list of buses where the injected current is exactly zero. On a feeder,
    it gives a `FeederModel`.
    """

    linear, check_jacobian, expects_gross_errors = True, False, True
    _idle_types = "i_re", "i_im"
    _watched = (*GridModel._watched, "H")

    @classmethod
    def _on_feeder(cls, net: Feeder, meters: Meters, **options: Any) -> FeederModel:
        require_phasors(meters, place(net, meters))
        return FeederModel(net, meters, **options)

    def _build(self) -> None:
        net, meters = self.net, self.meters
        self._equations = equations = _RectangularEquations(net, meters, self._places)
        require_phasors(meters, self._places)
        self._name_states(v_re=np.arange(net.n_buses), v_im=np.arange(net.n_buses))
        self._polar, self.H = bool(len(equations.radial)), equations.matrix(pruned=True)
        self.polar_pairs = np.array([equations.radial, equations.tangential])
        self._own_H, self._edited = snapshot(self.H), False

    def _renew(self) -> None:
        self._edited = not unchanged(self.H, self._own_H, True)
        if self._polar and self._edited:
            raise InputError("H cannot be changed on a model with polar readings.")
        super()._renew()
        self._equations = self._equations.with_sigma(self.meters.sigma)

    def phasors(self, x: Floats) -> Complexes:
        return x[: self.net.n_buses] + 1j * x[self.net.n_buses :]

    def state(self, V: Complexes) -> Floats:
        V = self._as_phasors(V)
        return np.concatenate([V.real, V.imag])

    def measure(self, x: Floats) -> Floats:
        x = self.checked_state(x)
        return self._equations.values(self.phasors(x)) if self._polar else self.H @ x

    def jacobian(self, x: Floats) -> Sparse:
        if not self._polar:
            return self.H
        at = self._equations.at(self.phasors(x))
        return self._equations.by_state(at.g, at.gains)

    def linearise(self, z: Floats, x: Floats) -> Rows:
        if not self._polar:
            return self._linear_rows(z)
        b, g, gains = self._equations.phasor_rows(z, self._inverse_sigma)
        return marked_rows(self._equations.by_state(g, gains), b, self._all_present)

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        if not self.zero_injection:
            return None
        return (C := self._no_injection[1]), np.zeros(C.shape[0])

    @cached_property
    def _no_injection(self) -> tuple[_RectangularEquations, Sparse]:
        meters = Meters("i_re", self.zero_injection, 1.0) + Meters("i_im", self.zero_injection, 1.0)
        equations = _RectangularEquations(self.net, meters, place(self.net, meters), timed=False)
        return equations, equations.matrix(pruned=True)

    def _vary(self, parameters: GridParameters, values: Floats) -> None:
        if self._edited:
            raise InputError("This model's H was changed, so it no longer follows its branches.")
        self._equations = self._equations.with_parameters(parameters, values)
        self.H = self._equations.matrix()
        self._own_H = self.H, None
        self._forget("_scaled_H")
        if self.zero_injection:
            idle = self._no_injection[0].with_parameters(parameters, values)
            self._no_injection = idle, idle.matrix()

    def parameter_jacobian(
        self, parameters: GridParameters, values: Floats, z: Floats | None, x: Floats
    ) -> Sparse:
        V = self.phasors(x)
        if z is None:
            return self._no_injection[0].parameter_jacobian(parameters, values, V)
        return self._equations.parameter_jacobian(parameters, values, V, z, self._inverse_sigma)

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """A subclass with other equations starts from the answer to these."""
        if self.linear or attempt:
            return None
        x = self.flat_state()
        return linear_start(PMUModel.linearise(self, z, x), self.equalities(x), x)

    def implausibility(self, x: Floats) -> str | None:
        both, n = x * x, len(x) // 2
        squares = both[:n] + both[n:]
        return None if plausible(squares, 2) else self._implausible_voltages(np.sqrt(squares))

    def rotated_state(self, x: Floats, angle: float) -> Floats:
        return self.state(self.phasors(x) * np.exp(1j * angle))

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        return self._phasors.rotate(z, angle)

    def _spare_meters(self) -> Meters:
        buses = self.net.bus_numbers[~self.net.auxiliary]
        return Meters("v_re", buses, 0.005) + Meters("v_im", buses, 0.005)
