"""``results.csv``, ``report.html``, PDF figures and LaTeX tables for a study's folder."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from specgrad.files.storage import write_csv
from specgrad.files.study_format import FAILURES
from specgrad.report import comparisons
from specgrad.report.figures import scientific
from specgrad.report.page import Section, write_report
from specgrad.report.profiles import (
    costs_to_accuracy,
    performance_ratios,
    profile,
    profile_figure,
    ratio_label,
)
from specgrad.report.study_results import NEAR_BEST, StudyResults, heading
from specgrad.report.table import Cell, Table
from specgrad.report.traces import trace_figure

ACCURACIES = (1e-1, 1e-3, 1e-5, 1e-7)  # Moré and Wild's
_COSTS = {"nfev": ("evaluations", 1.0), "nit": ("iterations", 1.0), "seconds": ("time", 1e-6)}


def report_study(study: StudyResults, out: Path | None = None) -> str:
    """Write the report, by default into the study's folder, and return its summary as text."""
    out = out or study.path
    write_csv(out / "results.csv", study.columns, study.rows)
    first, parts = study.methods[0], comparisons.subsets(study.plan, study.instances)
    summarised = [
        Section(
            "Solved",
            "Judged at the returned point, by one test for all.",
            tables={"solved": comparisons.solved_counts(study.methods, parts)},
        ),
        _performance_profiles(study),
        Section(
            f"{first} against the others",
            "Ratios are geometric means over the problems that both solve; below 1 favours "
            f"{first}. Values of f differ when they are 10⁻⁶ · max(1, |f|) apart.",
            tables={"head_to_head": comparisons.head_to_head(study.methods, parts)},
        ),
    ]
    published = comparisons.beside_published(study.plan.published, study.rows)
    agreement = comparisons.agreement(study.plan.published, study.rows)
    shown = [key for key in study.columns if key not in ("solved", "ngev")]
    sections = [
        *summarised,
        Section(
            "Problem by method",
            "Evaluations until solved, the fewest in bold; or else how the run ended. "
            "Click a heading to sort.",
            tables={"by_problem": comparisons.by_problem(study.methods, study.instances)},
        ),
        _accuracy_profiles(study),
        Section("Beside the published table", agreement, tables={"published": published}),
        Section(
            "Convergence",
            "f* is the least value that any run found on the problem. A gap or a norm of zero is "
            "drawn on the lower edge.",
            _traces(study),
        ),
        Section(
            "All runs",
            tables={"results": _runs(study, [k for k in shown if k not in ("message", "warning")])},
        ),
        Section("Messages", tables={"messages": _messages(study)}, for_paper=False),
        Section("Settings, versions and machine", tables={"": _record(study)}, for_paper=False),
    ]
    notes = _notes(study)
    page = write_report(out, study.plan.title, notes, sections)
    tables = [f"{s.title}\n{table.as_text()}" for s in summarised for table in s.tables.values()]
    return "\n\n".join(filter(None, [" ".join(notes), *tables, agreement, f"Report: {page}"]))


def _performance_profiles(study: StudyResults) -> Section:
    figures, shares = {}, []
    for key, (name, unit) in _COSTS.items():
        ratios = performance_ratios(study.costs(key), unit)
        figures[f"profile_{name}"] = profile_figure(ratios, study.methods, ratio_label(name), "")
        percents = [100 * float(profile(column, np.ones(1))[0]) for column in ratios.T]
        shares.append([Cell(f"{p:.1f}", p, p == max(percents) > 0) for p in percents])
    header = ["method", *(f"best in {name} (%)" for name, _ in _COSTS.values())]
    return Section(
        "Performance profiles",
        "A curve's height at x is the share of problems that the method solves at no more than x "
        "times the best method's cost (Dolan and Moré). At the left edge it is how often the "
        "method is the best, ties included, as in the table; at the right, how many it solves.",
        figures,
        {"best": Table(header, list(zip(study.methods, *shares, strict=True)))},
    )


def _accuracy_profiles(study: StudyResults) -> Section:
    problems = [runs for instance in study.instances if (runs := study.progress(instance))]
    figures = {}
    for accuracy in ACCURACIES if problems else ():
        costs = np.array([costs_to_accuracy(runs, accuracy) for runs in problems], float)
        for name, kind, values, label in (
            ("data_profile", "Data", costs, "evaluations"),
            ("profile", "Performance", performance_ratios(costs), ratio_label("evaluations")),
        ):
            title = f"{kind} profile, accuracy {scientific(accuracy)}"
            figure = profile_figure(values, study.methods, label, title)
            figures[f"{name}_{accuracy:.0e}"] = figure
    return Section(
        "Profiles at several tolerances",
        "Here a run has solved a problem to accuracy ε once f − f* ≤ ε (f₀ − f*), where f₀ is the "
        "value at the start and f* the least that any method found (Moré and Wild). So stopping at "
        "a worse minimum counts as a failure. A data profile shows the share of problems solved "
        "within a budget of evaluations, each of which brings its gradient.",
        figures,
    )


