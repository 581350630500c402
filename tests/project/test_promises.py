"""Programs keep working, and stored data keeps opening.

Add to the fixtures that these tests read, and never change what is in them.
"""

import argparse
import importlib
import inspect
import json
import re
import shutil
import sys
from importlib.util import find_spec

import pytest
import torch
import yaml
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from helpers import ROOT, read_rows
from specgrad.cli.arguments import build_parser
from specgrad.deterministic import Result, Status
from specgrad.optim import BB, AutoBB
from specgrad.solvers.core.registry import METHODS
from specgrad.training import app
from specgrad.training.mnist import SAMPLE

FIXTURES = ROOT / "tests" / "fixtures"
ABSENT = set() if all(map(find_spec, ("transformers", "accelerate"))) else {"transformers"}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    for position, p in enumerate(found):
        place = f" at {position}" if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        yield p.name + ("" if p.default is p.empty else f"={p.default!r}") + place


def config_keys(tree, prefix=""):
    for key, value in tree.items():
        yield from (
            config_keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]
        )


def public_surface():
    for name in sorted(
        {"optim", "steps", "deterministic", "lightning", "transformers", "errors"} - ABSENT
    ):
        module = importlib.import_module(f"specgrad.{name}")
        for item in module.__all__:
            value = getattr(module, item)
            yield f"{name}.{item}"
            if inspect.isfunction(value) or item in ("BB", "AutoBB", "LBFGS", "Problem", "Armijo"):
                yield from (f"{name}.{item}({text})" for text in parameters(value))
            if inspect.isclass(value):
                ours = (base for base in value.__mro__ if base.__module__.startswith("specgrad"))
                keys = {key for base in (value, *ours) for key in vars(base) if key[0] != "_"}
                yield from (f"{name}.{item}.{key}" for key in keys)
    yield from (f"Result.{key}" for key in Result.__dataclass_fields__)
    yield from (f"status {status.value}" for status in Status)
    for name, method in METHODS.items():
        yield from (f"method {name}({option})" for option in ["", *method.options])
    for action in build_parser()._actions:
        for name, parser in (
            action.choices.items() if isinstance(action, argparse._SubParsersAction) else ()
        ):
            yield from (
                f"specgrad {name} {flag}" for a in parser._actions for flag in a.option_strings
            )
    for path in (ROOT / "conf").rglob("*.yaml"):
        keys = config_keys(yaml.safe_load(path.read_text()))
        yield from (
            f"{path.stem}.yaml {key}" for key in keys if not re.match("hydra|defaults", key)
        )


def test_the_public_surface_only_grows():
    promised = set((FIXTURES / "public_surface.txt").read_text().splitlines())
    promised = {line for line in promised if line.split(".")[0] not in ABSENT}
    assert len(promised) > 300 and not promised - set(public_surface())


