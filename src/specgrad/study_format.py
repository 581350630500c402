"""A study's folder: ``study.json`` has the plan, and ``runs/`` one file for each finished run."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.storage import read_record, to_json, write_atomic

FORMAT_VERSION = 1
STUDY = "study.json"
Row = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    title: str
    preset: str | None
    settings: dict[str, Any]
    seeds: list[int]
    methods: list[dict[str, Any]]
    problems: list[dict[str, Any]]
    published: list[dict[str, Any]]
    import_paths: list[str]

    def jobs(self) -> Iterator[dict[str, Any]]:
        combinations = itertools.product(self.problems, self.seeds, self.methods)
        for index, (problem, seed, method) in enumerate(combinations):
            shared = {"settings": self.settings, "import_paths": self.import_paths}
            yield {"index": index, "problem": problem, "seed": seed, "method": method} | shared

    def identity(self) -> dict[str, Any]:
        """What decides the rows. A file counts by its content, so it may move."""
        keys = ("name", "n", "source", "params", "digest")
        problems = [[problem[key] for key in keys] for problem in self.problems]
        parts = {"seeds": self.seeds, "methods": self.methods, "problems": problems}
        return json.loads(to_json(self.settings | parts))


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> tuple[Plan, list[dict[str, Any]]]:
        """Return the plan, and the environments in which parts of it ran."""
        record = read_record(self.path / STUDY, FORMAT_VERSION)
        try:
            return Plan(**record["plan"]), record["environments"]
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path / STUDY} is damaged ({error!r}).") from None

    def claim(self, plan: Plan, environment: dict[str, Any]) -> None:
        """Start ``plan`` here or go on with it; refuse a folder that holds anything else."""
        environments: list[dict[str, Any]] = []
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

    def store(self, index: int, row: Row) -> None:
        write_atomic(self._run_path(index), to_json({"format_version": FORMAT_VERSION, "row": row}))

    def row(self, index: int) -> Row | None:
        path = self._run_path(index)
        return read_record(path, FORMAT_VERSION).get("row") if path.exists() else None

    def _run_path(self, index: int) -> Path:
        return self.path / "runs" / f"{index:06d}.json"
