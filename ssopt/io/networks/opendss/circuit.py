"""A solved OpenDSS circuit, as the tables of a feeder."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Ints
from ssopt.errors import InputError, listing, notice
from ssopt.grid.three_phase.elements import by_sequence
from ssopt.grid.three_phase.phases import CONDUCTORS, WIDTH

_PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor")
_GENERATING = ("generator", "pvsystem", "storage")
_MODELS = {1: "power", 2: "impedance", 4: "power", 5: "current"}
_BY_EXPONENTS = 4
# By OpenDSS's numbers: none, mi, kft, km, m, ft, in, cm and mm.
_KM = 1.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6


def feeder_tables(circuit: Any) -> dict[str, pd.DataFrame]:
    """All but the buses."""
    entries, loads, sources, held = [], [], [], []
    for name in map(str.lower, circuit.AllElementNames):
        kind = name.partition(".")[0]
        circuit.SetActiveElement(name)
        element = circuit.ActiveCktElement
        if not element.Enabled:
            continue
        if kind in _PASSIVE:
            entries.append(_entries(name, element))
        elif kind == "vsource":
            sources.append(_source(name, element))
        elif kind == "load" and (own := _load(name, circuit)) is not None:
            loads += own
        elif kind == "load" or kind in _GENERATING:
            loads += _as_solved(name, element)
            held += [name] * (kind == "load")
    if held:
        notice(
            f"The models of {listing(held, 3)} follow no one power of the voltage. "
            "Each is taken as the constant power that OpenDSS solved for."
        )
    if not entries:
        raise InputError("it has no lines or transformers")
    admittances = _admittances(entries)
    _require_conductors(loads, admittances, sources)
    loads = [{name: value for name, value in load.items() if name != "ends"} for load in loads]
    return {
        "admittances": admittances,
        "loads": pd.DataFrame(loads),
        "sources": pd.DataFrame(sources),
    }


def line_lengths(circuit: Any) -> pd.DataFrame:
    """In km, or as they are given where they have no unit."""
    rows = [
        (line.Bus1.partition(".")[0], line.Bus2.partition(".")[0], line.Length * _KM[line.Units])
        for line in circuit.Lines
    ]
    table = pd.DataFrame(rows, columns=["from_bus", "to_bus", "length"])
    return table.astype({"length": float})


def _complex(parts: Any) -> Complexes:
    return np.ascontiguousarray(parts, float).view(complex)


def _places(name: str, element: Any) -> tuple[np.ndarray, Ints]:
    """Each conductor's bus, and its node there. Node 0 is the ground."""
    buses = np.array([bus.partition(".")[0].lower() for bus in element.BusNames], object)
    nodes = np.asarray(element.NodeOrder)
    if nodes.max() > WIDTH:
        raise InputError(f"{name} is on node {nodes.max()}, and a bus has at most {WIDTH}")
    each = buses.repeat(len(nodes) // len(buses))
    if name.startswith("autotrans."):  # its series winding ends at the second bus
        each[element.NumPhases : 2 * element.NumPhases] = buses[1]
    return each, nodes


def _entries(name: str, element: Any) -> tuple[np.ndarray, ...]:
    buses, nodes = _places(name, element)
    Y = _complex(element.Yprim).reshape(len(nodes), len(nodes)).T
    if not np.isfinite(Y).all():
        raise InputError(f"{name} has no finite admittance; look at its impedance and its rating")
    kept = (Y != 0) | (Y.T != 0) | np.eye(len(Y), dtype=bool)
    i, j = np.nonzero(kept & (nodes > 0) & (nodes > 0)[:, None])
    return np.full(len(i), name, object), buses[i], nodes[i], buses[j], nodes[j], Y[i, j]


def _admittances(entries: list[tuple[np.ndarray, ...]]) -> pd.DataFrame:
    element, bus, node, to_bus, to_node, y = map(np.concatenate, zip(*entries, strict=True))
    places = {"element": element, "bus": bus, "phase": CONDUCTORS[node - 1].astype(object)}
    places |= {"to_bus": to_bus, "to_phase": CONDUCTORS[to_node - 1].astype(object)}
    table = pd.DataFrame(places | {"g": y.real, "b": y.imag})
    return table.groupby(list(places), sort=False, as_index=False).sum()


def _source(name: str, element: Any) -> dict[str, Any]:
    """Its `vm` is in kV to neutral, until the bus's base is known."""
    (buses, nodes), count = _places(name, element), element.NumPhases
    Z = np.linalg.inv(_complex(element.Yprim).reshape(2 * count, -1)[:count, :count])
    emf = _complex(element.Voltages)[:count] - Z @ _complex(element.Currents)[:count]
    mutual = Z[0, -1] * (count > 1)
    z1, z0 = Z[0, 0] - mutual, Z[0, 0] + 2 * mutual
    balanced = np.allclose(emf, emf[0] * np.exp(-2j * np.pi / 3 * np.arange(count)), 1e-8, 0)
    plain = np.abs(Z - by_sequence(z1, z0, count)).max() <= 1e-8 * abs(z1)
    if count > 3 or nodes[count:].any() or not (nodes[:count].all() and balanced and plain):
        raise InputError(
            f"ssopt cannot model {name}: a source must lie between its bus and the ground, with "
            "its phases 120° apart and with equal positive and negative sequence impedances"
        )
    return {
        "bus": buses[0], "phases": "".join(CONDUCTORS[nodes[:count] - 1]), "vm": abs(emf[0]) / 1000,
        "va": round(float(np.degrees(np.angle(emf[0]))), 10),
        "r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag,
    }  # fmt: skip


def _legs(element: Any) -> list[tuple[int, int]]:
    """The conductors that each phase of a load or a generator lies between."""
    count, conductors = element.NumPhases, element.NumConductors
    delta = element.Properties("conn").Val.lower().startswith(("d", "ll"))
    return [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(count)]


def _rows(name: str, element: Any, powers: Any, **more: Any) -> list[dict[str, Any]]:
    (buses, nodes), rows = _places(name, element), []
    for leg, power in zip(_legs(element), powers, strict=True):
        ends = [str(CONDUCTORS[node - 1]) for node in dict.fromkeys(nodes[list(leg)]) if node]
        if nodes[leg[0]] == nodes[leg[1]]:
            raise InputError(f"{name} has both ends of a phase on one node")
        own = {"name": name.removeprefix("load."), "bus": buses[0], "phase": "".join(ends)}
        rows.append(own | {"kw": power.real, "kvar": power.imag, "ends": ends} | more)
    return rows


def _load(name: str, circuit: Any) -> list[dict[str, Any]] | None:
    """None if its model is not one of ours."""
    load, element = circuit.Loads, circuit.ActiveCktElement
    load.Name = name.partition(".")[2]
    count, low = element.NumPhases, float(element.Properties("vlowpu").Val)
    power = complex(load.kW, load.kvar) / count * (1 if load.Status else circuit.Solution.LoadMult)
    kv = load.kV / (3**0.5 if count in (2, 3) and not load.IsDelta else 1)
    if load.Model not in _MODELS:
        return None
    own = {"kv": kv, "vlow": low, "vmin": load.Vminpu, "vmax": load.Vmaxpu}
    rows = _rows(name, element, [power] * count, model=_MODELS[load.Model], **own)
    if load.Model != _BY_EXPONENTS:
        return rows
    # Beyond its limits it jumps to model 1. Each leg keeps the rule under which it was solved.
    V, parts = _complex(element.Voltages) / 1000 / kv, []
    for row, (one, other) in zip(rows, _legs(element), strict=True):
        halves = {"kvar": 0.0, "model": load.CVRwatts}, {"kw": 0.0, "model": load.CVRvars}
        inside = load.Vminpu < abs(V[one] - V[other]) <= load.Vmaxpu
        parts += [row | half for half in halves] if inside else [row]
    return parts


def _as_solved(name: str, element: Any) -> list[dict[str, Any]]:
    """Constant powers that draw the currents that it did."""
    ends = np.eye(element.NumConductors)
    across = np.array([ends[one] - ends[other] for one, other in _legs(element)])
    currents = np.linalg.pinv(across.T) @ _complex(element.Currents)
    return _rows(name, element, across @ _complex(element.Voltages) * currents.conj() / 1000)


def _require_conductors(
    loads: list[dict[str, Any]], admittances: pd.DataFrame, sources: list[dict[str, Any]]
) -> None:
    wired = set(zip(admittances["bus"], admittances["phase"], strict=True))
    wired |= {(source["bus"], phase) for source in sources for phase in source["phases"]}
    for load in loads:
        for end in (end for end in load["ends"] if (load["bus"], end) not in wired):
            raise InputError(
                f"ssopt cannot model {load['name']}: no line or transformer brings conductor {end} "
                f"to its bus, {load['bus']}"
            )
