"""The entry point: run one command, print its outcome, and turn failures into exit codes."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from qddc_hil.cli.help import Command, Commands
from qddc_hil.cli.output import BROKEN_PIPE, INTERRUPTED, Outcome, note, strict_json
from qddc_hil.cli.streams import discard, keep_columns, prepare_streams
from qddc_hil.cli.suggestion import completed
from qddc_hil.errors import Incomplete, InputError, QddcError, Refusal
from qddc_hil.files import cannot_write

_COMMANDS = "new tune demo collect synth min_rho sweep verify run replay report export probe device"

# Plain help: importing rich for it would double the time that `qddc --help` takes.
app = typer.Typer(
    cls=Commands, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
)

for _name in _COMMANDS.split():
    _command = getattr(import_module(f"qddc_hil.cli.{_name}"), _name)
    app.command(_name.replace("_", "-"), cls=Command)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"qddc-hil {version('qddc-hil')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """From coarse sensor readings to a controller with a proof.

    Exit codes: 0 success; 1 no certificate, or a violation that was not recovered from; 2 bad
    input or usage; 3 a device or link failed.
    """


def execute(arguments: Sequence[str]) -> int:
    """Run the command line ``arguments`` and return the exit code."""
    wants_json = "--json" in arguments
    try:
        outcome = app(list(arguments) or ["--help"], prog_name="qddc", standalone_mode=False)
    except Incomplete as error:
        reason = str(error)
        if command := completed(arguments, error.guess):
            reason += f"\nThis is a guess, so check it, and the limits above all:\n  {command}"
        return _fail(reason, error.exit_code, wants_json, suggestion=command)
    except QddcError as error:
        kind = error.kind if isinstance(error, Refusal) else None
        return _fail(str(error), error.exit_code, wants_json, kind)
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        return _fail(f"{message} (see --help)", InputError.exit_code, wants_json)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}", InputError.exit_code, wants_json)
    except (KeyboardInterrupt, typer.Abort):
        outcome = INTERRUPTED
    if outcome == INTERRUPTED:
        return _fail("interrupted", INTERRUPTED, wants_json)
    if not isinstance(outcome, Outcome):  # --help or --version
        return 0
    return _print(strict_json(outcome.fields) if wants_json else outcome.text, outcome.exit_code)


def _fail(
    reason: str, exit_code: int, wants_json: bool, kind: str | None = None, **more: object
) -> int:
    note(f"{'No certificate' if kind else 'Error'}: {reason}")
    if not wants_json:
        return exit_code
    cause = {"refusal": kind} if kind else {"error": reason}
    fields = {"certified": False, "reason": reason, "warnings": [], **cause, **more}
    return _print(strict_json(fields), exit_code)


def _print(result: str, exit_code: int) -> int:
    """Print a command's result, and return its exit code, which is not 0 if that fails."""
    try:
        print(keep_columns(result, sys.stdout), flush=True)
    except OSError as error:
        return _output_lost(error, exit_code)
    return exit_code


def _output_lost(error: OSError, exit_code: int) -> int:
    discard(sys.stdout)
    if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has what it wanted
        return BROKEN_PIPE
    note(f"Error: {cannot_write('standard output', error)}")
    return exit_code or InputError.exit_code


def main() -> None:
    """Run ``qddc``."""
    # The matrices are small: more BLAS threads cost start-up time and disturb a running loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_streams()
    exit_code = execute(sys.argv[1:])
    try:
        if sys.stdout is not None:
            sys.stdout.flush()  # --help and --version print for themselves
    except OSError as error:
        exit_code = _output_lost(error, exit_code)
    gc.freeze()  # the collections at exit would take a tenth of a small synthesis
    sys.exit(exit_code)
