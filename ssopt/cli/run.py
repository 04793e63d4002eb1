"""`ssopt run` and `ssopt verify`."""

from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from ssopt.cli.output import STDOUT, destination, say
from ssopt.errors import SsoptError

Jobs = Annotated[
    int | None, typer.Option("--jobs", "-j", help="Processes to use.", show_default="one a core")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def run(
    experiment: Annotated[
        str,
        typer.Argument(
            help="A TOML file, or a bundled name: bad_data, chen2017, events, feeder, outliers118, "
            "profile, solvers."
        ),
    ],
    seeds: Annotated[
        int | None, typer.Option(help="How many seeds.", show_default="the spec's")
    ] = None,
    jobs: Jobs = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="DIR",
            parser=destination,
            help="Output folder. - prints the results to standard output, and keeps no folder.",
            show_default="results/NAME",
        ),
    ] = None,
    scheduler: Scheduler = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Discard the runs that the folder holds.")
    ] = False,
    details: Annotated[
        bool, typer.Option("--details", help="Also print each scenario in full.")
    ] = False,
) -> None:
    """Run an experiment, and write its tables, figures and record.

    The same command resumes after an interruption, and more seeds extend the folder. A spec that
    names file.py:name or module:name runs that code.

    Example: ssopt run chen2017 --seeds 20
    """
    from ssopt.experiments.runner import run_experiment

    kept = out != STDOUT
    with nullcontext(out) if kept else TemporaryDirectory(prefix="ssopt-") as folder:
        try:
            results = run_experiment(
                experiment,
                seeds=seeds,
                jobs=jobs,
                out=folder,
                scheduler=scheduler,
                progress=True,
                fresh=fresh,
            )
        except KeyboardInterrupt:
            say("Interrupted." + " Finished runs are saved: run it again to resume." * kept)
            raise typer.Exit(130) from None
        print(results.to_text(details or not kept), flush=True)
    if results.reused:
        say(f"{results.reused} of {len(results.runs)} runs were already saved.")
    if kept:
        say(f"Report: {results.folder / 'report.html'}")
    if results.troubles:
        raise SsoptError(
            "Some frames were not solved or scored. The results are written all the same."
        )


def verify(
    folder: Annotated[Path, typer.Argument(help="The output folder of ssopt run.")],
    seeds: Annotated[
        int | None, typer.Option(help="Check only the first so many seeds.", show_default="all")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    tolerance: Annotated[
        float, typer.Option(help="The relative difference allowed in each value.")
    ] = 1e-6,
) -> None:
    """Run an experiment again from its output folder, and say whether the numbers match.

    The exit status is 3 if they do not. This runs any code that the folder's spec names.

    Example: ssopt verify results/chen2017
    """
    from ssopt.experiments.runner import verify_experiment

    verdict = verify_experiment(
        folder, seeds=seeds, jobs=jobs, scheduler=scheduler, progress=True, tolerance=tolerance
    )
    print(verdict, flush=True)
    if not verdict:
        raise SsoptError(f"The results in {folder} were not reproduced.")
