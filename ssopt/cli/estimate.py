"""`ssopt estimate`."""

import sys
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import STDOUT, count, deliver, neat, say, target
from ssopt.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

    from ssopt.estimators.base import Estimator
    from ssopt.estimators.result import Result

_VOLTAGES = {"vm": ".5f", "va": ".4f", "vm_std": ".5f", "va_std": ".4f"}
_VOLTAGES |= {"unbalance": ".5f", "unbalance_std": ".5f"}
_SUSPECTS = {"reading": ".5g", "fitted": ".5g", "normalised_residual": ".2f", "weight": ".2f"}
_LISTED = 20
_DIAGNOSE = "If the network may be wrong, and not the meters, run `ssopt diagnose`."
# A frame with one of these statuses has an estimate to use. Any other, known or not, is in doubt.
_ROUTINE = {
    "optimal": "",
    "restarted": "The past no longer fitted, and was dropped, in {}.",
    "lagging": "The estimate lagged the readings in {}. Try --q auto.",
    "predicted": "Some buses had no recent readings in {}.",
    "iteration limit": "The iterations ran out in {}.",
}


def estimate(
    case: given.Case,
    measurements: given.Readings,
    estimator: given.EstimatorName = "wls",
    model: given.ModelName = "auto",
    solver: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="osqp, highs, direct (the fastest), cvxpy, cvxpy:NAME, admm, qr or svd.",
            show_default="by estimator and model",
        ),
    ] = None,
    solver_option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A solver's option. Repeatable.")
    ] = None,
    window: given.WindowLength = None,
    thresholds: Annotated[
        str | None,
        typer.Option(
            metavar="A[,B,R]",
            help="The loss's thresholds in sigmas, or that of --bad-data.",
            show_default="3,4,5",
        ),
    ] = None,
    q: Annotated[
        str | None,
        typer.Option(
            "--q",
            metavar="auto|VARIANCE",
            help="How far the state moves in a frame, for mhe, rmhe and kalman. auto learns it.",
            show_default="1e-6",
        ),
    ] = None,
    bad_data: Annotated[
        bool,
        typer.Option(
            "--bad-data",
            help="With wls, remove readings by their normalised residuals. List every suspect.",
        ),
    ] = False,
    confidence: Annotated[
        float, typer.Option(metavar="LEVEL", help="Of the chi-square test.")
    ] = 0.99,
    zero_injection: given.ZeroInjection = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="linear|flat|relaxation",
            help="Where Gauss-Newton starts.",
            show_default="linear",
        ),
    ] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Estimate what is observable; leave the rest empty.")
    ] = False,
    error_bars: Annotated[
        bool, typer.Option("--error-bars", help="Add the standard deviations vm_std and va_std.")
    ] = False,
    meters: given.MeterTable = None,
    output: given.Output = None,
    suspects: Annotated[Path | None, given.table_option(help="Write the suspect readings.")] = None,
    flows: Annotated[
        Path | None, given.table_option(help="Write the branch flows, in per unit.")
    ] = None,
    plot: given.Plot = None,
    dayfirst: given.DayFirst = None,
    decimal: given.Decimal = None,
    encoding: given.Encoding = None,
    sheet: given.Sheet = None,
    forecasts: given.Forecasts = None,
) -> None:
    """Estimate bus voltages from a table of readings.

    The columns are time (if the input has it), bus, vm in per unit and va in degrees; for a feeder,
    also phase and unbalance. The figure is the last frame's voltage profile.

    Example: ssopt estimate ieee14 readings.csv --estimator hampel -o voltages.csv
    """
    import ssopt
    from ssopt.arrays import as_count, as_positive
    from ssopt.io.tables.write import write_table
    from ssopt.plots.style import save_figure

    if not 0 < confidence < 1:
        raise InputError(f"--confidence must lie between 0 and 1, not {confidence:g}.")
    if bad_data and estimator.lower() in ("mhe", "kalman", "socp", "sdp"):
        raise InputError(f"{estimator} cannot act on bad data. Use rmhe, or wls with --bad-data.")
    given.check_paths([output or STDOUT, suspects, flows], plot, [case], measurements, meters)
    net = ssopt.load_case(case)
    data = ssopt.read_measurements(
        measurements, net, meters, dayfirst=dayfirst, decimal=decimal, encoding=encoding,
        sheet=sheet,
    )  # fmt: skip
    grid, data = given.modelled(
        net, given.with_forecasts(net, data, forecasts), model, zero_injection
    )
    options: dict[str, Any] = {
        "solver_options": given.settings(solver_option, "--solver-option"),
        "window": None if window is None else as_count(window, "--window"),
        "thresholds": given.numbers(thresholds, "--thresholds", float) or None,
        "Q": _variance(q),
        "bad_data": True if bad_data and estimator.lower() == "wls" else None,
        "start": start,
        "unobservable": "nan" if partial else None,
    }
    if options["bad_data"] and options["thresholds"]:
        limit, *more = options.pop("thresholds")
        if more:
            raise InputError("With --bad-data, --thresholds takes one number.")
        options["bad_data_threshold"] = as_positive(limit, "--thresholds")
    options = {name: value for name, value in options.items() if value is not None}
    # With no --solver, None goes down: only a solver that nobody named may hand over to another.
    chosen = ssopt.make_estimator(estimator, grid, solver=solver, **options)
    with redirect_stdout(sys.stderr):  # OSQP prints its errors, and they are not results
        result = chosen.run(data, error_bars=error_bars, progress=sys.stderr.isatty())
    if len(result.failures) == len(result.x):
        raise typer.Exit(3)

    def tidy(table: "pd.DataFrame") -> "pd.DataFrame":
        return table.drop(columns="frame") if data.time is None and len(data.z) == 1 else table

    deliver(tidy(result.to_frame()), output, _VOLTAGES)
    found = tidy(_in_degrees(result))
    if suspects is not None:
        write_table(found, target(suspects))
    if flows is not None:
        write_table(tidy(result.flows), target(flows))
    if plot is not None:
        save_figure(ssopt.plots.voltage_profile(result), plot)
    _summarise(estimator, chosen, result, confidence, bad_data)
    _list(found, bad_data)
    if not result.frames["status"].isin(list(_ROUTINE)).all():
        raise typer.Exit(3)


