"""The user's own code: importing it by name, and a fingerprint that tells its versions apart."""

import ast
import csv
import hashlib
import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from specgrad.errors import InputError, in_one_line

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_BENEATH_EVERY_RUN = ("specgrad", "torch")  # results record their versions instead
_Code = tuple[bytes, list[str]]  # a module's code, and every name that it may import
_IMPORTED: WeakKeyDictionary[ModuleType, _Code] = WeakKeyDictionary()


def look_in_current_folder() -> None:
    """An installed command does not have it on its path."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def import_object(path: str) -> Any:
    """Import ``module:name``, looking in the current folder too."""
    module, _, name = path.partition(":")
    look_in_current_folder()
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"Cannot import {path}: {in_one_line(error)}") from None


def fingerprint(target: str, as_imported: bool = False) -> str:
    """A digest of the module in ``module:name``, and of the user's modules that it imports.

    Comments and layout do not count. Installed libraries are never read: if the module is in one,
    the installer's list of its files stands for it, and others do not count. A built-in name
    gives "". With ``as_imported``, a module stays what it was when it was first seen imported,
    since this process goes on running that, whatever becomes of its file.
    """
    module, colon, _ = target.partition(":")
    if not colon or (package := module.partition(".")[0]) in _BENEATH_EVERY_RUN:
        return ""
    installed = _Installed()
    sources: dict[str, bytes] = {}
    waiting = list(_with_parents(module))
    while waiting:
        if (name := waiting.pop()) in sources:
            continue
        sources[name], spec = b"", _locate(name)
        is_named = name.partition(".")[0] == package
        if not (spec and spec.has_location) or name.partition(".")[0] in _BENEATH_EVERY_RUN:
            continue
        if not is_named and any(Path(str(spec.origin)).is_relative_to(f) for f in _LIBRARIES):
            continue
        if files := installed.files_beside(spec):
            sources[name] = files if is_named else b""
            continue
        if as_imported and isinstance(loaded := sys.modules.get(name), ModuleType):
            sources[name], imported = _IMPORTED[loaded] = _IMPORTED.get(loaded) or _read(spec)
        else:
            sources[name], imported = _read(spec)
        waiting += [parent for full in imported for parent in _with_parents(full)]
    parts = sorted((name, source) for name, source in sources.items() if source)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


class _Installed:
    """What installers have put on the path, by their ``RECORD`` files, wherever they lie."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, str]] = {}

    def files_beside(self, spec: ModuleSpec) -> bytes:
        """The listed sources of the module's package, with their hashes; none if it is unlisted."""
        path = Path(str(spec.origin))
        depth = spec.name.count(".") + (spec.submodule_search_locations is not None)
        folder = path.parents[min(depth, len(path.parents) - 1)]
        if folder not in self._folders:
            self._folders[folder] = {
                row[0]: row[1]
                for record in folder.glob("*.dist-info/RECORD")
                for row in csv.reader(record.read_text("utf-8", "replace").splitlines())
                if len(row) > 1 and not row[0].endswith(".pyc")
            }
        listed, own = self._folders[folder], path.relative_to(folder)
        if own.as_posix() not in listed:
            return b""
        beside = (item for item in listed.items() if item[0].partition("/")[0] == own.parts[0])
        return repr(sorted(beside)).encode()


def _with_parents(name: str) -> Iterator[str]:
    while name:
        yield name
        name = name.rpartition(".")[0]


def _locate(name: str) -> ModuleSpec | None:
    """Find a module without running it or its packages."""
    if spec := getattr(sys.modules.get(name), "__spec__", None):
        return spec
    parent = name.rpartition(".")[0]
    places = getattr(_locate(parent), "submodule_search_locations", None) if parent else sys.path
    try:
        return PathFinder.find_spec(name, list(places or ()))
    except KeyError:  # a folder without __init__.py, inside a package that was never imported
        spec = ModuleSpec(name, None)
        spec.submodule_search_locations = [
            str(Path(place, name.rpartition(".")[2])) for place in places or ()
        ]
        return spec


def _read(spec: ModuleSpec) -> _Code:
    """The imports inside its functions count too."""
    content = Path(str(spec.origin)).read_bytes()
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # a compiled extension
        return content, []
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = (spec.parent or "").rsplit(".", node.level - 1)[0] if node.level else ""
            names += [".".join(filter(None, (package, node.module, a.name))) for a in node.names]
    return ast.unparse(tree).encode(), names
