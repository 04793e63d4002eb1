"""The command line. Each command imports what it needs, so that --help answers at once."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from ssopt import __version__
from ssopt.cli import check, compare, diagnose, estimate, run, simulate
from ssopt.cli.output import guarded_stdout
from ssopt.errors import InputError, SsoptError, SsoptWarning, command_line

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    estimate.estimate,
    diagnose.diagnose,
    simulate.simulate,
    check.check,
    check.place,
    compare.compare,
    run.run,
    run.verify,
):
    _app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ssopt {__version__}")
        raise typer.Exit


@_app.callback()
def _ssopt(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Power-system state estimation, stated as convex programs.

    Exit status: 0 done, 2 bad input, 3 not solved.

    Example: ssopt run chen2017
    """
    # An experiment is set in its spec, whose keys are the names that Python uses.
    if context.invoked_subcommand not in ("run", "verify"):
        context.with_resource(command_line())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show is no error
            stream.reconfigure(errors="backslashreplace")
    try:
        with guarded_stdout(), warnings.catch_warnings():
            warnings.simplefilter("default", SsoptWarning)
            warnings.showwarning = _show_warning
            _app(args=arguments, prog_name="ssopt")
    except SsoptError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
    except MemoryError:
        print("Error: There is not enough memory. Try fewer frames.", file=sys.stderr)
        sys.exit(3)
