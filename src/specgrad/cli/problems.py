"""``specgrad problems``."""

import argparse
import fnmatch
import sys

from specgrad.files.storage import to_json
from specgrad.problems.classic import CLASSICS
from specgrad.problems.sif import files
from specgrad.problems.sif.catalog import Entry, Filter, survey
from specgrad.report.table import Table

_COLUMNS = ("name", "n", "bounds", "constraints", "classification", "source", "params")


def run(args: argparse.Namespace) -> int:
    """List the built-in problems, the bundled SIF examples and those in $MASTSIF."""

    def named(name: str) -> bool:
        return fnmatch.fnmatchcase(name.upper(), args.pattern.upper())

    found = [
        (Entry(name, classic.n, classic.bounds is not None), "built-in", "")
        for name, classic in CLASSICS.items()
        if named(name)
    ]
    collection = files.sif_files(files.collection())
    for source, paths in (("example", files.sif_files(files.EXAMPLES)), ("MASTSIF", collection)):
        chosen = [path for name, path in paths.items() if named(name)]
        for _, params, entry in survey(chosen, args.usual_sizes, None, args.constraints):
            found.append(
                (entry, source, " ".join(f"{key}={value}" for key, value in params.items()))
            )
    wanted = Filter(args.min_n, args.max_n, args.bounds, args.classification, args.constraints)
    rows = [
        (entry.name, entry.n, entry.bounded, entry.m, entry.classification, source, params)
        for entry, source, params in found
        if wanted.admits(entry)
    ]
    if args.json:
        print(to_json([dict(zip(_COLUMNS, row, strict=True)) for row in rows]), end="")
    else:
        print(Table(_COLUMNS, rows).as_text())
    if not collection:
        print(f"MASTSIF names no folder of SIF files. {files.HOW_TO_GET}", file=sys.stderr)
    return 0
