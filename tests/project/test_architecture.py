import ast
import json

import pytest

from helpers import ROOT, run_python

PACKAGE = ROOT / "src" / "specgrad"
BASE = {"errors", "files", "steps"}
# What each part may import beside itself and the base.
MAY_IMPORT = {
    **dict.fromkeys(BASE | {"__init__", "exits"}, ()),
    "optim": (),
    "lightning": ("optim",),
    "transformers": ("optim",),
    "deterministic": ("optim",),
    "report": (),
    "regression": ("deterministic",),
    "bench": ("deterministic", "regression"),
    "training": ("optim", "report", "exits"),
    "cli": ("optim", "training", "deterministic", "regression", "bench", "report", "exits"),
    "__main__": ("cli",),
}
# A front door that loads peers and figures, but only when a call asks for them.
MAY_REACH_UP = {"lbfgs.py": {"deterministic"}, "compare.py": {"bench", "report"}}
SOLVER_LAYERS = ["core", "parts", "methods"]


def own_imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("specgrad"):
            for name in node.names:
                yield [*node.module.split(".")[1:], name.name]


@pytest.mark.parametrize("part", sorted({p.stem for p in PACKAGE.glob("[a-z]*") if p.stem != "py"}))
def test_imports_run_one_way(part):
    allowed = {part, "__version__", *BASE, *MAY_IMPORT[part]}
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert {names[0] for names in own_imports(path)} <= allowed | MAY_REACH_UP.get(
            path.name, set()
        ), path


@pytest.mark.parametrize("depth", range(3))
def test_the_solvers_layers_only_look_down(depth):
    for path in (PACKAGE / "deterministic" / SOLVER_LAYERS[depth]).glob("*.py"):
        inside = {names[1] for names in own_imports(path) if names[0] == "deterministic"}
        assert inside <= set(SOLVER_LAYERS[: depth + 1]), path


@pytest.mark.parametrize(
    ("modules", "also_absent"),
    [("specgrad.optim, specgrad.deterministic", ["numba"]), ("specgrad.cli", ["torch", "numpy"])],
)
def test_importing_loads_nothing_heavy(modules, also_absent):
    code = f"import json, sys, {modules}; print(json.dumps(list(sys.modules)))"
    loaded = set(json.loads(run_python("-c", code).stdout))
    assert not loaded & {"lightning", "hydra", "matplotlib", "ray", "tensorboard", *also_absent}