def _variance(text: str | None) -> float | str | None:
    if text is None or text.strip().lower() == "auto":
        return text
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--q must be auto or a number, not {text!r}.") from None


def _in_degrees(result: "Result") -> "pd.DataFrame":
    """The suspects, with angles as tables have them."""
    import numpy as np

    from ssopt.models.meters import ANGLE_TYPES

    table, meters = result.suspects.copy(), result.model.meters
    assert meters is not None
    scale = np.where(meters.of_type(*ANGLE_TYPES), 180 / np.pi, 1.0)
    for name in ("reading", "fitted"):
        table[name] = table[name] * scale[table["meter"].to_numpy(dtype=int)]
    return table.drop(columns="meter").rename(columns={"name": "meter"})


def _summarise(
    name: str, estimator: "Estimator", result: "Result", confidence: float, cleaned: bool
) -> None:
    import numpy as np

    model, frames = result.model, result.frames
    arrival = estimator.arrival
    say(
        f"{name.lower()} on the {type(model).__name__.removesuffix('Model')} model, solver "
        f"{_solvers(estimator, frames)}{f', {arrival} arrival cost' if arrival else ''}: "
        f"{count(len(frames), 'frame')} of {count(model.n_meters, 'meter')}, "
        f"{1e3 * np.median(result.seconds):.3g} ms a frame."
    )
    for status, rows in frames.groupby("status", sort=False):
        some = count(len(rows), "frame")
        if status not in _ROUTINE:
            say(f"The status is {status!r} in {some} ({rows.index.name} {listing(rows.index, 5)}).")
        elif status != "optimal":
            say(_ROUTINE[status].format(some))
    if (bound := getattr(result.last, "lower_bound", None)) is not None and result.last:
        say(
            f"The last frame's voltages cost {result.last.objective:.6g}, and none can cost less "
            f"than {bound:.6g}."
        )
    if len(learnt := result.learnt.dropna()) and "memory" in learnt:
        say(
            f"The past was worth {learnt['memory'].median():.2g} frames at the median, and was "
            f"dropped at some buses in {count(int((learnt['opened'] > 0).sum()), 'frame')}."
        )
    solved = np.delete(result.x, list(result.failures), axis=0)
    if lost := int(np.isnan(solved).any(axis=1).sum()):
        say(f"Unobservable buses are left empty in {count(lost, 'frame')}.")
    tested = frames["p_value"].dropna()
    if len(tested) and not cleaned:
        failed = int((tested < 1 - confidence).sum())
        # Over many frames some fail by chance, and that is no reason to look for bad data.
        clear = tested.min() * len(tested) < 1 - confidence
        say(
            f"The chi-square test at {100 * confidence:g}% "
            + (f"fails in {failed} of {count(len(tested), 'frame')}." if failed else "passes.")
            + f" Try --bad-data, or a robust estimator such as hampel or rmhe. {_DIAGNOSE}"
            * bool(clear)
        )


def _solvers(estimator: "Estimator", frames: "pd.DataFrame") -> str:
    """The solvers that gave the estimates, which need not be the one that was tried first."""
    used = Counter(name for name in frames.get("solver", ()) if isinstance(name, str) and name)
    if len(used) < 2:
        return next(iter(used), estimator.solver.name)
    return " and ".join(f"{name} ({count(n, 'frame')})" for name, n in used.items())


def _list(suspects: "pd.DataFrame", in_full: bool) -> None:
    if not len(suspects):
        if in_full:
            say("No reading is suspect.")
        return
    cut = not in_full and len(suspects) > _LISTED
    shown = suspects.nlargest(_LISTED, "normalised_residual").sort_index() if cut else suspects
    if not shown["indistinguishable_from"].any():
        shown = shown.drop(columns="indistinguishable_from")
    rest = f"; the worst {_LISTED} (--bad-data lists all)" if cut else ""
    say(f"{count(len(suspects), 'suspect reading')}, in per unit and degrees{rest}:")
    say(neat(shown, _SUSPECTS))
    if len(suspects) > 1:
        say(_DIAGNOSE)
