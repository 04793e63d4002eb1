"""`ssopt simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import count, target, wrote
from ssopt.errors import InputError, listing, option


def simulate(
    case: given.Case,
    output: Annotated[
        Path, given.table_option("--output", "-o", help="The table of readings to write.")
    ],
    pmus: given.Pmus = None,
    scada: given.Scada = False,
    frames: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="How many frames.", show_default="1, or all of --from-truth"
        ),
    ] = None,
    seed: given.Seed = 0,
    outliers: given.Outliers = 0.0,
    drift: Annotated[
        float, typer.Option(metavar="STD", help="Each state's random step a frame, such as 1e-3.")
    ] = 0.0,
    dropouts: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of readings that are missing.")
    ] = 0.0,
    noise: Annotated[
        str, typer.Option(metavar="KIND", help="gaussian, laplace, student or none.")
    ] = "gaussian",
    truth: Annotated[Path | None, given.table_option(help="Write the true voltages too.")] = None,
    from_truth: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Read the true voltages from a table of time, bus, vm and va, or from the bundled "
            "event ieee39-fault.",
        ),
    ] = None,
    dayfirst: given.DayFirst = None,
    decimal: given.Decimal = None,
    encoding: given.Encoding = None,
    sheet: given.Sheet = None,
    forecasts: given.Forecasts = None,
) -> None:
    """Make noisy readings from a case's power flow, or from a table of true voltages.

    Example: ssopt simulate ieee14 --pmus 2,4,6,7,9,13 --frames 60 --outliers 0.03 -o readings.csv
    """
    import pandas as pd

    import ssopt
    from ssopt.io.tables.write import write_table
    from ssopt.io.truth import truth_file

    source = None if from_truth is None else truth_file(from_truth)
    how: dict[str, Any] = {
        "dayfirst": dayfirst,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    if source is None and (idle := [option(name) for name in how if how[name] is not None]):
        raise InputError(f"{listing(idle)} is for reading --from-truth, which is not given.")
    given.check_paths([output, truth], None, [case], source)
    net = ssopt.load_case(case)
    model = given.modelled(net, given.planned(net, pmus, scada, forecasts), "auto")[0]
    course = None if source is None else ssopt.read_truth(source, net, **how)
    data = ssopt.simulate(
        model, frames, seed, outliers, drift, truth=course, noise=noise, dropouts=dropouts
    )
    ssopt.write_measurements(data, target(output))
    wrote(output, f"{count(len(data.z), 'frame')} of {count(model.n_meters, 'meter')}")
    if truth is not None:
        assert data.x is not None
        tables = [model.voltages(x) for x in data.x]
        time = range(len(tables)) if data.time is None and len(tables) > 1 else data.time
        write_table(
            tables[0] if time is None else pd.concat(tables, keys=time, names=["time"]),
            target(truth),
        )
