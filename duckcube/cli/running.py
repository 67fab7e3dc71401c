"""Running a command: how whatever goes wrong becomes one line and an exit code."""

import os
import sys
import warnings
from typing import Any

import click

from duckcube.cli.commands import duckcube
from duckcube.values.disk import is_disk_full
from duckcube.values.errors import CubeError
from duckcube.values.text import printable

FAILED = 1


def run() -> Any:
    warnings.showwarning = lambda message, *_: _say(f"Warning: {message}")
    try:
        return duckcube.main(prog_name="duckcube", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "duckcube"
        _say(f"Error: {error.format_message()} See `{command} --help`.")
        return error.exit_code
    except click.Abort:
        raise KeyboardInterrupt from None
    except (CubeError, OSError, UnicodeError, MemoryError) as error:
        if is_disk_full(error):
            _say(f"Error: The disk is full ({error}). Free some space, or write to another disk.")
            _drop_unwritten_output()
        else:
            _say(f"Error: {str(error) or 'Out of memory.'}")
        return FAILED


def _drop_unwritten_output() -> None:
    """Or else Python tries again as it exits, and reports that in its own words."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)
