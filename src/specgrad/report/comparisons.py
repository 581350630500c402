"""The tables that compare a study's methods."""

from collections import Counter
from statistics import geometric_mean
from typing import Any

from specgrad.report.table import Table
from specgrad.study_format import Plan, Row

Instance = dict[str, Row]  # one problem and seed: each method's row
LARGE_N = 1000
_SAME_VALUE = 1e-6  # relative to max(1, |f|)


def subsets(plan: Plan, instances: list[Instance]) -> dict[str, list[Instance]]:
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
    rows = []
    for method in methods:
        statuses = Counter(instance[method]["status"] for instance in parts["all"])
        del statuses["converged"]
        solved = [sum(instance[method]["solved"] for instance in part) for part in parts.values()]
        rest = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
        rows.append([method, *solved, rest])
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
    return Table(header, rows)


def _ratio(pairs: list[tuple[Row, Row]], key: str) -> float | None:
    ratios = [a[key] / b[key] for a, b in pairs if a[key] and b[key]]
    return round(geometric_mean(ratios), 3) if ratios else None


def _values(pairs: list[tuple[Row, Row]]) -> str:
    values = [(a["fun"], b["fun"]) for a, b in pairs if None not in (a["fun"], b["fun"])]
    gaps = [(a - b) / max(1.0, abs(a), abs(b)) for a, b in values]
    return f"{sum(gap < -_SAME_VALUE for gap in gaps)} / {sum(gap > _SAME_VALUE for gap in gaps)}"


def beside_published(published: list[dict[str, Any]], rows: list[Row]) -> Table:
    ours, lines = {(row["problem"], row["method"]): row for row in rows}, []
    for theirs in published:
        if row := ours.get((theirs["problem"], theirs["method"])):
            same = all(row[key] == theirs[key] for key in ("nit", "nfev", "solved"))
            counts = [source[key] for key in ("nit", "nfev") for source in (theirs, row)]
            verdicts = ["yes" if flag else "no" for flag in (theirs["solved"], row["solved"], same)]
            lines.append([row["problem"], row["n"], row["method"], *counts, *verdicts])
    twice = [f"{key}, {who}" for key in ("nit", "nfev", "solved") for who in ("paper", "here")]
    return Table(["problem", "n", "method", *twice, "identical"], lines)
