"""The `lfcalib` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from lfcalib import __version__
from lfcalib.cli import file_commands, rig_commands
from lfcalib.errors import Interrupted, LfcalibError

app = typer.Typer(no_args_is_help=True, add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for command in (
    rig_commands.run,
    rig_commands.resume,
    rig_commands.gui,
    file_commands.check,
    file_commands.convert,
    file_commands.grid,
    file_commands.reconstruct,
    rig_commands.devices,
    file_commands.init,
):
    app.command()(command)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"lfcalib {__version__}")
        raise typer.Exit


@app.callback(epilog="Exit status: 0 good, 1 a check failed, 2 bad input, 3 a device or disk failed, 130 interrupted.")
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Measure, check and use the point spread function of a plenoptic camera."""


def run_app(command_line: typer.Typer) -> None:
    """Turn every expected failure into one message and its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe's code page has no H′.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    warnings.showwarning = _show_warning
    try:
        command_line()
    except (LfcalibError, MemoryError, OSError) as error:
        text = f"There is not enough memory. {error}" if isinstance(error, MemoryError) else str(error)
        label = "" if isinstance(error, Interrupted) else "Error: "
        print(label + "\n".join([text, *getattr(error, "__notes__", [])]), file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 3))


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    run_app(app)
