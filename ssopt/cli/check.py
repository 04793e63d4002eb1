"""`ssopt check` and `ssopt place`: whether meters suffice, and where they should go."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import count, say
from ssopt.errors import InputError


def check(
    case: given.Case,
    measurements: given.Readings,
    model: given.ModelName = "auto",
    zero_injection: given.ZeroInjection = None,
    meters: given.MeterTable = None,
    plot: given.Plot = None,
    dayfirst: given.DayFirst = None,
    decimal: given.Decimal = None,
    encoding: given.Encoding = None,
    sheet: given.Sheet = None,
    forecasts: given.Forecasts = None,
) -> None:
    """Report observability, critical meters and conditioning.

    The table needs no values. If the meters do not determine the state, it says which to add, and
    the exit status is 3. The figure is the network, with PMUs and unobservable buses marked.

    Example: ssopt check ieee14 readings.csv --plot network.png
    """
    import numpy as np

    import ssopt
    from ssopt.errors import listing
    from ssopt.io.readings.measurements import read_coverage
    from ssopt.plots.style import save_figure

    given.check_paths([], plot, [case], measurements, meters)
    net = ssopt.load_case(case)
    data = read_coverage(
        measurements, net, meters, dayfirst=dayfirst, decimal=decimal, encoding=encoding,
        sheet=sheet,
    )  # fmt: skip
    grid, data = given.modelled(
        net, given.with_forecasts(net, data, forecasts), model, zero_injection
    )
    missing = np.isnan(data.z)
    never = missing.all(axis=0)
    report = ssopt.observability(grid, np.where(never, np.nan, 0.0))
    print(report.describe(limit=200))
    weak = []
    if report.observable:
        patterns, which = np.unique(missing, axis=0, return_inverse=True)
        weak = [
            k
            for k, gaps in enumerate(patterns)
            if (gaps != never).any()
            and not ssopt.observability(grid, np.where(gaps, np.nan, 0.0)).observable
        ]
    if weak:
        frames = np.flatnonzero(np.isin(which.ravel(), weak))
        labels = frames if data.time is None else data.time[frames]
        print(
            f"Missing readings leave {count(len(frames), 'frame')} unobservable: {listing(labels)}"
        )
    if plot is not None:
        pmus = grid.meters.bus[grid.meters.of_type("va", "v_re", "v_im") & ~never]
        save_figure(ssopt.plots.network(net, pmus, report.unobservable_buses), plot)
    if weak or not report.observable:
        raise typer.Exit(3)


def place(
    case: given.Case,
    require: Annotated[
        str | None, typer.Option(metavar="2,4", help="Buses that must have a PMU.")
    ] = None,
    forbid: Annotated[
        str | None, typer.Option(metavar="7,8", help="Buses that cannot have one.")
    ] = None,
    costs: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table with columns bus and cost; other buses cost 1."),
    ] = None,
    zero_injection: given.ZeroInjection = None,
    redundant: Annotated[
        bool, typer.Option("--redundant", help="Survive the loss of any one PMU.")
    ] = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="After this, give the best placement so far.")
    ] = 300.0,
    plot: given.Plot = None,
) -> None:
    """Find a cheapest PMU placement that makes the network observable.

    The buses are printed as --pmus takes them.

    Example: ssopt place ieee118 --zero-injection auto --plot pmus.png
    """
    import ssopt
    from ssopt.arrays import as_positive
    from ssopt.plots.style import save_figure

    given.check_paths([], plot, [case], costs)
    net = ssopt.load_case(case)
    buses = ssopt.place_pmus(
        net,
        required=given.buses(net, require, "--require"),
        forbidden=given.buses(net, forbid, "--forbid"),
        costs=None if costs is None else _read_costs(costs, isinstance(net, ssopt.Feeder)),
        **given.zero_injections(net, zero_injection),
        redundant=redundant,
        time_limit=as_positive(time_limit, "--time-limit"),
    )
    print(",".join(map(str, buses)), flush=True)
    say(f"{count(len(buses), 'PMU')} for {count(net.n_buses, 'bus')}.")
    if plot is not None:
        save_figure(ssopt.plots.network(net, buses), plot)


def _read_costs(path: Path, named: bool) -> dict[Any, float]:
    import numpy as np

    from ssopt.io.tables.read import read_table

    table = read_table(path, ("bus", "cost"))
    names = [name.strip().lower() for name in table.headers]
    if names.count("bus") != 1 or names.count("cost") != 1:
        raise InputError(f"{path} needs one column named bus and one named cost.")
    if not len(table):
        raise InputError(f"{path} has no rows below its header.")
    at = names.index("bus"), names.index("cost")
    buses: np.ndarray
    if named:
        (codes, texts), [costs] = table.labels(at[0]), table.numbers(at[1])
        buses = np.char.lower(texts)[codes]
    else:
        buses, costs = table.numbers(*at)
        table.fault(buses != np.round(buses), at[0], "{} is not a bus number")
    table.fault(~(costs >= 0) & ~table.faulty(at[1]), at[1], "{} is not a cost of zero or more")
    again = np.ones(len(buses), bool)
    again[np.unique(buses, return_index=True)[1]] = False
    table.fault(again, at[0], "bus {} has a cost already")
    table.check()
    return dict(zip(buses.astype(str if named else int).tolist(), costs.tolist(), strict=True))
