"""An OpenDSS file as a feeder, with its regulators and capacitors where OpenDSS leaves them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssopt.errors import InputError, SolverError, listing, notice, printable
from ssopt.grid.three_phase.distance import distances
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.io.networks.opendss.circuit import feeder_tables, line_lengths
from ssopt.io.networks.opendss.engine import engine_error, new_engine
from ssopt.io.networks.opendss.script import Script

# The controls settle at OpenDSS's usual tolerance, and are then held for an exact solution.
_SETTLE = "set maxiterations=1000 maxcontroliter=500", "solve"
_POLISH = "set controlmode=off tolerance=1e-10", "solve"
_AGREE = 1e-5  # per unit


def read_opendss(path: Path) -> Feeder:
    script, engine = Script(path), new_engine()
    if script.unheeded:
        notice(f"{path} was read as one snapshot, without its {listing(script.unheeded, 5)}.")
    try:
        _describe(engine, script)
        try:
            listed = any(text.startswith("set voltagebases") for text, _ in script.commands)
            return _feeder(engine, path, listed)
        except (engine_error(), InputError, np.linalg.LinAlgError) as error:
            raise InputError(f"{path}: {_words(error)}") from None
    finally:
        engine.ClearAll()


def _describe(engine: Any, script: Script) -> None:
    for text, place in script.commands:
        try:
            engine.Text.Command = text
        except engine_error() as error:
            if text != "solve":  # the script's own limits may be too low, and ours follow
                raise InputError(f"{place}: OpenDSS says: {_words(error)}") from None


def _words(error: Exception) -> str:
    return printable(" ".join(str(error.args[-1]).split())[:400].removesuffix(".")) + "."


def _feeder(engine: Any, path: Path, bases_listed: bool) -> Feeder:
    if not engine.NumCircuits:
        raise InputError("it defines no circuit; name the feeder's master file")
    circuit = engine.ActiveCircuit
    for text in _SETTLE:
        engine.Text.Command = text
    settled = circuit.Solution.Converged
    for text in _POLISH:
        engine.Text.Command = text
    if not settled or not np.isfinite(circuit.AllBusVolts).all():
        raise InputError("OpenDSS finds no power flow for it, so its taps are not known")
    solved = dict(
        zip(circuit.AllNodeNames, np.array(circuit.AllBusVolts).view(complex), strict=True)
    )
    tables, lines = feeder_tables(circuit), line_lengths(circuit)
    used = {*tables["admittances"]["bus"], *tables["sources"]["bus"]}
    base = _bases(engine, path, bases_listed)
    base = base[base.index.isin(used)]
    sources = tables["sources"]
    sources["vm"] = (sources["vm"] * 3**0.5 / sources["bus"].map(base)).round(12)
    buses = pd.DataFrame({"bus": base.index, "base_kv": base.to_numpy()})
    feeder = Feeder(buses, **tables, name=circuit.Name)
    _compare(feeder, solved, path)
    return feeder.replace(buses=buses.assign(distance=distances(feeder, lines).round(9)))


def _bases(engine: Any, path: Path, listed: bool) -> pd.Series:
    """Line to line. Where the script gives none, it is the nearest rating of a winding."""
    circuit = engine.ActiveCircuit

    def given() -> pd.Series:
        each = [float(f"{bus.kVBase * 3**0.5:.12g}") for bus in circuit.Buses]
        return pd.Series(each, list(circuit.AllBusNames))

    if not given().any() and listed:  # `save circuit` leaves this command out
        engine.Text.Command = "calcvoltagebases"
    if (base := given()).all():
        return base
    levels = [own.BasekV * (3**0.5 if own.Phases == 1 else 1) for own in circuit.Vsources]
    for own in circuit.Transformers:
        for own.Wdg in range(1, own.NumWindings + 1):  # noqa: B020
            element = circuit.ActiveCktElement
            grounded = np.reshape(element.NodeOrder, (own.NumWindings, -1))[own.Wdg - 1].min() == 0
            kv = own.kV * (3**0.5 if element.NumPhases == 1 and grounded else 1)
            levels += [kv] * (not np.isclose(kv, levels, 0.02).any())
    engine.Text.Command = f"set voltagebases=[{' '.join(map(str, levels))}]"
    engine.Text.Command = "calcvoltagebases"
    found = base.mask(base == 0, given())
    notice(
        f"{path} sets no voltage base for bus {listing(base.index[base == 0], 3)}. The bases there "
        f"are the ratings {listing(f'{kv:.4g}' for kv in found[base == 0].unique())} kV."
    )
    return found


def _compare(feeder: Feeder, solved: dict[str, complex], path: Path) -> None:
    """Whatever was lost or misread on the way shows in the power flow."""
    nodes = zip(feeder.bus_names[feeder.node_bus], feeder.node_conductor + 1, strict=True)
    theirs = np.array([solved[f"{bus}.{node}"] for bus, node in nodes])
    theirs *= 3**0.5 / 1000 / feeder.base_kv[feeder.node_bus]
    try:
        off = np.abs(feeder.report.voltages @ (feeder.flow.solve() - theirs))
    except SolverError as error:
        notice(f"{path}: {error}")
        return
    if (off := off * feeder.report.live).max() > _AGREE:
        notice(
            f"{path}: our power flow differs from OpenDSS's by {off.max():.2g} p.u. at bus "
            f"{feeder.report.index[off.argmax()][0]}, so something there is modelled otherwise."
        )
