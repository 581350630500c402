import json
import re
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import ROOT, SHARED, needs_cuda, needs_shared, read_rows, run_forked, run_python
from specgrad.training.mnist import SAMPLE, load_mnist
from specgrad.training.module import MnistModule
from specgrad.training.optimizers import build_optimizer
from specgrad.training.settings import Settings

SCRIPT = [ROOT / "train.py", f"data.root={SAMPLE}", "data.download=false"]

# Dies at the worst moment: the fourth checkpoint is stored, and the other files are behind it.
KILLED = """
import signal
from specgrad.training import app
from specgrad.training.run_folder import RunFolder

publish = RunFolder.publish
RunFolder.publish = lambda run: (
    signal.raise_signal(signal.SIGKILL) if len(run.history) == 4 else publish(run)
)
app.main()
"""


def metrics(folder, key):
    return [float(row[key]) for row in read_rows(folder / "metrics.csv")]


def logged(folder, tag):
    (path,) = folder.rglob("*.tfevents.specgrad")
    return [(e.step, e.value) for e in EventAccumulator(str(path.parent)).Reload().Scalars(tag)]


def test_the_main_job_leaves_a_complete_folder(train, tmp_path):
    out = tmp_path / "a run (é)"
    status, printed, _ = train("optimizer=bb", "momentum=true", "epochs=4", f"hydra.run.dir={out}")
    assert status == 0 and "safeguard kept" in printed
    risks = metrics(out, "train_risk")
    assert logged(out, "train_risk") == [
        (k, pytest.approx(risk)) for k, risk in enumerate(risks, 1)
    ]
    assert [step for step, _ in logged(out, "replaced")] == [3, 4]

    weights = torch.load(out / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
    w1, b1, w2, b2 = (tensor.double() for tensor in weights.values())
    data = load_mnist(SAMPLE).train
    outputs = ((data.images.double() / 255 @ w1.T + b1).sigmoid() @ w2.T + b2).sigmoid()
    risk = (outputs - torch.eye(10)[data.labels]).square().sum(1).mean()
    assert risks[-1] == pytest.approx(risk.item(), rel=1e-5)
    module = MnistModule.load_from_checkpoint(out / "checkpoints/last.ckpt", weights_only=True)
    assert torch.equal(module.network[0].weight.double(), w1)


def test_a_run_says_when_it_was_hardly_bb(train):
    status, printed, _ = train("optimizer=bb", "epochs=4", "optimizer.tau_max=1e-3")
    assert status == 0 and "replaced most" in printed and "optimizer=bb_scaled" in printed
    printed = train("optimizer=bb_scaled", "epochs=4", "optimizer.tau_max=1e9")[1]
    assert "kept 2 of 2" in printed and "replaced most" not in printed


def test_autobb_says_when_it_has_overfitted_and_what_to_set(train):
    options = ["optimizer=auto", "model.activation=relu", "model.loss=cross_entropy", "epochs=12"]
    advice = re.search(r"optimizer\.decay_steps=\d+", train(*options, "batch_size=64")[1]).group()
    status, printed, _ = train(*options, "batch_size=64", advice)
    assert status == 0 and "overfitted" not in printed
    assert train("optimizer=auto", "optimizer.adamw=1")[0] == 2


def test_a_run_says_when_its_rates_undid_its_work(train):
    options = ["model.activation=relu", "model.loss=cross_entropy", "epochs=3"]
    wild = ["optimizer.tau_min=100", "optimizer.tau_max=100", "optimizer.tau0=100"]
    assert "rose again" in train(*options, *wild)[1]
    assert "too large" not in train(*options, "optimizer=sgd", "optimizer.lr=0.01")[1]
    assert "a guess" in train("optimizer=sgd", "optimizer.lr=1e5", "epochs=1")[1]


@pytest.mark.parametrize(
    ("option", "expected"),
    [("seed=0", (1, 20)), ("model.loss=cross_entropy", (0.3, 0.5)), ("optimizer.tau0=2", (2, 20))],
)
def test_the_scaled_safeguard_follows_the_loss(train, tmp_path, option, expected):
    assert train("optimizer=bb_scaled", option, "epochs=1", "hydra.run.dir=run")[0] == 0
    saved = torch.load(tmp_path / "run/checkpoints/last.ckpt", weights_only=True)
    group = saved["optimizer_states"][0]["param_groups"][0]
    assert group["scaled"] and (group["tau0"], group["tau_max"]) == expected


def test_it_speaks_before_it_loads_anything_heavy():
    code = """
import builtins, sys
from specgrad.training import app
builtins.print = lambda *text, **_: sys.exit(bool({"torch", "hydra"} & set(sys.modules)) + 10)
app.main()
"""
    assert run_python("-c", code).returncode == 10


def test_a_seed_fixes_the_run(train, tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        train("epochs=1", f"seed={seed}", f"hydra.run.dir={name}")
    a, b, c = (metrics(tmp_path / name, "train_risk") for name in "abc")
    assert a == b != c


@pytest.mark.parametrize("optimizer", ["bb", "auto"])
def test_a_killed_run_resumes_to_the_same_numbers(train, tmp_path, optimizer):
    options = [f"optimizer={optimizer}", "epochs=6"]
    train(*options, "hydra.run.dir=whole")
    out = tmp_path / "killed"
    result = run_forked("-c", KILLED, *SCRIPT[1:], *options, f"hydra.run.dir={out}")
    assert result.returncode == -signal.SIGKILL, result.stderr
    assert len(metrics(out, "lr")) == 3
    assert train(*options, f"hydra.run.dir={out}", "resume=true")[0] == 0
    assert read_rows(out / "metrics.csv") == read_rows(tmp_path / "whole/metrics.csv")
    assert logged(out, "lr") == logged(tmp_path / "whole", "lr")


def test_an_existing_run_is_neither_overwritten_nor_changed(train, tmp_path):
    train("epochs=2", "hydra.run.dir=run")
    for options, cause in (([], "resume=true"), (["resume=true", "seed=1"], "seed=0, not 1")):
        status, _, errors = train("epochs=3", "hydra.run.dir=run", *options)
        assert status == 2 and cause in errors
    assert len(metrics(tmp_path / "run", "lr")) == 2
    (tmp_path / "run/checkpoints/last.ckpt").write_bytes(b"junk")
    assert "last.ckpt is damaged" in train("hydra.run.dir=run", "resume=true")[2]


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("momentun=true", "momentun"),
        ("optimizer=bbb", "bbb"),
        ("momentum=maybe", "true or false"),
        ("epochs=0", "epochs"),
        ("optimizer.rule=bb3", "bb3"),
        ("optimizer.lr=fast", "optimizer.lr"),
        ("seed=0,1", "multirun"),
        ("trainer.accelerator=abacus", "abacus"),
        ("stack.seed=[]", "empty"),
    ],
)
def test_a_mistake_gets_one_line(train, option, cause):
    status, _, errors = train(option)
    assert status == 2 and cause in errors and errors.count("\n") == 1


