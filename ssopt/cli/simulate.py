"""`ssopt simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import count, target, wrote


def simulate(
    case: given.Case,
    output: Annotated[
        Path, given.table_option("--output", "-o", help="The table of readings to write.")
    ],
    pmus: given.Pmus = None,
    scada: given.Scada = False,
    frames: Annotated[int, typer.Option(metavar="N", help="How many frames.")] = 1,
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
) -> None:
    """Make noisy readings from a case's power flow.

    Example: ssopt simulate ieee14 --pmus 2,4,6,7,9,13 --frames 60 --outliers 0.03 -o readings.csv
    """
    import pandas as pd

    import ssopt
    from ssopt.io.tables.write import write_table

    given.check_paths([output, truth], None, [case])
    net = ssopt.load_case(case)
    model = (ssopt.ACModel if scada else ssopt.PMUModel)(
        net, given.planned_meters(net, pmus, scada)
    )
    data = ssopt.simulate(model, frames, seed, outliers, drift, noise=noise, dropouts=dropouts)
    ssopt.write_measurements(data, target(output))
    wrote(output, f"{count(frames, 'frame')} of {count(model.n_meters, 'meter')}")
    if truth is not None:
        assert data.x is not None
        tables = [model.voltages(x) for x in data.x]
        write_table(
            pd.concat(tables, keys=range(frames), names=["time"]) if frames > 1 else tables[0],
            target(truth),
        )
