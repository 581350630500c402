"""The tables that compare a study's methods."""

from collections import Counter
from itertools import compress
from statistics import geometric_mean
from typing import Any

from specgrad.files.study_format import Plan, Row
from specgrad.report.study_results import Instance, failure_in_words, heading
from specgrad.report.table import Cell, Table

LARGE_N = 1000
_SAME_VALUE = 1e-6  # relative to max(1, |f|)
_PUBLISHED = ("nit", "nfev", "solved")


def subsets(plan: Plan, instances: list[Instance]) -> dict[str, list[Instance]]:
    """All instances; and those with and without bounds, or held out and not, if both occur."""
    problems = {problem["name"]: problem for problem in plan.problems}
    parts = {"all": instances}
    for key, names in (
        ("bounded", ("without bounds", "with bounds")),
        ("held_out", ("development", "held out")),
    ):
        halves: tuple[list[Instance], list[Instance]] = ([], [])
        for instance in instances:
            halves[problems[next(iter(instance.values()))["problem"]][key]].append(instance)
        if all(halves):
            parts.update(zip(names, halves, strict=True))
    return parts


def solved_counts(methods: list[str], parts: dict[str, list[Instance]]) -> Table:
    """How many of each part each method solves, and how its other runs ended."""
    rows = []
    for method in methods:
        runs = (instance[method] for instance in parts["all"])
        failures = Counter(failure_in_words(run) for run in runs if not run["solved"])
        solved = [sum(instance[method]["solved"] for instance in part) for part in parts.values()]
        rest = ", ".join(f"{count} {words}" for words, count in failures.most_common())
        rows.append([method, *solved, rest or None])
    header = ["method", *(f"{name} ({len(part)})" for name, part in parts.items()), "not solved"]
    return Table(header, rows)


def head_to_head(methods: list[str], parts: dict[str, list[Instance]]) -> Table:
    """The first method against each other one."""
    rows = []
    for other in methods[1:]:
        for name in [name for name in parts if "bounds" not in name]:
            pairs = [(instance[methods[0]], instance[other]) for instance in parts[name]]
            both = [(a, b) for a, b in pairs if a["solved"] and b["solved"]]
            large = [(a, b) for a, b in both if a["n"] >= LARGE_N]
            ratios = [_ratio(both, "nfev"), _ratio(both, "seconds"), _ratio(large, "seconds")]
            rows.append([other, name, len(both), *ratios, _values(both), _values(pairs)])
    header = (
        *("against", "problems", "both solve", "evaluations", "time", f"time, n ≥ {LARGE_N}"),
        *("f lower / higher, both solve", "f lower / higher, all"),
    )
    filled = [any(row[index] is not None for row in rows) for index in range(len(header))]
    return Table([*compress(header, filled)], [[*compress(row, filled)] for row in rows])


def _ratio(pairs: list[tuple[Row, Row]], key: str) -> Cell | None:
    ratios = [a[key] / b[key] for a, b in pairs if a[key] and b[key]]
    if not ratios:
        return None
    mean = geometric_mean(ratios)
    return Cell(f"{mean:.2f}" if mean >= 0.1 else f"{mean:.2g}", mean)


def _values(pairs: list[tuple[Row, Row]]) -> str:
    values = [(a["fun"], b["fun"]) for a, b in pairs if None not in (a["fun"], b["fun"])]
    gaps = [(a - b) / max(1.0, abs(a), abs(b)) for a, b in values]
    return f"{sum(gap < -_SAME_VALUE for gap in gaps)} / {sum(gap > _SAME_VALUE for gap in gaps)}"


def by_problem(methods: list[str], instances: list[Instance]) -> Table:
    """A row for each problem and seed, with each method's evaluations or its way of failing."""
    several_seeds = len({instance[methods[0]]["seed"] for instance in instances}) > 1
    keys = ["problem", "n", "seed"] if several_seeds else ["problem", "n"]
    rows = []
    for instance in instances:
        runs = [instance[method] for method in methods]
        fewest = min((run["nfev"] for run in runs if run["solved"]), default=None)
        cells = [
            Cell(f"{run['nfev']:,}", run["nfev"], run["nfev"] == fewest)
            if run["solved"]
            else Cell(failure_in_words(run))
            for run in runs
        ]
        rows.append([*(runs[0][key] for key in keys), *cells])
    return Table([*keys, *methods], rows)


def beside_published(published: list[dict[str, Any]], rows: list[Row]) -> Table:
    """Each cell of a paper's table that the study has run, beside our counts."""
    lines = []
    for theirs, ours, same in _matched(published, rows):
        counts = [source[key] for key in ("nit", "nfev") for source in (theirs, ours)]
        verdicts = [bool(theirs["solved"]), ours["solved"], same]
        lines.append([ours["problem"], ours["n"], ours["method"], *counts, *verdicts])
    twice = [f"{heading(key)}, {who}" for key in _PUBLISHED for who in ("paper", "here")]
    return Table(["problem", "n", "method", *twice, "identical"], lines)


def agreement(published: list[dict[str, Any]], rows: list[Row]) -> str:
    """How many of the paper's cells came out the same: of all, and of those marked stable."""
    cells = _matched(published, rows)
    if not cells:
        return ""
    identical = sum(same for _, _, same in cells)
    text = f"The counts are identical in {identical} of the paper's {len(cells)} cells"
    if stable := [same for theirs, _, same in cells if theirs["stable"]]:
        text += f", and in {sum(stable)} of the {len(stable)} that are stable under rounding"
    return text + "."


def _matched(published: list[dict[str, Any]], rows: list[Row]) -> list[tuple[Row, Row, bool]]:
    ours = {(row["problem"], row["method"]): row for row in rows}
    pairs = [(theirs, ours.get((theirs["problem"], theirs["method"]))) for theirs in published]
    return [(a, b, all(a[key] == b[key] for key in _PUBLISHED)) for a, b in pairs if b]
