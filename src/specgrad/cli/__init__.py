"""The ``specgrad`` command. A subcommand's module loads only when it runs, so --help is quick."""

import importlib
import sys
from collections.abc import Sequence

from specgrad.cli.arguments import build_parser
from specgrad.exits import clean_exit


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default ``sys.argv``'s, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # an ASCII or Windows console must not end the run
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    return clean_exit(lambda: importlib.import_module(f"specgrad.cli.{args.command}").run(args))