def test_a_diverged_run_gets_one_line(train, tmp_path):
    options = ["optimizer=sgd", "optimizer.lr=1e30", "optimizer.weight_decay=1"]
    status, _, errors = train(*options, "hydra.run.dir=run")
    assert status == 1 and "diverged" in errors and errors.count("\n") == 1
    assert json.loads((tmp_path / "run/summary.json").read_text())["status"] == "diverged"


def test_only_a_single_run_with_no_root_falls_back_on_the_sample(train, tmp_path):
    status, _, errors = train("epochs=1", "hydra.run.dir=run", root=None)
    assert status == 0 and "SAMPLE" in errors
    assert "SAMPLE" in json.loads((tmp_path / "run/summary.json").read_text())["warning"]
    assert train("epochs=1", root=tmp_path / "empty")[0] == 2
    assert train("-m", "epochs=1", "seed=0,1", root=None)[0] == 2
    assert train("experiment=thesis_stacked", root=None)[0] == 2


@pytest.mark.parametrize(
    ("momentum", "reading", "expected"),
    [
        (False, "velocity", (0.0, 0.0, 1.0)),
        (True, "velocity", (0.9, 0.0, 4 / 469)),
        (True, "damped", (0.9, 0.9, 4 / 469)),
        (True, "printed", (0.0, 0.0, 4 / 50)),
        (True, "source", (0.0, 0.0, 4 / 469)),
    ],
)
def test_the_readings_of_momentum(momentum, reading, expected):
    options = {"name": "bb", "velocity": 0.9, "beta": None, "weight_decay": 0.0}
    settings = Settings(options, momentum, reading, seed=0, epochs=50, batch_size=128)
    group = build_optimizer(settings, [torch.ones(1)], 60_000).param_groups[0]
    assert (group["momentum"], group["dampening"], group["beta"]) == expected


