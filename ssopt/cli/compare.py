"""`ssopt compare`."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ssopt.cli import arguments as given
from ssopt.cli.output import count, deliver, say
from ssopt.errors import InputError

if TYPE_CHECKING:
    from ssopt.estimators.base import Estimator
    from ssopt.formulation.program import Program

_FORMATS = {
    "first_ms": ".1f",
    "ms": ".2f",
    "iterations": ".0f",
    "objective": ".8g",
    "gap": ".1e",
    "distance": ".1e",
    "optimality": ".1e",
    "violation": ".1e",
}


def compare(
    cases: Annotated[
        list[str], typer.Argument(metavar="CASE...", help="Networks, as for ssopt estimate.")
    ],
    estimator: given.EstimatorName = "wls",
    model: given.ModelName = "auto",
    solver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeatable.", show_default="all that can take it"),
    ] = None,
    solver_option: Annotated[
        list[str] | None,
        typer.Option(metavar="SOLVER.KEY=VALUE", help="Such as admm.rho=10. Repeatable."),
    ] = None,
    window: given.WindowLength = None,
    pmus: given.Pmus = None,
    scada: given.Scada = False,
    zero_injection: given.ZeroInjection = None,
    frames: Annotated[int, typer.Option(metavar="N", help="How many frames to time.")] = 5,
    seed: given.Seed = 0,
    outliers: given.Outliers = 0.03,
    output: given.Output = None,
    plot: given.Plot = None,
    forecasts: given.Forecasts = None,
) -> None:
    """Solve one program on every solver that can take it.

    The program is the estimator's first of each simulated frame. first_ms includes the set-up, and
    ms is the median of the later frames. gap and distance are from the best answer. The figure
    has the times, against grid size if there are several cases, and ADMM's residuals.

    Example: ssopt compare ieee14 ieee118 ieee300 --estimator huber --plot solvers.png
    """
    import pandas as pd

    import ssopt
    from ssopt.arrays import as_count
    from ssopt.plots.style import save_figure

    given.check_paths([output], plot, cases)
    frames = as_count(frames, "--frames")
    scada = scada or (pmus is None and model.lower() in ("ac", "dc"))
    options: dict[str, dict[str, Any]] = {}
    for key, value in given.settings(solver_option, "--solver-option").items():
        name, dot, option = key.partition(".")
        if not dot:
            raise InputError(f"--solver-option takes SOLVER.KEY=VALUE, such as admm.{key}={value}.")
        options.setdefault(name, {})[option] = value
    names = [name for item in solver or () for name in item.split(",")] or None

    comparisons, tables, relaxed = [], [], estimator.lower() in ("socp", "sdp")
    for net in [ssopt.load_case(case) for case in cases]:
        blank = given.planned(net, pmus, scada or relaxed, forecasts)
        grid = given.modelled(net, blank, model, zero_injection)[0]
        # The estimator only carries the past from frame to frame, so any quick solver will do.
        settings: dict[str, Any] = (
            {} if window is None else {"window": as_count(window, "--window")}
        )
        if estimator.lower() not in ("lav", "chebyshev") and not relaxed:
            settings["solver"] = "direct"
        chosen = ssopt.make_estimator(estimator, grid, **settings)
        programs = _programs(chosen, frames, seed, outliers)
        rows = sum(len(term.b) for term in programs[0].terms)
        say(f"{net.name}: {count(programs[0].size, 'unknown')}, {count(rows, 'row')}.")
        comparisons.append(
            ssopt.compare(programs, names, solver_options=options, progress=sys.stderr.isatty())
        )
        tables.append(comparisons[-1].table.reset_index())
        tables[-1].insert(0, "case", net.name)

    table = pd.concat(tables, ignore_index=True)
    brief = output is None and sys.stdout.isatty()
    deliver(table.drop(columns=["reason", "violation"]) if brief else table, output, _FORMATS)
    for row in table[table["reason"] != ""].itertuples():
        say(f"{row.case}, {row.solver}: {row.reason}")
    if plot is not None:
        save_figure(ssopt.plots.solvers(comparisons), plot)
    if not all(comparison.solutions for comparison in comparisons):
        raise typer.Exit(3)


def _programs(estimator: "Estimator", frames: int, seed: int, outliers: float) -> list["Program"]:
    """Each frame's program, from when the window is full."""
    from ssopt import simulate

    model, filling, programs = estimator.model, estimator.window, []
    drift = 1e-3 if estimator.arrival else 0.0
    for k, z in enumerate(simulate(model, filling + frames, seed, outliers, drift).z):
        if k >= filling:
            programs.append(estimator.program(z))
        estimator.step(z)
    return programs
