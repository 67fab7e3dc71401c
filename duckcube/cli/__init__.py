"""The `duckcube` command's entry. It imports nothing until it is ready for Ctrl-C."""

import sys

INTERRUPTED = 130


def main() -> None:
    """Never returns."""
    try:
        from duckcube.cli.signals import handling_signals

        with handling_signals():
            from duckcube.cli.commands import run

            code = run()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        code = INTERRUPTED
    sys.exit(code)
