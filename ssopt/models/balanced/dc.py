"""The DC model: active power, linear in the bus angles."""

from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ssopt.arrays import (
    Complexes,
    Floats,
    Ints,
    Mask,
    Sparse,
    compact,
    scale_rows,
    with_values,
    wrap,
)
from ssopt.errors import InputError, SolverError, listing
from ssopt.grid.angles import angle_equations, phase_shifts, unwrapped_angles
from ssopt.grid.parameters import GridParameters
from ssopt.linalg.patterns import unit_rows
from ssopt.models.balanced.grid import GridModel
from ssopt.models.balanced.start import start_voltages
from ssopt.models.linear import MatrixModel
from ssopt.models.rows import Rows

DC_TYPES = ("p", "va")


class DCModel(GridModel, MatrixModel):
    """z = H x + offset + e, for `p` and `va` meters. A flow is (angle difference - shift) / x.

    The state is the bus angles in radians, less the reference bus of each island that has no
    angle meter: that bus keeps the case's angle. Magnitudes are taken as 1.
    """

    linear, check_jacobian = True, False
    _idle_types = ("p",)
    _watched = (*GridModel._watched, "H")

    def _build(self) -> None:
        net, meters = self.net, self.meters
        meters.forbid(
            ~meters.of_type(*DC_TYPES),
            "the DC model reads only p and va; take meters[meters.of_type('p', 'va')]",
        )
        reactance = net.branches[["x", "ratio"]].prod(axis=1).to_numpy()
        if (bad := np.flatnonzero(net.closed & (reactance == 0))).size:
            raise InputError(f"The DC model needs a reactance on branch {listing(bad + 1)}.")
        self._susceptance = 1 / np.where(net.closed, reactance, np.inf)
        self._name_states(va=self._free_angles)
        self.H, self.offset = self._reduced(self._places.bus, self._places.end, self._angle_meters)

    def _at_buses(self, at: Ints) -> tuple[Ints, Ints, Mask]:
        return at, np.full(len(at), -1), np.zeros(len(at), bool)

    @cached_property
    def _no_injection(self) -> tuple[Sparse, Floats]:
        C, c = self._reduced(*self._at_buses(self.net.positions(self.zero_injection)))
        return C, -c

    def _reduced(self, bus: Ints, end: Ints, is_angle: Mask) -> tuple[Sparse, Floats]:
        H, c = angle_equations(self.net, self._susceptance, bus, end, is_angle)
        return compact(H[:, self._free_angles]), c + H @ self._angles(np.zeros(self.n_states))

    def _angles(self, x: Floats) -> Floats:
        angles = self.net.case_angles.copy()
        angles[self._free_angles] = x
        return angles

    def phasors(self, x: Floats) -> Complexes:
        return np.exp(1j * self._angles(x))

    def state(self, V: Complexes) -> Floats:
        return unwrapped_angles(self.net, self._as_phasors(V))[self._free_angles]

    def measure(self, x: Floats) -> Floats:
        return self.H @ self.checked_state(x) + self.offset

    def jacobian(self, x: Floats) -> Sparse:
        return self.H

    def linearise(self, z: Floats, x: Floats) -> Rows:
        if len(self._synchronised):
            z = np.where(self._angle_meters, self.measure(x) + self.residual(z, x), z)
        return self._linear_rows(z - self.offset)

    def rotated_readings(self, z: Floats, x: Floats, angle: float) -> Floats:
        return self._phasors.rotate(z, angle)

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        return self._no_injection if self.zero_injection else None

    def _vary(self, parameters: GridParameters, values: Floats) -> None:
        """Each change of susceptance adds a flow, which the meters around it read."""
        reach, table = self._reach(parameters), parameters.columns(values)
        change = 1 / (table["x"] * table["ratio"]) - reach.susceptance
        flow = scale_rows(reach.across, change)
        others = values[len(parameters.slots) :] - parameters.nominal[len(parameters.slots) :]
        constant = np.concatenate([change * reach.idle_angle, others])
        self.H = compact(self.H + reach.read[:, : len(change)] @ flow)
        self.offset = self.offset + reach.read @ constant
        self._forget("_scaled_H")
        if self.zero_injection:
            (C, d), at = self._no_injection, reach.injected[self.net.positions(self.zero_injection)]
            self._no_injection = compact(C + at[:, : len(change)] @ flow), d - at @ constant

    def parameter_jacobian(
        self, parameters: GridParameters, values: Floats, z: Floats | None, x: Floats
    ) -> Sparse:
        reach, table, slots = self._reach(parameters), parameters.columns(values), parameters.slots
        flow = (reach.across @ x + reach.idle_angle) / (table["x"] * table["ratio"])
        acts = np.isin(parameters.fields[: len(slots)], ("x", "ratio"))
        slopes = np.ones(len(values))
        slopes[: len(slots)] = -flow[slots] / np.where(acts, values[: len(slots)], np.inf)
        columns = np.r_[slots, len(flow) : len(flow) + len(values) - len(slots)]
        if z is None:
            rows = reach.injected[self.net.positions(self.zero_injection)]
        else:
            rows = scale_rows(reach.read, self._inverse_sigma)
        rows = compact(rows[:, columns])
        return with_values(rows, rows.data * slopes[rows.indices])

    def _reach(self, parameters: GridParameters) -> "_Reach":
        for key, reach in parameters.plans:
            if key is self._susceptance:
                return cast(_Reach, reach)
        parameters.plans.append((self._susceptance, reach := _Reach(self, parameters)))
        return reach

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """Angle meters need a start, which tells each reading's turn. So do other equations."""
        if attempt or (self.linear and not len(self._synchronised)):
            return None
        return start_voltages(self, z)[1][self._free_angles]

    def operating_point(self, scale: Any = 1.0, near: Floats | None = None) -> Floats:
        net, n = self.net, self.net.n_buses
        generation = np.bincount(net.running_generators["at"], net.running_generators["pg"], n)
        power = scale * (generation - net.live_buses["pd"].to_numpy())
        B, c = angle_equations(net, self._susceptance, *self._at_buses(np.arange(n)))
        free, angles = np.delete(np.arange(n), net.references), net.case_angles.copy()
        angles[free] = 0
        angles[free] = spsolve(B[free][:, free].tocsc(), (power - c - B @ angles)[free])
        if not np.isfinite(angles).all():
            raise SolverError(f"The DC power flow of {net.name} is singular.")
        return angles[self._free_angles]

    def result_columns(self, x: Floats) -> dict[str, Floats]:
        columns = super().result_columns(x)
        return columns | {"vm": np.where(np.isnan(columns["vm"]), np.nan, 1.0)}

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        net, n = self.net, self.net.n_buses
        ends = np.r_[np.full(n, -1), np.arange(2 * len(net.closed))]
        buses = np.concatenate([np.arange(n), *net.end_positions])
        H, c = angle_equations(net, self._susceptance, buses, ends, np.zeros(len(ends), bool))
        p = H @ self._angles(x) + c
        return p, np.full(len(p), np.nan)


