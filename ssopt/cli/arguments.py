"""The arguments that several commands take, and what they turn into."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssopt.cli.output import STDOUT, destination, say
from ssopt.errors import InputError, unknown

if TYPE_CHECKING:
    from ssopt.grid.kinds import Grid
    from ssopt.models.measurements import Measurements
    from ssopt.models.metered import MeteredModel
    from ssopt.models.meters import Meters


def table_option(*flags: str, help: str) -> Any:
    """An option that names a table to write."""
    help += " - is standard output."
    return typer.Option(*flags, metavar="FILE", parser=destination, help=help)


Case = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="ieee14, ieee30, ieee57, ieee118, ieee300, the feeder ieee13, a MATPOWER case's "
        "name, a .m or .mat file, a folder of CSV tables, a pandapower .json or an OpenDSS "
        ".dss file.",
    ),
]
Readings = Annotated[
    Path,
    typer.Argument(
        metavar="MEASUREMENTS", help="A CSV, TSV, xlsx or Parquet table, or a pandapower file."
    ),
]
EstimatorName = Annotated[
    str,
    typer.Option(
        "--estimator",
        "-e",
        metavar="NAME",
        help="wls, lav, chebyshev, huber or ql, qc, sr, hampel or ms, shgm, mhe, rmhe, kalman, "
        "socp, sdp.",
    ),
]
ModelName = Annotated[
    str,
    typer.Option(
        metavar="auto|pmu|dc|ac", help="auto is pmu if all readings are phasors, and else ac."
    ),
]
WindowLength = Annotated[
    int | None,
    typer.Option(metavar="N", help="Frames in the window.", show_default="1; 3 for mhe and rmhe"),
]
MeterTable = Annotated[
    Path | None, typer.Option(metavar="FILE", help="What each column of a wide table is.")
]
ZeroInjection = Annotated[
    str | None,
    typer.Option(
        metavar="auto|none|7,9",
        help="Buses that inject exactly nothing; auto takes those with no load or generator.",
        show_default="none; on a feeder, auto but for metered injections",
    ),
]
Forecasts = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE",
        help="Add a feeder's loads as pseudo-measurements, with this error, such as 0.3.",
    ),
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a figure: .png, .pdf or .svg.")
]
Output = Annotated[
    Path | None, table_option("--output", "-o", help="Write a .csv, .tsv, .xlsx or .parquet.")
]
DayFirst = Annotated[
    bool | None,
    typer.Option("--dayfirst/--monthfirst", help="How to read a date such as 01/02/2024."),
]
Decimal = Annotated[
    str | None, typer.Option(metavar=".|,", help="The decimal mark, if the table leaves it open.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of a table that is not Unicode.")
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet.")]
Pmus = Annotated[
    str | None,
    typer.Option(
        metavar="2,4,6|optimal|all",
        help="The buses with a PMU.",
        show_default="optimal, unless --scada",
    ),
]
Scada = Annotated[
    bool, typer.Option("--scada", help="Read all magnitudes, injections and from-end flows.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The random seed.")]
Outliers = Annotated[
    float, typer.Option(metavar="SHARE", help="The share of readings with ten times the noise.")
]


def numbers(text: str | None, flag: str, kind: type = int) -> list[Any]:
    """A list such as 2,4,6."""
    try:
        return [kind(word) for word in (text or "").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}.") from None


def settings(items: Iterable[str] | None, flag: str) -> dict[str, Any]:
    """KEY=VALUE pairs. A value that reads as a number, true or false is one."""
    result = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {item!r}.")
        try:
            result[key.strip()] = json.loads(value.lower())
        except ValueError:
            result[key.strip()] = value
    return result


def buses(net: "Grid", text: str | None, flag: str) -> list[Any]:
    """A feeder's have names."""
    from ssopt import Feeder

    return numbers(text, flag, str if isinstance(net, Feeder) else int)


def zero_injections(net: "Grid", text: str | None) -> dict[str, Any]:
    """The argument that the flag stands for; none, if it is not given."""
    if text is None:
        return {}
    chosen = text == "auto" if text in ("auto", "none") else buses(net, text, "--zero-injection")
    return {"zero_injection": chosen or False}


def with_forecasts(net: "Grid", data: "Measurements", error: float | None) -> "Measurements":
    from ssopt import pseudo_measurements

    return data if error is None else pseudo_measurements(net, data, error=error)


def planned(net: "Grid", pmus: str | None, scada: bool, forecasts: float | None) -> "Measurements":
    """The meters that these flags ask for, with no frames."""
    import numpy as np

    from ssopt import Measurements

    meters = _planned_meters(net, pmus, scada)
    return with_forecasts(net, Measurements(meters, np.zeros((0, len(meters)))), forecasts)


def _planned_meters(net: "Grid", pmus: str | None, scada: bool) -> "Meters":
    from ssopt import place_pmus, pmu_meters, scada_meters

    if pmus is None and scada:
        return scada_meters(net)
    if pmus in (None, "optimal"):
        meters = pmu_meters(net, place_pmus(net))
    else:
        meters = pmu_meters(net, None if pmus == "all" else buses(net, pmus, "--pmus"))
    return scada_meters(net) + meters if scada else meters


def modelled(
    net: "Grid", data: "Measurements", name: str, zero_injection: str | None = None
) -> tuple["MeteredModel", "Measurements"]:
    """The named model of these readings, and those of them that it can use."""
    from dataclasses import replace

    from ssopt import ACModel, DCModel, PMUModel
    from ssopt.grid.kinds import balanced
    from ssopt.models.balanced.dc import DC_TYPES
    from ssopt.models.balanced.pmu import all_phasors

    kinds: dict[str, Any] = {"pmu": PMUModel, "dc": DCModel, "ac": ACModel}
    meters, name = data.meters, name.lower()
    assert meters is not None
    if name == "auto":
        name = "pmu" if all_phasors(net, meters) else "ac"
    if name not in kinds:
        raise unknown("model", name, ["auto", *kinds])
    if name == "dc":
        balanced(net, "The DC model")
    if name == "dc" and not (used := meters.of_type(*DC_TYPES)).all():
        if not used.any():
            raise InputError("The DC model reads only p and va, and there are no such readings.")
        say(f"The DC model reads only p and va: {(~used).sum()} other meters are left out.")
        data = replace(data, meters=meters[used], z=data.z[:, used])
    return kinds[name](net, data.meters, **zero_injections(net, zero_injection)), data


def check_paths(
    tables: list[Path | None],
    plot: Path | None,
    cases: Iterable[str],
    *inputs: Path | None,
    case: Path | None = None,
) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    from ssopt.io.files import check_outputs
    from ssopt.io.networks.cases import case_file, case_files, case_format
    from ssopt.io.tables import write as results
    from ssopt.plots import style

    if plot is not None:
        style.check_format(plot)
    if case == STDOUT:
        raise InputError("A case cannot go to standard output. Name a file or a folder.")
    if case is not None:
        case_format(case)
    if tables.count(STDOUT) > 1:
        raise InputError("Two tables would go to standard output. Give one of them a file.")
    files = [table for table in tables if table not in (None, STDOUT)]
    for table in filter(None, files):
        results.check_format(table)
    check_outputs(
        [*files, plot],
        [
            *(file for own in filter(None, map(case_file, cases)) for file in case_files(own)),
            *inputs,
        ],
        case,
    )
