"""A study's folder: ``study.json`` has the plan, and ``runs/`` one file for each finished run.

Format 4 marks the runs that were ``lost`` through no fault of their own, and notes whether the
study ``names_traces``. Its methods list their ``defaults``, and their ``code`` may be a rule's.
A run's file says which ``run`` it holds.
Format 3 names a run's file by what decides the run, where the earlier ones numbered them.
Format 2 adds a fingerprint of the user's code to methods and problems, ``stable`` to published
rows, and ``progress`` to runs. A run of format 1 has none, and is left out of the data profiles.
"""

import hashlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.files.storage import DamagedError, canonical, read_record, to_json, write_atomic

FORMAT_VERSION = 4
STUDY = "study.json"
FAILURES = ("crashed", "hung", "out_of_memory")  # the statuses of runs that returned nothing
_ALIASES = {"linear_cg": "cg", "linear_dwgm": "dwgm"}
Job = dict[str, Any]
Row = dict[str, Any]
_NUMBERS = ("nit", "nfev", "ngev", "seconds", "fun", "residual", "violation")
_LOST_BEFORE_FORMAT_4 = re.compile(r"The worker ended with status -(1|2|9|15)\.|Ray lost the run")


def lost_run(message: str) -> Row:
    """The row of a run that something outside it ended. The next command makes it again."""
    return {"status": "crashed", "message": message, "lost": True}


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
    names_traces: bool = False  # or else the traced problems are just the first few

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
        methods = {_code_name(method): method["code"] for method in self.methods}
        return methods | {problem["target"]: problem["code"] for problem in self.problems}


class StudyFolder:
    """A run's file is named by its problem, method and seed, and by the user's code behind them.

    So a study may grow or be reordered, and a changed method finds none of its old runs.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged: list[Path] = []  # the files that ``row`` has passed over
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
        stored = renamed = plan
        if (self.path / STUDY).exists():
            stored, environments = self.read()
            renamed = _renamed(stored, plan)
            self._check_growth(renamed, plan)
        elif any((self.path / name).exists() for name in ("results.csv", "report.html", "runs")):
            raise InputError(f"{self.path} holds other results. Name another folder.")
        traced = {problem["name"]: problem["traced"] for problem in stored.problems}
        for problem in [] if plan.names_traces else plan.problems:  # their order may have changed
            problem["traced"] = traced.get(problem["name"], problem["traced"])
        # A file that gets a new name goes only once the new plan is stored: a kill loses no run.
        is_moved = self._is_numbered or renamed != stored
        before = [self._run_path(job) for job in stored.jobs()] if is_moved else []
        self._is_numbered = False
        after = map(self._run_path, renamed.jobs())
        moves = {old: new for old, new in zip(before, after, strict=False) if old != new}
        for path in filter(Path.exists, moves):
            write_atomic(moves[path], path.read_bytes())
        environments += [] if environment in environments else [environment]
        record = {"format_version": FORMAT_VERSION, "plan": asdict(plan)}
        write_atomic(self.path / STUDY, to_json(record | {"environments": environments}))
        for path in moves:
            path.unlink(missing_ok=True)
        old = stored.fingerprints()
        return [name for name, code in plan.fingerprints().items() if old.get(name, code) != code]

    def _check_growth(self, stored: Plan, plan: Plan) -> None:
        parts = plan.parts()
        changed = [name for key, name in stored.parts().items() if key not in parts]
        evaluators = {_problem_identity(p): _evaluator(p) for p in plan.problems}
        changed += [
            f"the evaluator of {p['name']}"
            for p in stored.problems
            if evaluators.get(_problem_identity(p), _evaluator(p)) != _evaluator(p)
        ]
        if changed:
            fewer = " To report on fewer methods, see specgrad report --help."
            raise InputError(
                f"{self.path} holds a different study: it differs in {', '.join(changed):.200}."
                " A study may only gain methods, problems and seeds. Name another folder."
                + fewer
                * all(name.startswith("the method") for name in changed)
            )

    def store(self, job: Job, row: Row) -> None:
        """Write a finished run, atomically."""
        record = {"format_version": FORMAT_VERSION, "run": _digest(job, name=""), "row": row}
        write_atomic(self._run_path(job), to_json(record))

    def row(self, job: Job) -> Row | None:
        """The stored run, or None if there is none that can be read."""
        if not (path := self._run_path(job)).exists():
            return None
        try:
            record = read_record(path, FORMAT_VERSION)
        except DamagedError:
            record = {}
        is_another = record.get("run") not in (None, _digest(job, name=""))  # a name may change
        if not _is_sound(row := record.get("row")) or is_another:
            self.damaged.append(path)
            return None
        assert row is not None
        if record["format_version"] < 4 and _LOST_BEFORE_FORMAT_4.match(row.get("message") or ""):
            return lost_run(row["message"])
        return row

    def is_done(self, job: Job) -> bool:
        """Whether the run is stored, with all that the plan asks of it."""
        if (row := self.row(job)) is None or row.get("lost"):
            return False
        return not (job["problem"]["traced"] and "progress" in row and "trace" not in row)

    def _run_path(self, job: Job) -> Path:
        method, problem = job["method"], job["problem"]
        name = f"{job['index']:06d}" if self._is_numbered else _digest(job)
        parts = filter(None, (name, method["code"], problem["code"]))
        return self.path / "runs" / f"{'-'.join(parts)}.json"


def _digest(job: Job, **renaming: str) -> str:
    method = _method_identity(job["method"] | renaming)
    identity = f"{_problem_identity(job['problem'])}{method}{job['seed']}"
    return hashlib.sha256(identity.encode()).hexdigest()[:20]


def _evaluator(problem: dict[str, Any]) -> str:
    return problem.get("options", {}).get("evaluator", "auto")


def _code_name(method: dict[str, Any]) -> str:
    is_by_rule = method["code"] and ":" not in method["method"]
    return method["options"]["rule"] if is_by_rule else method["method"]


def _is_sound(row: Any) -> bool:
    def is_history(history: Any) -> bool:
        nfev, fun = map(history.get, ("nfev", "fun")) if isinstance(history, dict) else (0, 0)
        return isinstance(nfev, list) and isinstance(fun, list) and len(nfev) == len(fun)

    return (
        isinstance(row, dict)
        and isinstance(row.get("status"), str)
        and all(isinstance(row.get(key), int | float | None) for key in _NUMBERS)
        and all(is_history(row[key]) for key in ("progress", "trace") if key in row)
    )


def _renamed(stored: Plan, plan: Plan) -> Plan:
    """``stored``, with the names that ``plan`` has given to any of its methods since."""

    def unnamed(method: dict[str, Any]) -> str:
        return _method_identity(method | {"name": ""})

    old, new = ({_method_identity(m): m for m in p.methods} for p in (stored, plan))
    fresh = {unnamed(method): method["name"] for key, method in new.items() if key not in old}
    methods = [
        method if key in new else method | {"name": fresh.pop(unnamed(method), method["name"])}
        for key, method in old.items()
    ]
    return replace(stored, methods=methods)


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
