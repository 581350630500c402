"""A study's folder: ``study.json`` has the plan, and ``runs/`` one file for each finished run.

Format 3 names a run's file by what decides the run, where the earlier ones numbered them.
Format 2 adds a fingerprint of the user's code to methods and problems, ``stable`` to published
rows, and ``progress`` to runs. A run of format 1 has none, and is left out of the data profiles.
"""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.files.storage import canonical, read_record, to_json, write_atomic

FORMAT_VERSION = 3
STUDY = "study.json"
FAILURES = ("crashed", "hung", "out_of_memory")  # the statuses of runs that returned nothing
_ALIASES = {"linear_cg": "cg", "linear_dwgm": "dwgm"}
Job = dict[str, Any]
Row = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """A study file with its defaults filled in, and its problems listed one by one."""

    title: str
    preset: str | None
    settings: dict[str, Any]
    seeds: list[int]
    methods: list[dict[str, Any]]
    problems: list[dict[str, Any]]
    published: list[dict[str, Any]]
    import_paths: list[str]

    def jobs(self) -> Iterator[Job]:
        """Each problem with each seed and method, as JSON that a worker needs nothing beside."""
        combinations = itertools.product(self.problems, self.seeds, self.methods)
        for index, (problem, seed, method) in enumerate(combinations):
            shared = {"settings": self.settings, "import_paths": self.import_paths}
            yield {"index": index, "problem": problem, "seed": seed, "method": method} | shared

    def parts(self) -> dict[str, str]:
        """What decides the rows, the user's code apart: each part's identity, and its name."""
        parts = {canonical([key, value]): key for key, value in self.settings.items()}
        parts |= {canonical(seed): f"the seed {seed}" for seed in self.seeds}
        parts |= {_method_identity(m): f"the method {m['name']}" for m in self.methods}
        return parts | {_problem_identity(p): f"the problem {p['name']}" for p in self.problems}

    def fingerprints(self) -> dict[str, str]:
        """Of the code behind each method and each source of problems."""
        methods = {method["method"]: method["code"] for method in self.methods}
        return methods | {problem["target"]: problem["code"] for problem in self.problems}


class StudyFolder:
    """A run's file is named by its problem, method and seed, and by the user's code behind them.

    So a study may grow or be reordered, and a changed method finds none of its old runs.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_numbered = False

    def read(self) -> tuple[Plan, list[dict[str, Any]]]:
        """Return the plan, and the environments in which parts of it ran."""
        record = read_record(self.path / STUDY, FORMAT_VERSION)
        self._is_numbered = record["format_version"] < 3
        try:
            plan = Plan(**record["plan"])
            if record["format_version"] == 1:
                _migrate_format_1(plan)
            return plan, record["environments"]
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path / STUDY} is damaged ({error!r}).") from None

    def claim(self, plan: Plan, environment: dict[str, Any]) -> list[str]:
        """Start ``plan`` here or go on with it, and return the names whose code has changed.

        A folder that holds anything but a part of ``plan`` is refused.
        """
        environments: list[dict[str, Any]] = []
        stored = plan
        if (self.path / STUDY).exists():
            stored, environments = self.read()
            parts = plan.parts()
            if changed := [name for key, name in stored.parts().items() if key not in parts]:
                raise InputError(
                    f"{self.path} holds a different study: it differs in {', '.join(changed):.200}."
                    " A study may only gain methods, problems and seeds. Name another folder."
                )
        elif any((self.path / name).exists() for name in ("results.csv", "report.html", "runs")):
            raise InputError(f"{self.path} holds other results. Name another folder.")
        traced = {problem["name"]: problem["traced"] for problem in stored.problems}
        for problem in plan.problems:  # a plot needs the traces of all methods, old and new
            problem["traced"] = traced.get(problem["name"], problem["traced"])
        # The numbered files go only once the new plan is stored, so that a kill loses no run.
        numbered = {self._run_path(job): job for job in stored.jobs()} if self._is_numbered else {}
        self._is_numbered = False
        for path in filter(Path.exists, numbered):
            write_atomic(self._run_path(numbered[path]), path.read_bytes())
        environments += [] if environment in environments else [environment]
        record = {"format_version": FORMAT_VERSION, "plan": asdict(plan)}
        write_atomic(self.path / STUDY, to_json(record | {"environments": environments}))
        for path in numbered:
            path.unlink(missing_ok=True)
        old = stored.fingerprints()
        return [name for name, code in plan.fingerprints().items() if old.get(name, code) != code]

    def store(self, job: Job, row: Row) -> None:
        """Write a finished run, atomically."""
        write_atomic(self._run_path(job), to_json({"format_version": FORMAT_VERSION, "row": row}))

    def row(self, job: Job) -> Row | None:
        """The stored run, or None if it is still to do."""
        path = self._run_path(job)
        return read_record(path, FORMAT_VERSION).get("row") if path.exists() else None

    def _run_path(self, job: Job) -> Path:
        method, problem = job["method"], job["problem"]
        identity = f"{_problem_identity(problem)}{_method_identity(method)}{job['seed']}"
        digest = hashlib.sha256(identity.encode()).hexdigest()[:20]
        name = f"{job['index']:06d}" if self._is_numbered else digest
        parts = filter(None, (name, method["code"], problem["code"]))
        return self.path / "runs" / f"{'-'.join(parts)}.json"


def _method_identity(method: dict[str, Any]) -> str:
    names = [_ALIASES.get(method[key], method[key]) for key in ("name", "method")]
    return canonical([*names, method["options"]])


def _problem_identity(problem: dict[str, Any]) -> str:
    """A file counts by its content, and not by its path."""
    return canonical([problem[key] for key in ("name", "n", "source", "params", "digest")])


def _migrate_format_1(plan: Plan) -> None:
    for entry in (*plan.methods, *plan.problems):
        entry["code"] = ""
    for row in plan.published:
        row["stable"] = 0
    # On a matrix, this name then meant the general method. Such runs must not mix with new ones.
    if any(problem["source"] == "matrices" for problem in plan.problems):
        for method in plan.methods:
            if method["method"] == "dwgm":
                method["method"] = "dwgm for general functions"
