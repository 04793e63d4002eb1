"""`ssopt diagnose`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import STDOUT, deliver, say, target, wrote
from ssopt.errors import InputError, printable

if TYPE_CHECKING:
    import pandas as pd

    from ssopt.causes.diagnosis import Diagnosis
    from ssopt.models.measurements import Measurements

_FORMATS = {"given": ".5g", "value": ".5g", "std": ".2g", "reduction": ".1f", "explained": ".1%"}


def diagnose(
    case: given.Case,
    measurements: given.Readings,
    model: given.ModelName = "auto",
    confidence: Annotated[
        float, typer.Option(metavar="LEVEL", help="How often sound readings give no finding.")
    ] = 0.99,
    limit: Annotated[int, typer.Option(metavar="N", help="The most findings in a frame.")] = 20,
    zero_injection: given.ZeroInjection = None,
    forecasts: given.Forecasts = None,
    meters: given.MeterTable = None,
    output: given.Output = None,
    network: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="Write the corrected case, as at the last frame: a .m or .mat file, or a folder.",
        ),
    ] = None,
    readings: Annotated[
        Path | None, given.table_option(help="Write the good readings that fit that case.")
    ] = None,
    voltages: Annotated[
        Path | None, given.table_option(help="Write the voltages, with all findings put right.")
    ] = None,
    plot: given.Plot = None,
    dayfirst: given.DayFirst = None,
    decimal: given.Decimal = None,
    encoding: given.Encoding = None,
    sheet: given.Sheet = None,
) -> None:
    """Find why readings do not fit: a bad meter, a wrong parameter, or a wrong branch status.

    All frames are used together. Each row is a finding, the largest first, in per unit and degrees;
    a status is 1 for closed. With nothing to report, the table is empty. The figure is the network
    with the findings marked.

    Example: ssopt diagnose ieee14 readings.csv --plot findings.png
    """
    import ssopt
    from ssopt.io.tables.write import write_table
    from ssopt.plots.style import save_figure

    if not 0 < confidence < 1:
        raise InputError(f"--confidence must lie between 0 and 1, not {confidence:g}.")
    tables = [output or STDOUT, readings, voltages]
    given.check_paths(tables, plot, [case], measurements, meters, case=network)
    if isinstance(net := ssopt.load_case(case), ssopt.Network):
        net = net.replace(keep_open=True)
    data = ssopt.read_measurements(
        measurements, net, meters, dayfirst=dayfirst, decimal=decimal, encoding=encoding,
        sheet=sheet,
    )  # fmt: skip
    grid, data = given.modelled(
        net, given.with_forecasts(net, data, forecasts), model, zero_injection
    )
    found = ssopt.diagnose(grid, data, confidence=confidence, limit=limit)
    table, single = _in_degrees(found), len(data.z) == 1
    deliver(table.drop(columns=["start", "stop"]) if single else table, output, _FORMATS)
    say(found.summary)
    for line in () if single else _switchings(found, 0 if data.time is None else data.time[0]):
        say(printable(line))
    if network is not None:
        ssopt.write_case(found.network(), network)
        wrote(network)
    if readings is not None:
        ssopt.write_measurements(_for_last_network(found), target(readings))
        wrote(readings)
    if voltages is not None:
        table = found.voltages
        write_table(
            table.drop(columns="frame") if single and data.time is None else table, target(voltages)
        )
        wrote(voltages)
    if plot is not None:
        save_figure(ssopt.plots.findings(found), plot)


def _in_degrees(found: "Diagnosis") -> "pd.DataFrame":
    import numpy as np

    from ssopt.models.meters import ANGLE_TYPES

    table, meters = found.findings, found.readings.meters
    assert meters is not None
    angles = table["meter"].isin(np.flatnonzero(meters.of_type(*ANGLE_TYPES)))
    table.loc[angles, ["given", "value", "std"]] *= 180 / np.pi
    return table.drop(columns="meter")


def _switchings(found: "Diagnosis", first: object) -> list[str]:
    import pandas as pd

    lines, unit = [], "frame " * (found.readings.time is None)
    for row in found[found["kind"] == "status"].itertuples():
        verbs = ("closed", "opened") if row.value else ("opened", "closed")
        events = [f"{verbs[0]} at {unit}{row.start}"] * bool(row.start != first)
        events += [] if pd.isna(row.stop) else [f"{verbs[1]} at {unit}{row.stop}"]
        always = f"was {'closed' if row.value else 'open'} throughout"
        lines.append(f"Branch {row.name.split()[1]} {', and '.join(events) or always}.")
    return lines


def _for_last_network(found: "Diagnosis") -> "Measurements":
    """The frames since the last switching, by meters as the corrected case names them."""
    import numpy as np

    from ssopt.grid.network import Network
    from ssopt.models.meters import Meters
    from ssopt.models.placing import locate

    data, net = found.readings, found.network()
    if not isinstance(net, Network):
        return data
    others = [k for k in range(len(data.z)) if found.network(k) is not net]
    data, meters = data[max(others, default=-1) + 1 :], data.meters
    assert meters is not None
    end = locate(found.original.net or net, meters).end
    row = end % len(net.closed)
    circuit = np.where(
        (end >= 0) & (net.circuits[1][row] > 1), net.circuits[0][row], meters.circuit
    )
    named = Meters(
        meters.type,
        meters.bus,
        meters.sigma,
        to_bus=meters.to_bus,
        circuit=circuit,
        name=meters.name,
    )
    live = (end < 0) | net.closed[row]
    return replace(data, meters=named[live], z=data.z[:, live], bad=None)
