"""A study's ``problems``: from entries to specs that any worker can load."""

import csv
import difflib
import functools
import hashlib
import inspect
import io
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from specgrad.bench.yaml_file import MAX_BYTES, as_list, as_mapping, as_text, as_values
from specgrad.errors import InputError, check_choice, check_count
from specgrad.files.text import read_text
from specgrad.problems import matrix_market
from specgrad.problems.classic import CLASSICS, classic_problem
from specgrad.problems.clustered import clustered_quadratic
from specgrad.problems.pycutest_bridge import load_pycutest
from specgrad.problems.sif import catalog, files
from specgrad.problems.sif.catalog import Entry, Filter
from specgrad.problems.sif.load import EVALUATORS, load_sif
from specgrad.regression.polynomial import slides_regression
from specgrad.solvers.core.problem import Problem
from specgrad.user_code import fingerprint, import_object

MAX_GRID = 100_000
Spec = dict[str, Any]
Found = Iterator[tuple[str, dict[str, Any], Entry]]  # what to load, its parameters, and its facts
_GENERATORS: dict[str, Callable[..., Problem]] = {
    "clustered": clustered_quadratic,
    "polynomial": slides_regression,
}
_FILTER_KEYS = [field.name for field in fields(Filter)]


@dataclass(frozen=True)
class _Source:
    keys: tuple[str, ...]  # its own, beside the filter's
    find: Callable[[Any, dict[str, Any], Path], Found]
    load: Callable[..., Problem]


def expand(entry: Any, folder: Path) -> list[Spec]:
    """``folder`` is the study file's, from which its relative paths start."""
    if isinstance(entry, str):
        entry = {"builtin" if entry in CLASSICS or entry.islower() else "sif": entry}
    entry = as_mapping("a problem entry", entry)
    kinds = [kind for kind in _SOURCES if kind in entry]
    if len(kinds) != 1:
        raise InputError(f"A problem entry needs just one of {', '.join(_SOURCES)}: {entry!r:.80}.")
    kind, source = kinds[0], _SOURCES[kinds[0]]
    as_mapping(f"a {kind} entry", entry, [kind, "without", *source.keys, *_FILTER_KEYS])
    wanted, code_of = _filter(entry), functools.cache(fingerprint)
    found = _without(list(source.find(entry[kind], entry, folder)), entry, folder)
    specs = [
        {"name": facts.name, "n": facts.n, "bounded": facts.bounded, "digest": facts.digest}
        | {"source": kind, "target": target, "params": params, "m": facts.m}
        | {"code": code_of(target) if kind == "generated" else ""}
        for target, params, facts in found
        if wanted.admits(facts)
    ]
    if "evaluator" in entry:
        check_choice("evaluator", entry["evaluator"], EVALUATORS)
        specs = [spec | {"options": {"evaluator": entry["evaluator"]}} for spec in specs]
    if "best" in entry:
        best = _best_values(entry, folder)
        is_named = entry[kind] != "all"
        if is_named and (absent := [spec["name"] for spec in specs if spec["name"] not in best]):
            print(f"Left out, as {entry['best']} lacks them: {', '.join(absent)}.", file=sys.stderr)
        specs = [spec | {"best_f": best[spec["name"]]} for spec in specs if spec["name"] in best]
    if not specs:
        raise InputError(f"No problem matches {entry!r:.120}.")
    return specs


def load(spec: Spec) -> Problem:
    """Build the problem that one of ``expand``'s specs describes."""
    return _SOURCES[spec["source"]].load(spec["target"], spec["params"], **spec.get("options", {}))


def _without(found: list[Any], entry: dict[str, Any], folder: Path) -> list[Any]:
    """A name leaves out its problem at every size, and one with parameters, at that size alone."""
    if "without" not in entry:
        return found

    def names(target: str, facts: Entry) -> set[str]:
        return {
            name.casefold() for name in (facts.name, target, Path(target).name, Path(target).stem)
        }

    left_out = {name.casefold(): name for name in _names(entry["without"])}
    known = {name for target, _, facts in found for name in names(target, facts)}
    if "all" in (entry.get("sif"), entry.get("pycutest")):  # also those of the other kind
        known |= {name.casefold() for name in _all_sif_files(entry, folder)}
    if absent := [name for key, name in left_out.items() if key not in known]:
        close = difflib.get_close_matches(absent[0], [facts.name for *_, facts in found], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"without names {absent[0]!r}, which its entry does not have.{hint}")
    return [item for item in found if names(item[0], item[2]).isdisjoint(left_out)]


def _best_values(entry: dict[str, Any], folder: Path) -> dict[str, float]:
    name = as_text("best", entry["best"])
    rows = csv.DictReader(io.StringIO(read_text(folder / name, MAX_BYTES)))
    try:
        return {row["problem"]: float(row["best_f"]) for row in rows}
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{name} needs the columns problem,best_f.") from None


