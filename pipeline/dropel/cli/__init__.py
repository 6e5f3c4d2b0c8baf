"""The `dropel` command: runs a subcommand, and turns every ending into an exit code."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from dropel.cli.commands import root
from dropel.terminal import complain
from dropel.terminal.streams import spell_out_unencodable
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores.faults import is_refusal

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def main() -> NoReturn:
    spell_out_unencodable()
    # A scheduler's SIGTERM gets the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(invoke(sys.argv[1:]))


def invoke(arguments: Sequence[str]) -> int:
    try:
        return root.main(list(arguments), prog_name="dropel", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "dropel"
        complain(f"{error.format_message()}\nSee '{command} --help'.")
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("DROPEL_DEBUG"):
            raise
        complain(_explain(error))
        return BAD_INPUT if isinstance(error, InputError) or is_refusal(error) else FAILED


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, InputError | RunError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Try fewer --workers, policies or radii."
    return (
        f"{type(error).__name__}: {error}\n"
        "dropel did not expect this. Run it again with DROPEL_DEBUG=1 to see where it happened."
    )
