"""From a study file to a plan, with every mistake reported before anything runs."""

import csv
import io
import math
import sys
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

from specgrad.bench import methods as method_entries
from specgrad.bench import sources
from specgrad.bench.yaml_file import MAX_BYTES, as_list, as_mapping, as_text, as_values, read_yaml
from specgrad.errors import InputError, check_choice, check_count, check_number, unknown
from specgrad.files.locations import bundled
from specgrad.files.study_format import Plan
from specgrad.files.text import read_text
from specgrad.solvers.core.objective import Budget

MAX_RUNS = 1_000_000
_SETTINGS = {
    "tol": 1e-6,
    "norm": "inf",
    "max_iter": 50_000,
    "max_eval": None,
    "max_time": None,
    "kill_after": None,
    "max_memory_gb": None,
}
_KEYS = ("title", "problems", "methods", "seeds", "traces", "held_out", "published", *_SETTINGS)
_DEFAULT_TRACES = 6


def find_study(name: str) -> Path:
    """The file of that path, or else the bundled study of that name."""
    shipped = {path.stem: path for path in sorted(bundled("experiments/studies").glob("*.yaml"))}
    if Path(name).is_file():
        return Path(name)
    if name not in shipped:
        raise unknown("study, or study file,", name, shipped)
    return shipped[name]


def plan_study(path: Path, preset: str | None = None) -> Plan:
    """Read and check a study file. This imports, and so runs, the modules that it names."""
    content = read_yaml(path)
    try:
        study = as_mapping("the study", content, (*_KEYS, "presets"))
        presets = {
            name: as_mapping(f"the preset {name}", changes, _KEYS)
            for name, changes in as_mapping("presets", study.get("presets")).items()
        }
        if preset is not None:
            check_choice("preset", preset, presets)
            study |= presets[preset]
        return _plan(study, path.resolve(), preset)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plan(study: dict[str, Any], path: Path, preset: str | None) -> Plan:
    import_paths = [str(path.parent), str(Path.cwd())]
    sys.path.extend(folder for folder in import_paths if folder not in sys.path)
    settings = _settings(study)
    seeds = as_list("seeds", study.get("seeds", 0))
    for seed in seeds:
        check_count("A seed", seed, 0, 2**63 - 1)
    entries = as_list("methods", study.get("methods"))
    methods = [method for entry in entries for method in method_entries.expand(entry)]
    entries = as_list("problems", study.get("problems"))
    problems = [spec for entry in entries for spec in sources.expand(entry, path.parent)]
    names = [problem["name"] for problem in problems]
    _refuse_repeats("seed", seeds)
    _refuse_repeats("method", [method["name"] for method in methods], " Give each its own name.")
    _refuse_repeats("problem", names)
    if len(problems) * len(methods) * len(seeds) > MAX_RUNS:
        raise InputError(f"The study has more than {MAX_RUNS:,} runs.")

    traces = study.get("traces", names[:_DEFAULT_TRACES])
    traces = [as_text("A trace", name) for name in (as_list("traces", traces) if traces else [])]
    for name in traces:
        if name not in names:
            raise InputError(f"traces names {name!r}, which is not among the study's problems.")
        if "traces" in study and problems[names.index(name)]["m"]:
            raise InputError(f"traces names {name!r}, but a run with general constraints has none.")
    if (every := study.get("held_out")) is not None:
        check_count("held_out", every, 2)
    for problem in problems:
        problem["traced"] = problem["name"] in traces
        problem["held_out"] = (
            every is not None and zlib.crc32(problem["name"].encode()) % every == 0
        )
    return Plan(
        title=as_text("title", study.get("title", path.stem)),
        preset=preset,
        settings=settings,
        seeds=list(map(int, seeds)),
        methods=methods,
        problems=problems,
        published=_published(path.parent, study.get("published"), methods),
        import_paths=import_paths,
        names_traces="traces" in study,
    )


def _settings(study: dict[str, Any]) -> dict[str, Any]:
    settings = as_values("", {key: study.get(key, default) for key, default in _SETTINGS.items()})
    check_choice("norm", str(settings["norm"]), ("inf", "2"))
    settings["norm"] = str(settings["norm"])
    check_number("tol", settings["tol"], "[0, inf)")
    Budget(settings["max_iter"], settings["max_eval"], settings["max_time"])
    for key in ("kill_after", "max_memory_gb"):
        if settings[key] is not None:
            check_number(key, settings[key], "(0, inf)")
    return {key: None if value == math.inf else value for key, value in settings.items()}


def _refuse_repeats(kind: str, names: list[Any], advice: str = "") -> None:
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"The {kind} {name!r} is listed {count} times.{advice}")


def _published(folder: Path, name: Any, methods: list[dict[str, Any]]) -> list[dict[str, Any]]:
    if name is None:
        return []
    text = read_text(folder / as_text("published", name), MAX_BYTES)
    try:
        rows = [
            {key: row[key] for key in ("problem", "method")}
            | {key: int(row[key]) for key in ("nit", "nfev", "solved")}
            | {"stable": int(row.get("stable") or 0)}
            for row in csv.DictReader(io.StringIO(text))
        ]
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{name} needs the columns problem,method,nit,nfev,solved.") from None
    if {row["method"] for row in rows}.isdisjoint(method["name"] for method in methods):
        raise InputError(f"published: no row of {name} names one of the study's methods.")
    return rows