def _traces(study: StudyResults) -> dict[str, Figure]:
    """For each traced problem, its first seed."""
    figures: dict[str, Figure] = {}
    wanted = {problem["name"] for problem in study.plan.problems if problem["traced"]}
    traced = dict.fromkeys(
        r["problem"] for r in study.rows if "trace" in r and r["problem"] in wanted
    )
    for number, problem in enumerate(traced, 1):
        rows = [row for row in study.rows if row["problem"] == problem]
        least = min((row["fun"] for row in rows if row["fun"] is not None), default=None)
        histories = {r["method"]: r.get("trace") for r in rows if r["seed"] == rows[0]["seed"]}
        for key in ("fun", "residual"):
            figures[f"trace_{number}_{key}"] = trace_figure(histories, problem, [key], least)
    return figures


def _runs(study: StudyResults, keys: list[str]) -> Table:
    return Table([heading(key) for key in keys], [[row.get(k) for k in keys] for row in study.rows])


def _messages(study: StudyResults) -> Table:
    keys = ("problem", "method", "seed", "status", "message")
    rows = [row for row in study.rows if row["status"] in FAILURES]
    rows += [row | {"message": row["warning"]} for row in study.rows if "warning" in row]
    return Table(keys, [[row.get(key) for key in keys] for row in rows])


def _record(study: StudyResults) -> Table:
    options = {
        method["name"]: ", ".join(
            f"{key}={value}"
            for key, value in (method.get("defaults", {}) | method["options"]).items()
        )
        + f" (code {method['code']})" * bool(method["code"])
        for method in study.plan.methods
    }
    settings = study.plan.settings
    by_default = {key: settings[key] or "the default" for key in ("kill_after", "max_memory_gb")}
    parts = (settings | by_default, {k: v for k, v in options.items() if v}, *study.environments)
    rows = [[key, None if v is None else str(v)] for part in parts for key, v in part.items()]
    return Table(("name", "value"), rows)


def _notes(study: StudyResults) -> list[str]:
    plan, settings = study.plan, study.plan.settings
    units = {"max_iter": "iterations", "max_eval": "evaluations", "max_time": "s"}
    limits = [
        f"{settings[key]:,.10g} {unit}" for key, unit in units.items() if settings[key] is not None
    ]
    measure = "length" if settings["norm"] == "2" else "largest entry"
    notes = [
        f"Solved means that the {measure} of the projected gradient, P(x − g) − x, is at most "
        f"{settings['tol']:g}" + (f", within {' and '.join(limits)}." if limits else ".")
    ]
    plain = [i for i in study.instances if not any("violation" in row for row in i.values())]
    if len(plain) < len(study.instances):
        notes.append(
            f"With constraints it means a violation of at most {settings['tol']:g}, and an f "
            f"within {NEAR_BEST:g} · max(1, |f|) of the least known at such a point."
        )
    if plan.preset:
        notes.append(f"The study ran with its preset {plan.preset}.")
    if study.left_out:
        notes.append(f"These methods of the study are left out: {', '.join(study.left_out)}.")
    if study.damaged:
        notes.append(
            f"Left out, as damaged: {', '.join(path.name for path in study.damaged):.200}. "
            "Run specgrad bench again to replace them."
        )
    if lost := sum("lost" in row for row in study.rows):
        notes.append(
            f"UNFINISHED: {lost} of the runs that count as crashed were ended from outside, or "
            "met changed code. Run specgrad bench again to make them."
        )
    if plan.published and not comparisons.agreement(plan.published, study.rows):
        notes.append("None of the published table's rows is among these runs.")
    if len(study.rows) < (total := len(plan.problems) * len(plan.methods) * len(plan.seeds)):
        notes.append(
            f"UNFINISHED: {len(study.rows)} of {total} runs. Only finished problems are compared."
        )
    if older := sum(study.progress(instance) is None for instance in plain):
        notes.append(
            f"The profiles at several tolerances leave out {older} of {len(study.instances)} "
            "problems, whose runs were stored by a release that kept no record of their progress."
        )
    return notes
