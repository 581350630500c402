"""A fingerprint of the user's code, so that a study never shows the results of an older version."""

import ast
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def fingerprint(target: str) -> str:
    """A digest of the module in ``module:function``, and of the user's modules that it imports.

    Comments and layout do not count, nor do installed libraries. A built-in name gives "".
    """
    module, colon, _ = target.partition(":")
    if not colon:
        return ""
    sources: dict[str, bytes] = {}
    waiting = list(_with_parents(module))
    while waiting:
        name = waiting.pop()
        if name in sources:
            continue
        sources[name], spec = b"", _locate(name)
        if spec and spec.has_location and _is_the_users(spec, module):
            sources[name], imported = _read(spec)
            waiting += [parent for full in imported for parent in _with_parents(full)]
    parts = sorted((name, source) for name, source in sources.items() if source)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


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


def _is_the_users(spec: ModuleSpec, module: str) -> bool:
    package = spec.name.partition(".")[0]
    installed = any(Path(str(spec.origin)).is_relative_to(folder) for folder in _LIBRARIES)
    return package == module.partition(".")[0] or not (installed or package == "specgrad")


def _read(spec: ModuleSpec) -> tuple[bytes, list[str]]:
    """The module's code, and every name that it may import, also inside its functions."""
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
