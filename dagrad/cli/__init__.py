"""The `dagrad` command. It imports JAX only once it has work to do."""

import sys
from collections.abc import Sequence
from io import TextIOWrapper

from cyclopts import App, CycloptsError, Parameter

import dagrad
from dagrad.cli.analyse import analyse
from dagrad.cli.check_adjoint import check_adjoint
from dagrad.cli.cycle import cycle
from dagrad.cli.demo import demo
from dagrad.cli.inspect import inspect
from dagrad.cli.sample import sample
from dagrad.cli.twin import twin
from dagrad.errors import AnalysisError, InputError

COMMANDS = analyse, check_adjoint, cycle, demo, inspect, sample, twin


def application() -> App:
    app = App(
        name="dagrad",
        help="Differentiable data assimilation in JAX.",
        version=dagrad.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for command in COMMANDS:
        app.command(command)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for a user's mistake and 1 for a failed solve or check."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may be in any script
    try:
        application()(arguments, exit_on_error=False, print_error=False)
    except (CycloptsError, InputError, OSError) as error:
        print(f"dagrad: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("dagrad: Out of memory. Ask for a smaller run, grid or ensemble.", file=sys.stderr)
        return 2
    except AnalysisError as error:
        print(f"dagrad: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