def test_the_stack_leaves_what_the_multirun_leaves(train, tmp_path, cli):
    grid = ["optimizer=sgd,bb", "momentum=false,true", "seed=0,1"]
    assert train("-m", *grid, "epochs=4", "hydra.sweep.dir=sweep")[0] == 0
    stack = ["experiment=thesis_stacked", "stack.seed=[0,1]", "hydra.run.dir=stack"]
    assert train(*stack, "epochs=2")[0] == 0
    # One run gets an epoch ahead, as after a kill between two checkpoints.
    ahead = ["optimizer=bb", "momentum=true", "seed=1", "epochs=3", "hydra.run.dir=stack/7"]
    assert train(*ahead, "resume=true")[0] == 0
    assert train(*stack, "epochs=4", "resume=true")[0] == 0

    twins = [read_rows(tmp_path / name / "results.csv") for name in ("sweep", "stack")]
    assert len(twins[0]) == 8
    for alone, stacked in zip(*twins, strict=True):
        assert all(alone[key] == stacked[key] for key in ("optimizer", "momentum", "seed", "run"))
        folders = tmp_path / "sweep" / alone["run"], tmp_path / "stack" / stacked["run"]
        for key in ("train_risk", "test_loss", "lr"):
            single, batched = (metrics(folder, key) for folder in folders)
            assert batched[:2] == pytest.approx(single[:2], rel=1e-4)
            assert batched == pytest.approx(single, rel=1e-2)  # BB's quotient magnifies rounding
        assert len(logged(folders[1], "test_accuracy")) == 4
    page = tmp_path / "sweep/report.html"
    before = page.read_text()
    page.unlink()
    assert cli("report", tmp_path / "sweep")[0] == 0
    assert page.read_text() == before and before.count("<img") == 9
    table = (tmp_path / "sweep/tables/variants.tex").read_text()
    mean = sum(float(row["train_risk"]) for row in twins[0][2:4]) / 2
    assert f"{mean:.4f} $\\pm$" in table.split("SGD with momentum")[1].splitlines()[0]


def test_any_grid_stacks_and_a_diverged_member_costs_one_row(train, tmp_path):
    grid = ["stack.optimizer=[sgd,bb]", "stack.lr=[0.1,1e30]", "stack.tau0=[1,2]"]
    assert train(*grid, "optimizer.weight_decay=1e-4", "epochs=3", "hydra.run.dir=grid")[0] == 0
    rows = read_rows(tmp_path / "grid/results.csv")
    assert [(row["optimizer"], row["tau0"], row["status"]) for row in rows] == [
        *(("sgd", "", status) for status in ("finished", "diverged")),
        *(("bb", tau0, status) for status in ("finished", "diverged") for tau0 in "12"),
    ]


def test_a_sweep_under_submitit_grows_and_ends_in_the_report(train, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    options = ["-m", "epochs=1", "hydra.sweep.dir=out", "resume=true"]
    assert train(*options, "seed=0")[0] == 0
    options += ["seed=1", "hydra/launcher=submitit_local"]
    result = run_forked(SCRIPT[0], *options, *SCRIPT[1:], drawn=False)
    assert result.returncode == 0 and "Report: " in result.stdout, result.stderr
    assert [row["seed"] for row in read_rows(tmp_path / "out/results.csv")] == ["0", "1"]


@needs_shared
def test_learns_on_all_of_mnist(train, tmp_path):
    assert train("epochs=2", "hydra.run.dir=run", root=SHARED / "mnist")[0] == 0
    assert metrics(tmp_path / "run", "test_accuracy")[-1] > 0.9


@needs_shared
def test_scaled_bb_keeps_its_rates_on_mnist_where_the_thesis_keeps_none(train, tmp_path):
    stack = ["stack.optimizer=[bb,bb_scaled]", "epochs=4", "hydra.run.dir=run"]
    assert train(*stack, root=SHARED / "mnist")[0] == 0
    assert [row["bb_rates_kept"] for row in read_rows(tmp_path / "run/results.csv")] == ["0", "2"]


@needs_cuda
@pytest.mark.parametrize("options", [[], ["stack.seed=[0,1]"]])
def test_runs_on_cuda(train, options):
    assert train("epochs=3", "trainer.accelerator=cuda", *options)[0] == 0
