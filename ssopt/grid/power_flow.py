"""Newton's power flow in polar form. Generators' reactive limits are not enforced."""

from contextlib import suppress

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssopt.arrays import Complexes, Floats, Mask
from ssopt.errors import SolverError, listing, notice
from ssopt.grid.angles import incidence, no_load_magnitudes, phase_shifts, stiffness
from ssopt.grid.kinds import Grid, check_grid
from ssopt.grid.network import Network
from ssopt.grid.three_phase.feeder import Feeder

_MAX_ITERATIONS = 30
_COLLAPSED = 0.6  # per unit


def power_flow(net: Grid) -> pd.DataFrame:
    """The case's bus voltages: `vm` in per unit and `va` in degrees, by bus number.

    A feeder's are by bus and phase, and have the `unbalance` too.
    """
    check_grid(net)
    if isinstance(net, Feeder):
        return net.report.table(net.flow.solve())
    return net._voltage_table(solve_voltages(net))


def solve_voltages(
    net: Network, scale: float | Floats = 1.0, start: Complexes | None = None
) -> Complexes:
    """Bus voltage phasors, with the loads and active generation of each bus times `scale`."""
    buses, running = net.live_buses, net.running_generators
    at = running["at"].to_numpy()
    pg, qg = (np.bincount(at, running[name], net.n_buses) for name in ("pg", "qg"))
    power = scale * (pg - buses["pd"] - 1j * buses["qd"]).to_numpy() + 1j * qg

    kind = buses["type"].to_numpy()
    slack = (kind == "ref") & net._generating
    unfed = net.references[np.bincount(net.island, slack)[net.island[net.references]] == 0]
    slack[unfed] = True
    held = slack | ((kind == "pv") & net._generating)
    _require_sources(net, unfed[(kind[unfed] != "ref") & ~net._generating[unfed]], power)

    setpoint = buses["vm"].to_numpy().copy()
    setpoint[at] = running["vg"]
    guess = buses["vm"].to_numpy() if start is None else np.abs(start)
    va = net.case_angles if start is None else np.angle(start)
    best = None
    # From flat angles, or ones that ignore a large phase shift, Newton can find a false solution.
    if np.ptp(va) > 0 and (np.cos(incidence(net) @ va - phase_shifts(net)) > 0.5).all():
        with suppress(SolverError):
            best = _newton(net, power, np.where(held, setpoint, guess), va.copy(), slack, held)
    failure = None
    # Across a stiff transformer, level voltages would drive a huge current.
    for follow_taps in (False, True):
        if best is None or np.abs(best).min() < _COLLAPSED:
            level = setpoint[net.references][net.island]
            va = linear_angles(net, power.real - buses["gs"].to_numpy(), slack)
            vm = np.where(held, setpoint, level * no_load_magnitudes(net) if follow_taps else 1.0)
            try:
                other = _newton(net, power, vm, va, slack, held)
            except SolverError as error:
                failure = failure or error
            else:
                best = other if best is None or np.abs(other).min() > np.abs(best).min() else best
    if best is None:
        raise SolverError(str(failure))
    if np.abs(best).min() < _COLLAPSED / 2:
        notice(
            f"The power flow of {net.name} has {np.abs(best).min():.3g} p.u. at bus "
            f"{net.bus_numbers[np.abs(best).argmin()]}: it may not be the operable solution."
        )
    return best


def _require_sources(net: Network, sourceless: np.ndarray, power: Complexes) -> None:
    loaded = np.isin(net.island, net.island[sourceless]) & (power != 0)
    if loaded.any():
        raise SolverError(
            f"Bus {listing(net.bus_numbers[loaded])} has load, but no path to a reference bus "
            "or a generator that holds its voltage."
        )


def linear_angles(net: Network, power: Floats, slack: Mask) -> Floats:
    A, b = incidence(net), stiffness(net)
    B = (A.T @ sp.diags_array(b) @ A).tocsr()
    va = np.where(slack, net.case_angles, 0.0)
    rhs = power + A.T @ (b * phase_shifts(net)) - B @ va
    try:
        va[~slack] = splu(B[~slack][:, ~slack].tocsc()).solve(rhs[~slack])
    except RuntimeError:
        va = net.case_angles.copy()
    return va


def _newton(
    net: Network, power: Complexes, vm: Floats, va: Floats, slack: Mask, held: Mask
) -> Complexes:
    Y, n = net.admittance.bus, net.n_buses
    free = np.flatnonzero(np.r_[~slack, ~held])
    # A stiff branch sets a floor under the mismatch that rounding allows.
    tolerance = np.tile(1e-11 + 1e-14 * abs(Y).sum(axis=1), 2)[free]
    worst = np.zeros(len(free))
    for _ in range(_MAX_ITERATIONS):
        V = vm * np.exp(1j * va)
        S = V * (Y @ V).conj()
        mismatch = np.r_[(S - power).real, (S - power).imag][free]
        if (np.abs(mismatch) <= tolerance).all():
            return V
        if not np.abs(mismatch).max() < 1e12:
            break
        worst = np.abs(mismatch)
        coupling = sp.diags_array(V) @ (Y @ sp.diags_array(V)).conj()
        by_va = 1j * (sp.diags_array(S) - coupling)
        by_vm = (sp.diags_array(S) + coupling) @ sp.diags_array(1 / vm)
        J = sp.block_array([[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]], format="csr")
        step = np.zeros(2 * n)
        try:
            step[free] = splu(J[free][:, free].tocsc()).solve(-mismatch)
        except RuntimeError:
            break
        va, vm = va + step[:n], vm + step[n:]
    raise SolverError(
        f"The power flow of {net.name} did not converge: a mismatch of {worst.max():.3g} p.u. "
        f"is left at bus {net.bus_numbers[free[worst.argmax()] % n]}. "
        "The load may be more than the network can carry."
    )