def _filter(entry: dict[str, Any]) -> Filter:
    for key in ("min_n", "max_n"):
        check_count(key, entry.get(key, 0), 0)
    for key in ("bounds", "constraints"):
        if not isinstance(entry.get(key, False), bool):
            raise InputError(f"{key} must be true or false, not {entry[key]!r}.")
    if not isinstance(entry.get("classification", ""), str):
        raise InputError("classification must be text, such as SUR2 or ?B.")
    return Filter(**{key: entry[key] for key in _FILTER_KEYS if key in entry})


def _grid(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of ``params``, in which a list gives several values."""
    params = as_values("params", entry.get("params"))
    axes = {key: as_list(f"params.{key}", values) for key, values in params.items()}
    if math.prod(map(len, axes.values())) > MAX_GRID:
        raise InputError(f"params has more than {MAX_GRID:,} combinations.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _label(name: str, params: dict[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in params.items())])


def _names(value: Any) -> list[str]:
    return [as_text("A problem's name", name) for name in as_list("A list of problems", value)]


def _by_loading(names: list[str], entry: dict[str, Any], load: Callable[..., Problem]) -> Found:
    for name, params in itertools.product(names, _grid(entry)):
        problem = load(name, params)
        yield name, params, Entry(_label(name, params), problem.n, problem.bounded, m=problem.m)


def _find_builtin(value: Any, entry: dict[str, Any], folder: Path) -> Found:
    scalable = [name for name, classic in CLASSICS.items() if classic.block]
    names = {"all": list(CLASSICS), "scalable": scalable}.get(str(value)) or _names(value)
    return _by_loading(names, entry, classic_problem)


def _generate(name: str, params: dict[str, Any]) -> Problem:
    if ":" not in name:
        check_choice("generator", name, _GENERATORS)
    generator = _GENERATORS.get(name) or import_object(name)
    try:
        inspect.signature(generator).bind(**params)
    except TypeError as error:
        raise InputError(f"The generator {name}: {error}.") from None
    problem = generator(**params)
    if not isinstance(problem, Problem):
        raise InputError(f"The generator {name} must return a Problem.")
    return problem


def _own_folder(entry: dict[str, Any], folder: Path) -> Path | None:
    return (
        folder / Path(as_text("folder", entry["folder"])).expanduser()
        if "folder" in entry
        else None
    )


def _all_sif_files(entry: dict[str, Any], folder: Path) -> dict[str, Path]:
    return files.sif_files(_own_folder(entry, folder) or files.collection())


def _find_sif(value: Any, entry: dict[str, Any], folder: Path) -> Found:
    check_choice("sizes", entry.get("sizes", "usual"), ("usual", "file"))
    usual = entry.get("sizes", "usual") == "usual"
    within = _own_folder(entry, folder)
    if value == "all":
        if "params" in entry:
            raise InputError("params needs problems given by name, since each has its own.")
        paths = _all_sif_files(entry, folder)
        if not paths:
            raise InputError(f"{within or 'MASTSIF'} holds no SIF file. {files.HOW_TO_GET}")
        if "best" in entry:  # the others need not be read
            best = _best_values(entry, folder)
            paths = {name: path for name, path in paths.items() if path.stem in best}
        constraints = entry.get("constraints", False)  # on request, so that studies keep theirs
        for path, params, facts in catalog.survey(paths.values(), usual, None, constraints):
            yield str(path.resolve()), params, facts
        return
    for name, given in itertools.product(_names(value), _grid(entry)):
        nearby = (within or folder) / name
        path = files.find_sif(nearby if within or nearby.is_file() else name)
        params = catalog.base_params(path, usual) | given
        facts = catalog.describe(path, params)
        yield str(path.resolve()), params, replace(facts, name=_label(path.stem, given))


def _find_matrices(value: Any, entry: dict[str, Any], folder: Path) -> Found:
    for name in _names(value):
        place = os.environ.get("SPECGRAD_MATRICES") if name == "all" else folder / name
        if not place:
            raise InputError("Set SPECGRAD_MATRICES to a folder of Matrix Market files.")
        for path in matrix_market.matrix_files(Path(place).expanduser().resolve()):
            problem = matrix_market.load_matrix_problem(path)
            digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            yield str(path), {}, Entry(problem.name, problem.n, False, "", digest)


_SIF_KEYS = ("params", "sizes", "folder", "best")
_SOURCES = {
    "builtin": _Source(("params",), _find_builtin, classic_problem),
    "sif": _Source((*_SIF_KEYS, "evaluator"), _find_sif, load_sif),
    "pycutest": _Source(_SIF_KEYS, _find_sif, load_pycutest),
    "matrices": _Source(
        (), _find_matrices, lambda path, _: matrix_market.load_matrix_problem(Path(path))
    ),
    "generated": _Source(
        ("params",), lambda value, entry, _: _by_loading(_names(value), entry, _generate), _generate
    ),
}
