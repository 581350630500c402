"""A study's folder: ``study.json`` has the plan, and ``runs/`` one file for each finished run.

Format 2 adds a fingerprint of the user's code to methods and problems, ``stable`` to published
rows, and ``progress`` to runs. A run of format 1 has none, and is left out of the data profiles.
"""

import itertools
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.files.storage import read_record, to_json, write_atomic

FORMAT_VERSION = 2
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

    def identity(self) -> dict[str, Any]:
        """What decides the rows, the user's code apart. A file counts by its content."""
        keys = ("name", "n", "source", "params", "digest")
        problems = [[problem[key] for key in keys] for problem in self.problems]
        methods = [
            [*(_ALIASES.get(m[key], m[key]) for key in ("name", "method")), m["options"]]
            for m in self.methods
        ]
        parts = {"seeds": self.seeds, "methods": methods, "problems": problems}
        return json.loads(to_json(self.settings | parts))

    def fingerprints(self) -> dict[str, str]:
        """Of the code behind each method and each source of problems."""
        methods = {method["method"]: method["code"] for method in self.methods}
        return methods | {problem["target"]: problem["code"] for problem in self.problems}


class StudyFolder:
    """A run's file is named by its number and by the user's code that made it.

    So a changed method finds none of its old runs, and overwrites none.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> tuple[Plan, list[dict[str, Any]]]:
        """Return the plan, and the environments in which parts of it ran."""
        record = read_record(self.path / STUDY, FORMAT_VERSION)
        try:
            plan = Plan(**record["plan"])
            if record["format_version"] == 1:
                _migrate_format_1(plan)
            return plan, record["environments"]
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path / STUDY} is damaged ({error!r}).") from None

    def claim(self, plan: Plan, environment: dict[str, Any]) -> list[str]:
        """Start ``plan`` here or go on with it, and return the names whose code has changed.

        A folder that holds anything else is refused.
        """
        environments: list[dict[str, Any]] = []
        stored = plan
        if (self.path / STUDY).exists():
            stored, environments = self.read()
            before, now = stored.identity(), plan.identity()
            if changed := [key for key in before if before[key] != now[key]]:
                raise InputError(
                    f"{self.path} holds a different study: it differs in {', '.join(changed)}. "
                    "Name another folder."
                )
        elif any((self.path / name).exists() for name in ("results.csv", "report.html", "runs")):
            raise InputError(f"{self.path} holds other results. Name another folder.")
        environments += [] if environment in environments else [environment]
        record = {"format_version": FORMAT_VERSION, "plan": asdict(plan)}
        write_atomic(self.path / STUDY, to_json(record | {"environments": environments}))
        old = stored.fingerprints()
        return [name for name, code in plan.fingerprints().items() if old.get(name, "") != code]

    def store(self, job: Job, row: Row) -> None:
        """Write a finished run, atomically."""
        write_atomic(self._run_path(job), to_json({"format_version": FORMAT_VERSION, "row": row}))

    def row(self, job: Job) -> Row | None:
        """The stored run, or None if it is still to do."""
        path = self._run_path(job)
        return read_record(path, FORMAT_VERSION).get("row") if path.exists() else None

    def _run_path(self, job: Job) -> Path:
        parts = (f"{job['index']:06d}", job["method"]["code"], job["problem"]["code"])
        return self.path / "runs" / f"{'-'.join(filter(None, parts))}.json"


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
