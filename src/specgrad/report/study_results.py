"""A study's stored runs, arranged for comparing methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from specgrad.errors import InputError, unknown
from specgrad.files.study_format import Plan, Row, StudyFolder

Instance = dict[str, Row]  # one problem and seed: each method's row
_ALWAYS = ("problem", "n", "method", "seed", "status", "nit", "nfev", "seconds", "fun", "residual")
_WORDS = {"nit": "iterations", "nfev": "evaluations", "fun": "f", "residual": "gradient norm"}
_STATUSES = {
    "max_iter": "out of iterations",
    "max_eval": "out of evaluations",
    "max_time": "out of time",
    "non_finite": "not finite",
    "converged": "worse or infeasible",  # under constraints, by the solver's own test alone
}
NEAR_BEST = 1e-4  # relative to max(1, |f|)


def failure_in_words(row: Row) -> str:
    """How a run that is not solved ended."""
    return _STATUSES.get(row["status"], row["status"].replace("_", " "))


def heading(key: str) -> str:
    """A column of ``results.csv``, in words."""
    return _WORDS.get(key, key.replace("_", " ").replace("mse", "error"))


@dataclass(frozen=True)
class StudyResults:
    """``rows`` has every finished run, and ``instances`` those that all methods have finished."""

    path: Path
    plan: Plan
    environments: list[dict[str, Any]]
    rows: list[Row]
    instances: list[Instance]
    damaged: Sequence[Path] = ()
    left_out: Sequence[str] = ()  # the methods that the folder has beside the plan's

    @property
    def methods(self) -> list[str]:
        """Their names, in the study's order."""
        return [method["name"] for method in self.plan.methods]

    @property
    def columns(self) -> list[str]:
        """Those of ``results.csv``: every key of a row that holds a single value."""
        keys = dict.fromkeys(key for row in self.rows for key in row)
        return [key for key in keys if key not in ("trace", "progress", "lost")]

    def costs(self, key: str) -> np.ndarray:
        """An instance in each row and a method in each column; infinity where it is not solved."""
        costs = [[r[key] if r["solved"] else np.inf for r in i.values()] for i in self.instances]
        return np.array(costs, float)

    @staticmethod
    def progress(instance: Instance) -> list[Mapping[str, Sequence[float]]] | None:
        """Each method's falling values, or None if a run kept none: constrained, or of format 1."""
        if any(row["nit"] is not None and "progress" not in row for row in instance.values()):
            return None
        return [row.get("progress", {"nfev": [], "fun": []}) for row in instance.values()]


def read_study(path: Path, methods: Sequence[str] = ()) -> StudyResults:
    """Read a study's folder, finished or not, as if it had only ``methods`` if any are given.

    At least one problem must have all its runs.
    """
    folder = StudyFolder(path)
    whole, environments = folder.read()
    by_name = {method["name"]: method for method in whole.methods}
    names = (
        dict.fromkeys(name for text in methods for name in _named(text, list(by_name))) or by_name
    )
    plan = replace(whole, methods=[by_name[name] for name in names])
    rows: list[Row] = []
    grouped: dict[tuple[str, int], Instance] = {}
    # An older format finds a run's file by its place in the whole plan.
    jobs = (job for job in whole.jobs() if job["method"]["name"] in names)
    for job in jobs:
        if (stored := folder.row(job)) is not None:
            problem, method, seed = job["problem"], job["method"]["name"], job["seed"]
            known = {"problem": problem["name"], "n": problem["n"], "method": method, "seed": seed}
            solved = {"solved": stored["status"] == "converged"}
            rows.append(dict.fromkeys(_ALWAYS) | known | stored | solved)
            grouped.setdefault((problem["name"], seed), {})[method] = rows[-1]
    known_best = {problem["name"]: problem.get("best_f") for problem in plan.problems}
    for (name, _), instance in grouped.items():
        _judge_constrained(list(instance.values()), plan.settings["tol"], known_best[name])
    instances = [{n: i[n] for n in names} for i in grouped.values() if len(i) == len(names)]
    if not instances:
        raise InputError(f"No problem in {path} has all its runs yet. Run specgrad bench again.")
    left_out = [name for name in by_name if name not in names]
    return StudyResults(path, plan, environments, rows, instances, folder.damaged, left_out)


def _named(text: str, names: list[str]) -> list[str]:
    """The methods that ``text`` means: a name, a grid's name, a pattern, or a list of those."""
    if text in names:
        return [text]
    if found := [name for name in names if name.startswith(f"{text} ") or fnmatchcase(name, text)]:
        return found
    if "," not in text:
        raise unknown("method of this study", text, names)
    return [name for part in text.split(",") for name in _named(part.strip(), names)]


def _judge_constrained(rows: list[Row], tol: float, known_best: float | None) -> None:
    """Solvers stop by tests of their own here: solved is feasible, and near the best such f."""
    judged = [row for row in rows if "violation" in row]
    finite = [row for row in judged if None not in (row["violation"], row["fun"])]
    feasible = [row for row in finite if row["violation"] <= tol]
    found = min((row["fun"] for row in feasible), default=np.inf)
    best = found if known_best is None else known_best  # then no method's count depends on another
    for row in judged:
        row["solved"] = row in feasible and row["fun"] <= best + NEAR_BEST * max(1, abs(best))