@pytest.mark.parametrize("kind", [BB, AutoBB])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_optimizer_state_opens_whole_and_goes_on(kind, version):
    saved = torch.load(FIXTURES / f"format{version}" / f"{kind.__name__}.pt", weights_only=True)
    x = saved["x"].clone().requires_grad_()
    optimizer = kind([x], 1)
    optimizer.load_state_dict(saved["optimizer"])
    state, group = saved["optimizer"]["state"][0], saved["optimizer"]["param_groups"][0]
    torch.testing.assert_close(
        {key: optimizer.state[x][key] for key in state}, state, rtol=0, atol=0
    )
    assert all(
        optimizer.param_groups[0][k] == group[k]
        for k in group.keys() - {"params", "format_version"}
    )
    for _ in range(15):
        optimizer.zero_grad()
        optimizer.step(lambda: x.cosh().sum().backward())
    if kind is BB:
        torch.testing.assert_close(x.detach(), saved["fifteen_steps_later"], rtol=1e-9, atol=1e-14)
    else:
        assert x.norm() < saved["x"].norm()
        assert optimizer.param_groups[0]["metric"] == ("diagonal" if version == 1 else "auto")


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("is_distributed", [False, True])
@pytest.mark.parametrize("case", ["fresh", "pretrained", "bfloat16"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_run_of_autobb_goes_on_by_its_own_rule(version, case, is_distributed, tmp_path):
    stored = torch.load(FIXTURES / f"format{version}" / "AutoBB.pt", weights_only=True)
    saved, layers = stored[case], [nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 5)]
    model = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])
    model.to(saved["model"]["0.bias"].dtype)
    optimizer = AutoBB(model.parameters())
    if is_distributed:
        checkpoint.save(saved["distributed"], checkpoint_id=tmp_path)
        checkpoint.load(state := get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
        set_optimizer_state_dict(model, optimizer, state)
    else:
        optimizer.load_state_dict(saved["optimizer"])
    model.load_state_dict(saved["model"])
    assert optimizer.pretrained is (case == "pretrained")
    for step in range(10, 25):
        x = stored["x"][step % 7].to(model[0].weight)
        optimizer.zero_grad()
        (model(x) - x[:, :5].sin()).square().mean().backward()
        optimizer.step()
    atol = 0.1 if case == "bfloat16" else 1e-6  # the weights move by up to 0.5
    torch.testing.assert_close(model.state_dict(), saved["fifteen_steps_later"], rtol=0, atol=atol)


def test_a_stored_state_of_the_users_rule_goes_on():
    class Counting:
        calls = 0

        def __call__(self, secant):
            self.calls += 1
            return secant.sy / secant.yy / self.calls

    saved = torch.load(FIXTURES / "format3" / "BB.pt", weights_only=True)
    x = saved["x"].clone().requires_grad_()
    optimizer = BB([x], rule=Counting)
    optimizer.load_state_dict(saved["optimizer"])
    for _ in range(15):
        optimizer.zero_grad()
        optimizer.step(lambda: x.cosh().sum().backward())
    torch.testing.assert_close(x.detach(), saved["fifteen_steps_later"], rtol=1e-9, atol=1e-14)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_of_format_2_opens_in_the_metric_that_it_had(tmp_path):
    saved = torch.load(FIXTURES / "format2" / "AutoBB.pt", weights_only=True)["optimizer"]
    model = torch.nn.Linear(8, 300, bias=False)
    moments = {"mean": torch.randn(300, 8), "square": torch.rand(300, 8)}
    basis = {"right": torch.eye(8).flip(0), "right_gram": torch.eye(8)}  # none on a long side
    old = {"count": 20, "floor": 1e-3} | moments | basis
    groups = [saved["param_groups"][0] | {"params": ["weight"]}]
    checkpoint.save({"state": {"weight": old}, "param_groups": groups}, checkpoint_id=tmp_path)

    optimizer = AutoBB(model.parameters())
    state = get_optimizer_state_dict(model, optimizer)
    planner = checkpoint.DefaultLoadPlanner(allow_partial_load=True)
    checkpoint.load(state, checkpoint_id=tmp_path, planner=planner)
    set_optimizer_state_dict(model, optimizer, state)
    found = optimizer.state[model.weight]
    torch.testing.assert_close({key: found[key] for key in old}, old, rtol=0, atol=0)
    assert "left" not in found and optimizer.param_groups[0]["rate"] == groups[0]["rate"]
    before = model.weight.detach().clone()
    optimizer.step(lambda: model.weight.sum().backward())
    assert model.weight.isfinite().all() and not model.weight.equal(before)


def resume(folder, monkeypatch):
    options = ["epochs=4", "resume=true", f"data.root={SAMPLE}", f"hydra.run.dir={folder}"]
    monkeypatch.setattr(sys, "argv", ["train.py", *options])
    with pytest.raises(SystemExit) as exit_:
        app.main()
    return exit_.value.code


def test_a_format_1_run_reports_and_resumes(tmp_path, cli, monkeypatch, undrawn):
    shutil.copytree(FIXTURES / "format1" / "run", tmp_path, dirs_exist_ok=True)
    before = read_rows(tmp_path / "metrics.csv")
    assert cli("report", tmp_path)[0] == 0
    assert read_rows(tmp_path / "results.csv")[0]["train_risk"] == before[-1]["train_risk"]
    assert resume(tmp_path, monkeypatch) == 0
    *kept, new = read_rows(tmp_path / "metrics.csv")
    assert kept == before and float(new["train_risk"]) < float(before[-1]["train_risk"])


def test_a_format_1_study_reports_and_resumes(tmp_path, cli, undrawn, no_workers):
    shutil.copytree(FIXTURES / "format1" / "study", tmp_path, dirs_exist_ok=True)
    before = read_rows(tmp_path / "results.csv")
    assert cli("report", tmp_path)[0] == 0
    assert read_rows(tmp_path / "results.csv") == before
    (tmp_path / "runs" / "000003.json").unlink()
    assert cli("bench", tmp_path / "study.yaml", "--out", tmp_path, "--workers", 1)[0] == 0
    *kept, redone = read_rows(tmp_path / "results.csv")
    assert kept == before[:3] and redone["status"] == before[3]["status"]


@pytest.mark.parametrize("name", ["run/summary.json", "study/study.json", "study/runs/000000.json"])
def test_a_newer_format_gets_a_clear_message(tmp_path, cli, name):
    shutil.copytree(FIXTURES / "format1", tmp_path, dirs_exist_ok=True)
    path = tmp_path / name
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    status, _, errors = cli("report", tmp_path / name.split("/")[0])
    assert status == 2 and "Upgrade specgrad" in errors


def test_a_newer_checkpoint_gets_a_clear_message(tmp_path, monkeypatch, capsys):
    (tmp_path / "checkpoints").mkdir()
    torch.save({"format_version": 99}, tmp_path / "checkpoints" / "last.ckpt")
    assert resume(tmp_path, monkeypatch) == 2
    assert "Upgrade specgrad" in capsys.readouterr().err