class _Reach:
    """Where the parameters come into the DC equations.

    Meters `read`, and buses have `injected`, a sum of each branch's flow, each shunt's value and
    each clock's. The angle that drives a flow is `across` times the state, plus `idle_angle`.
    """

    def __init__(self, model: DCModel, parameters: GridParameters) -> None:
        net, places, branches = model.net, model._places, parameters.branches
        n, nominal = net.n_buses, parameters.columns(parameters.nominal)
        f, t = (unit_rows(end[branches], n) for end in net.end_positions)
        shift = np.where(
            net.closed, phase_shifts(net), wrap(np.radians(net.branch_values["shift"]))
        )
        self.susceptance = 1 / (nominal["x"] * nominal["ratio"])
        self.across = (f - t)[:, model._free_angles]
        self.idle_angle = (f - t) @ model._angles(np.zeros(model.n_states)) - shift[branches]

        own, shunts = unit_rows(branches, len(net.closed)), parameters.shunts
        drawn = unit_rows(shunts, n, parameters.shunt_units.real)
        timed = unit_rows(parameters.clocks, n)
        blocks = [[f - t, own, -own, None], [drawn, None, None, None], [None, None, None, timed]]
        every = sp.block_array(blocks).T.tocsr()
        at_bus = places.bus + model._angle_meters * (every.shape[0] - n)
        self.read, self.injected = (
            every[np.where(places.end < 0, at_bus, n + places.end)],
            every[:n],
        )
