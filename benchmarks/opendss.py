"""OpenDSS's own answer for a feeder that is trusted, and readings in volts, amperes and kW."""

from pathlib import Path

import numpy as np
import pandas as pd

import ssopt

NAMES = " abcn"


class Solved:
    """Its controls are left to settle, and are then held for a solution to 1e-10."""

    def __init__(self, path: Path) -> None:
        import dss

        self._engine = engine = dss.DSS.NewContext()
        engine.AllowChangeDir = False
        for line in (f'redirect "{path}"', "set maxiterations=200 maxcontroliter=200", "solve",
                     "set controlmode=off tolerance=1e-10", "solve"):  # fmt: skip
            engine.Text.Command = line
        self.circuit = circuit = engine.ActiveCircuit
        places = [name.split(".") for name in circuit.AllNodeNames]
        volts = np.array(circuit.AllBusVolts).view(complex)
        self._volts = {(bus, NAMES[int(k)]): v for (bus, k), v in zip(places, volts, strict=True)}
        self._base = {bus.Name: 1e3 * bus.kVBase for bus in circuit.Buses}

    def volts(self, bus: str, phase: str) -> complex:
        return self._volts[bus, phase[0]] - self._volts.get((bus, phase[1:]), 0)

    def table(self, index: pd.Index) -> pd.DataFrame:
        V = np.array([self.volts(bus, phase) / self._base[bus] for bus, phase in index])
        return pd.DataFrame({"vm": np.abs(V), "va": np.degrees(np.angle(V))}, index)

    def error(self, table: pd.DataFrame) -> float:
        """The largest of a table of results, as a phasor in per unit."""
        own, true = (
            t["vm"] * np.exp(1j * np.radians(t["va"])) for t in (table, self.table(table.index))
        )
        return float(np.abs(own - true).max(skipna=False))

    def _terminals(self, *kinds: str) -> pd.DataFrame:
        """The current into each conductor at the first end of each such element."""
        rows = []
        for name in self.circuit.AllElementNames:
            self.circuit.SetActiveElement(name)
            element = self.circuit.ActiveCktElement
            if name.lower().startswith(kinds) and element.Enabled:
                buses = [bus.split(".")[0] for bus in element.BusNames]
                nodes = [NAMES[k] for k in element.NodeOrder[: element.NumConductors]]
                leg = "".join(nodes) if len(nodes) == 2 and " " not in nodes else ""
                currents = np.array(element.Currents).view(complex)
                rows += [(buses[0], buses[-1], at, leg, currents[k]) for k, at in enumerate(nodes)]
        table = pd.DataFrame(rows, columns=["bus", "to_bus", "phase", "leg", "current"])
        return table[table["phase"] != " "]

    def readings(self, net: ssopt.Feeder, phasors: bool) -> pd.DataFrame:
        """Voltages at every fifth bus, all injections, and the flows of every third line.

        Where all of a bus's loads lie between two conductors, each pair is read as one.
        """
        fed = self._terminals("load.", "vsource.", "generator.", "pvsystem.").assign(to_bus="")
        by_leg = fed.groupby("bus")["leg"].transform("min") != ""
        fed = fed[~by_leg | (fed["phase"] == fed["leg"].str[0])]
        fed = fed.assign(phase=fed["leg"].where(by_leg, fed["phase"]), current=-fed["current"])
        lines = self._terminals("line.")
        pair = lines.groupby(["bus", "to_bus"], sort=False).ngroup()
        alone = ~lines.duplicated(["bus", "to_bus", "phase"], keep=False)
        both = pd.concat([fed, lines[alone & (pair % 3 == 0)]])
        rows = []
        for (bus, to_bus, phase), amps in (
            both.groupby(["bus", "to_bus", "phase"])["current"].sum().items()
        ):
            kva, base = self.volts(bus, phase) * amps.conjugate() / 1e3, self._base[bus] / 1e3
            sigma = 0.01 * abs(amps) * base + 0.05
            if phasors:
                parts = (
                    ("i_re", amps.real, sigma / base, "A"),
                    ("i_im", amps.imag, sigma / base, "A"),
                )
            else:
                parts = ("p", kva.real, sigma, "kW"), ("q", kva.imag, sigma, "kvar")
            rows += [(kind, bus, to_bus, phase, *rest) for kind, *rest in parts]
        for bus, phase in (
            ssopt.power_flow(net)
            .dropna(subset="vm")
            .loc[lambda t: t.index.isin(net.bus_names[::5], level=0)]
            .index
        ):
            if phase != "n":
                volts = self.volts(bus, phase)
                rows.append(("vm", bus, "", phase, abs(volts), 0.002 * self._base[bus], "V"))
                rows += [("va", bus, "", phase, np.degrees(np.angle(volts)), 0.1, "deg")] * phasors
        return pd.DataFrame(
            rows, columns=["type", "bus", "to_bus", "phase", "value", "sigma", "unit"]
        )
