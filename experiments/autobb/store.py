"""Stored runs, named by the code that made them, so that changed code is run again."""

import ast
import functools
import hashlib
import json
from importlib.metadata import version
from pathlib import Path

import specgrad
from specgrad.files.storage import write_atomic

HERE, PACKAGE = Path(__file__).parent, Path(specgrad.__file__).parent
LIBRARIES = ("torch", "pytorch-optimizer", "prodigyopt", "dog-optimizer", "schedulefree")
LIBRARIES += ("transformers", "peft", "timm")


def without_remarks(path):
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.dump(tree)


@functools.cache
def fingerprint(ours, pretrained):
    files = [HERE / "tasks.py", HERE / "training.py", PACKAGE / "optim" / "schedule.py"]
    if pretrained:
        files.append(HERE / "pretrained.py")
    if ours:
        files += [HERE / "ablations.py", PACKAGE / "steps.py", *sorted(PACKAGE.glob("optim/*.py"))]
        files = [path for path in files if path.stem not in ("bb", "lbfgs", "__init__")]
    text = repr([*map(without_remarks, files), *map(version, LIBRARIES)])
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def stored(path, compute):
    if not path.exists():
        write_atomic(path, json.dumps(compute()))
    return json.loads(path.read_text())
