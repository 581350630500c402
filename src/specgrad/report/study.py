"""``results.csv``, ``report.html``, PDF figures and LaTeX tables for a study's folder."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from specgrad.errors import InputError
from specgrad.report import comparisons
from specgrad.report.comparisons import Instance
from specgrad.report.figures import save_figure
from specgrad.report.latex import write_latex
from specgrad.report.page import Section, write_page
from specgrad.report.profiles import performance_ratios, profile, profile_figure
from specgrad.report.table import Table
from specgrad.report.traces import trace_figure
from specgrad.storage import write_csv
from specgrad.study_format import Plan, Row, StudyFolder

_SHOWN = ("problem", "n", "method", "seed", "status", "nit", "nfev", "seconds", "fun", "residual")
_COSTS = {"nfev": ("evaluations", 1.0), "nit": ("iterations", 1.0), "seconds": ("time", 1e-6)}


def read_results(path: Path) -> tuple[Plan, list[Row]]:
    folder = StudyFolder(path)
    plan, rows = folder.read()[0], []
    for job in plan.jobs():
        if (stored := folder.row(job["index"])) is not None:
            problem = job["problem"]
            known = (problem["name"], problem["n"], job["method"]["name"], job["seed"])
            row = dict.fromkeys(_SHOWN) | dict(zip(_SHOWN, known, strict=False)) | stored
            rows.append(row | {"solved": row["status"] == "converged"})
    return plan, rows


def report_study(path: Path) -> str:
    """Write the report, and return its summary as text."""
    plan, rows = read_results(path)
    methods = [method["name"] for method in plan.methods]
    columns = [key for key in dict.fromkeys(key for row in rows for key in row) if key != "trace"]
    grouped: dict[tuple[str, int], Instance] = {}
    for row in rows:
        grouped.setdefault((row["problem"], row["seed"]), {})[row["method"]] = row
    instances = [instance for instance in grouped.values() if len(instance) == len(methods)]
    if not instances:
        raise InputError(f"No problem in {path} has all its runs yet. Run specgrad bench again.")
    write_csv(path / "results.csv", columns, rows)

    parts = comparisons.subsets(plan, instances)
    profiles, best = profiles_of(methods, instances)
    traces = _traces(instances)
    shown = [key for key in columns if key not in ("solved", "ngev")]
    tables = {
        "solved": comparisons.solved_counts(methods, parts),
        "best": best,
        "head_to_head": comparisons.head_to_head(methods, parts),
        "published": comparisons.beside_published(plan.published, rows),
        "results": Table(_SHOWN, [[row[key] for key in _SHOWN] for row in rows]),
    }
    tables = {name: table for name, table in tables.items() if table.rows}
    for name, figure in (profiles | traces).items():
        save_figure(figure, path / "figures" / f"{name}.pdf")
    write_latex(path, tables, profiles | traces)

    environments = StudyFolder(path).read()[1]
    facts = [plan.settings, *({m["name"]: m["options"]} for m in plan.methods if m["options"])]
    record = [[key, str(value)] for part in (*facts, *environments) for key, value in part.items()]
    sections = [
        Section(
            "Solved", "Judged at the returned point, by one test for all.", {}, tables["solved"]
        ),
        Section(
            "Performance profiles",
            "The table has the profiles at τ = 1: how often a method is the best, ties included.",
            profiles,
            best,
        ),
        Section(
            f"{methods[0]} against the others",
            "Ratios are geometric means over the problems that both solve; below 1 favours "
            f"{methods[0]}. Values of f differ when they are 1e-6 · max(1, |f|) apart.",
            table=tables.get("head_to_head"),
        ),
        Section("Beside the published table", table=tables.get("published")),
        Section("Convergence", figures=traces),
        Section("All runs", table=Table(shown, [[row.get(key) for key in shown] for row in rows])),
        Section("Settings, versions and machine", table=Table(("name", "value"), record)),
    ]
    notes = _notes(plan, len(rows))
    write_page(path / "report.html", plan.title, notes, sections)
    summary = [
        tables[name].as_text() for name in ("solved", "best", "head_to_head") if name in tables
    ]
    return "\n\n".join([" ".join(notes), *summary, f"Report: {path / 'report.html'}"])


def profiles_of(methods: list[str], instances: list[Instance]) -> tuple[dict[str, Figure], Table]:
    figures, shares = {}, []
    for key, (name, unit) in _COSTS.items():
        costs = [[i[m][key] if i[m]["solved"] else np.inf for m in methods] for i in instances]
        ratios = performance_ratios(np.array(costs, float), unit)
        figures[f"profile_{name}"] = profile_figure(ratios, methods, name)
        shares.append([round(100 * float(profile(r, np.ones(1))[0]), 1) for r in ratios.T])
    header = ["method", *(f"best in {name} (%)" for name, _ in _COSTS.values())]
    return figures, Table(header, list(zip(methods, *shares, strict=True)))


def _traces(instances: list[Instance]) -> dict[str, Figure]:
    """For each traced problem, its first seed."""
    by_problem: dict[str, dict[str, dict[str, list[float]]]] = {}
    for instance in instances:
        if traced := {name: row["trace"] for name, row in instance.items() if "trace" in row}:
            by_problem.setdefault(next(iter(instance.values()))["problem"], traced)
    return {
        f"trace_{number}_{key}": trace_figure(histories, key, problem)
        for number, (problem, histories) in enumerate(by_problem.items(), 1)
        for key in ("fun", "residual")
    }


def _notes(plan: Plan, finished: int) -> list[str]:
    settings, total = plan.settings, len(plan.problems) * len(plan.methods) * len(plan.seeds)
    units = {"max_iter": "iterations", "max_eval": "evaluations", "max_time": "s"}
    limits = [
        f"{settings[key]:,g} {unit}" for key, unit in units.items() if settings[key] is not None
    ]
    notes = [
        f"Solved means that the {settings['norm']}-norm of P(x − g) − x is at most "
        f"{settings['tol']:g}" + (f", within {' and '.join(limits)}." if limits else ".")
    ]
    if plan.preset:
        notes.append(f"The study ran with its preset {plan.preset}.")
    if finished < total:
        notes.append(
            f"UNFINISHED: {finished} of {total} runs. Only finished problems are compared."
        )
    return notes
