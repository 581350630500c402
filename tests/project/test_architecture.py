import ast
import json

import pytest

from helpers import ROOT, run_python

PACKAGE = ROOT / "src" / "specgrad"
BASE = {"errors", "files", "steps", "user_code", "generators", "environment"}
# A part may import the base and the parts in the rows above its own.
LAYERS = [
    {"rules"},
    {"solvers", "report", "exits", "__init__"},
    {"optim", "problems"},
    {"frontdoors", "lightning", "transformers", "training"},
    {"regression"},
    {"bench"},
    {"deterministic"},
    {"cli"},
    {"__main__"},
]
SOLVER_LAYERS = [
    {"core"},
    {"sparse"},
    {"parts", "local"},
    {"verdict"},
    {"loop"},
    {"methods"},
    {"constrained"},
    {"batch", "implicit", "penalties"},
    {"least_squares", "interior"},
]


def own_imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("specgrad"):
            for name in node.names:
                yield [*node.module.split(".")[1:], name.name]


def parts_of(folder):
    return sorted(p.stem for p in folder.glob("[a-z]*") if p.stem != "py")


def below(part, layers):
    depth = next(depth for depth, layer in enumerate(layers) if part in layer)
    return set().union(*layers[:depth])


@pytest.mark.parametrize("part", parts_of(PACKAGE))
def test_imports_run_one_way(part):
    allowed = {part, "__version__"} | below(part, [{"errors"}, BASE, *LAYERS])
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert {names[0] for names in own_imports(path)} <= allowed, path


@pytest.mark.parametrize("part", parts_of(PACKAGE / "solvers"))
def test_the_solvers_layers_only_look_down(part):
    for path in [*PACKAGE.glob(f"solvers/{part}.py"), *PACKAGE.glob(f"solvers/{part}/*.py")]:
        inside = {names[1] for names in own_imports(path) if names[0] == "solvers"}
        assert inside <= {part} | below(part, SOLVER_LAYERS), path


@pytest.mark.parametrize(
    ("modules", "also_absent"),
    [("specgrad.optim, specgrad.deterministic", ["numba"]), ("specgrad.cli", ["torch", "numpy"])],
)
def test_importing_loads_nothing_heavy(modules, also_absent):
    code = f"import json, sys, {modules}; print(json.dumps(list(sys.modules)))"
    loaded = set(json.loads(run_python("-c", code).stdout))
    assert not loaded & {"lightning", "hydra", "matplotlib", "ray", "tensorboard", *also_absent}
