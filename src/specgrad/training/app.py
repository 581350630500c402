"""The entry point of ``train.py`` and ``specgrad-train``. It speaks before it imports anything."""

import sys

from specgrad.exits import clean_exit

# With these flags Hydra only prints, and what it prints may be piped into a file.
_QUERIES = "-h --help --hydra-help -c --cfg -i --info -sc --shell-completion --version"


def main() -> None:
    """Run the command line in ``sys.argv``, and exit with its status."""
    sys.exit(clean_exit(_run))


def _run() -> None:
    if not any(argument.partition("=")[0] in _QUERIES.split() for argument in sys.argv[1:]):
        print("Starting: loading PyTorch and the data.", flush=True)
    from specgrad.training.launch import launch

    launch()
