"""Sweeps that grow, fail and choose, on small data of the user's own."""

import json
import shutil
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch import nn

from helpers import ROOT, contents, read_rows, run_forked
from specgrad.report import sweep
from specgrad.training.batch_norm import whole_batches
from specgrad.training.own_data import load_npz

MINE = """
import torch
from torch import nn

def rings(size=200, noise=0.0, label=""):
    x = torch.randn(size, 2)
    return x + noise * torch.randn(size, 2), (x.norm(dim=1) > 1).long()

def one_over():
    return rings(129), rings(50)

def three(held=40):
    train, test = rings(100), rings(30)
    return train, rings(held), test

class Normed(nn.Module):
    def __init__(self, in_features, num_classes):
        super().__init__()
        first = nn.Linear(in_features, 8, bias=False)  # a bias's gradient would be all rounding
        self.body = nn.Sequential(first, nn.BatchNorm1d(8), nn.Tanh())
        self.head, self.spare = nn.Linear(8, num_classes), nn.Linear(3, 3)

    def forward(self, x):
        return self.head(self.body(x))
"""
RINGS = "data._target_=mine.rings epochs=2"
OUT = "hydra.run.dir=out hydra.sweep.dir=out"


@pytest.fixture
def run(train, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda line, out=OUT: train(*line.split(), *out.split())
    sys.modules.pop("mine", None)


@pytest.fixture
def figures(monkeypatch):
    """Those of the last report, by name."""
    found, write = {}, sweep.write_report

    def spy(folder, title, notes, sections):
        found.clear()
        found.update(item for section in sections for item in section.figures.items())
        return write(folder, title, notes, sections)

    monkeypatch.setattr(sweep, "write_report", spy)
    return found


def results(tmp_path, *keys):
    return sorted(tuple(map(row.get, keys)) for row in read_rows(tmp_path / "out/results.csv"))


def checkpoints(tmp_path):
    return {(path, path.stat().st_mtime_ns) for path in tmp_path.rglob("last.ckpt")}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("first", "grown"),
    [
        ("-m optimizer=sgd,bb seed=0,1", "-m seed=2,1,0 optimizer=bb,sgd"),
        ("-m optimizer=sgd,bb seed=0,1", "stack.optimizer=[bb,sgd] stack.seed=[1,2,0]"),
        ("-m optimizer=sgd,bb stack.seed=[0,1]", "-m optimizer=bb,sgd stack.seed=[2,0,1]"),
    ],
)
def test_a_sweep_that_grows_trains_only_what_it_lacks(run, tmp_path, first, grown):
    assert run(f"{first} {RINGS}")[0] == 0
    stored, before = checkpoints(tmp_path), results(tmp_path, "optimizer", "seed", "train_risk")
    assert run(f"{grown} {RINGS} resume=true")[0] == 0
    assert stored < checkpoints(tmp_path) and len(checkpoints(tmp_path)) == 6
    assert results(tmp_path, "optimizer", "seed") == [(o, s) for o in ("bb", "sgd") for s in "012"]
    assert set(before) < set(results(tmp_path, "optimizer", "seed", "train_risk"))


def test_a_stack_that_grows_two_ways_is_the_stack_made_at_once(run, tmp_path):
    whole = f"{RINGS} stack.lr=[0.5,1.0] stack.seed=[0,1]"
    run(f"{RINGS} stack.lr=[1]")
    run(f"{whole} resume=true")
    grown = results(tmp_path, "seed", "train_risk")
    shutil.rmtree(tmp_path / "out")
    run(whole)
    expected = np.array(results(tmp_path, "seed", "train_risk"), float)
    assert np.array(grown, float) == pytest.approx(expected, rel=1e-4)


def test_autobb_stacks(run, tmp_path):
    line = f"{RINGS} optimizer=auto batch_size=16 +optimizer.metric=diagonal"
    assert run(f"{line} stack.seed=[0,1]")[0] == run(f"{line} seed=1", "hydra.run.dir=one")[0] == 0
    stacked, alone = (read_rows(tmp_path / name / "metrics.csv") for name in ("out/1", "one"))
    for key in ("train_risk", "lr"):
        assert float(stacked[-1][key]) == pytest.approx(float(alone[-1][key]), rel=1e-2)


def test_an_old_sweep_with_a_run_twice_counts_it_once_and_grows(run, tmp_path):
    for name in "01":
        shutil.copytree(ROOT / "tests/fixtures/format1/run", tmp_path / "out" / name)
    old = summary(tmp_path / "out/0")
    status, printed, _ = run(f"-m seed=7,0 epochs={old['epochs']} resume=true")
    assert status == 0
    assert "copies of other runs" in printed
    assert results(tmp_path, "seed") == [("0",), ("7",)]
    assert summary(tmp_path / "out/1")["versions"] == old["versions"]
    assert summary(tmp_path / "out/1")["trainer"] == {}


def test_a_new_seed_joins_old_ones_that_kept_no_arguments_of_their_data(run, tmp_path):
    run(f"-m {RINGS} +data.size=100")
    old = summary(tmp_path / "out/0") | {"format_version": 2}  # which reads none of the later keys
    (tmp_path / "out/0/summary.json").write_text(json.dumps(old))
    assert "2 of 2" in run(f"-m {RINGS} +data.size=100 seed=1 resume=true")[1]
    assert results(tmp_path, "data.size") == [("100",), ("100",)]


@pytest.mark.parametrize(
    ("first", "refused"),
    [
        (RINGS, ["resume=true", RINGS, f"{RINGS} resume=true trainer.accelerator=abacus"]),
        (f"-m {RINGS}", [f"-m {RINGS} seed=0,1", f"-m {RINGS} resume=true batch_size=0,-1"]),
        (f"{RINGS} stack.seed=[0]", [f"{RINGS} stack.seed=[1]", f"{RINGS} stack.seed=[]"]),
    ],
)
def test_a_refused_command_changes_nothing(run, tmp_path, first, refused):
    assert run(first)[0] == 0
    (record,) = tmp_path.rglob(".hydra/config.yaml")
    assert "mine.rings" in record.read_text()
    before = contents(tmp_path / "out")
    for line in refused:
        assert run(line)[0] == 2 and contents(tmp_path / "out") == before, line


@pytest.mark.parametrize("line", ["epochs=0", "-m epochs=0,-1", "model._target_=mine.rings"])
def test_a_refused_command_leaves_no_folder(run, tmp_path, line):
    assert run(line, out="")[0] == 2 and not (tmp_path / "outputs").exists()


def test_each_failed_job_gives_its_cause_until_it_is_mended(run, tmp_path):
    status, _, errors = run(f"-m {RINGS} model.activation=rleu,tanh,gleu")
    page = tmp_path / "out/report.html"
    assert status == 2 and results(tmp_path, "model.activation") == [("tanh",)]
    for name in ("rleu", "gleu"):
        cause = f"(model.activation={name}): Unknown model.activation"
        assert cause in errors and cause in page.read_text()
    assert run(f"-m {RINGS} model.activation=relu,tanh resume=true")[0] == 0
    assert "FAILED" not in page.read_text()


def test_resume_says_what_it_found(run):
    assert "nothing to resume" in run(f"{RINGS} resume=true")[1]
    assert "after epoch 2" in run(f"{RINGS} resume=true epochs=3")[1]


def test_the_arguments_of_own_data_name_the_variants(run, tmp_path, figures):
    printed = run(f"-m {RINGS} +data.noise=0.0,0.5 +data.label=a")[1]
    names = [f"BB with momentum, data.noise={noise}" for noise in (0.0, 0.5)]
    assert [line.get_label() for line in figures["test_loss_mean"].axes[0].lines] == names
    assert all(name in printed for name in names) and "checksum" not in printed
    assert results(tmp_path, "data.noise", "data.label") == [("0.0", "a"), ("0.5", "a")]
    events = EventAccumulator(str(tmp_path / "out/1/data.noise=0.5")).Reload()
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    logged = metadata.parse_session_start_info_plugin_data(content).hparams
    assert logged["data.noise"].number_value == 0.5
    assert logged["optimizer.name"].string_value == "bb"


def test_runs_that_differ_in_their_validation_set_alone_keep_their_folders(run, tmp_path):
    line = "-m data._target_=mine.three epochs=1 resume=true +data.held="
    assert run(line + "20,40")[0] == run(line + "40,20")[0] == 0
    assert [summary(tmp_path / "out" / n)["data"]["val_images"] for n in "01"] == [20, 40]


def test_a_validation_set_decides_where_the_test_set_would_choose_otherwise(run, tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 4))
    y = (x[:, 0] > 0).astype(int)
    np.savez("d.npz", x_train=x, y_train=y, x_val=x[:90], y_val=y[:90], x_test=x, y_test=1 - y)
    line = "data=npz data.path=d.npz optimizer=sgd epochs=5 batch_size=20 stack.lr=[1e-9,0.5]"
    assert "Chosen by validation accuracy: SGD with momentum, lr=0.5." in run(line)[1]
    slow, chosen = (summary(tmp_path / "out" / name) for name in "01")
    assert chosen["val_accuracy"] > 0.9 and chosen["test_accuracy"] < slow["test_accuracy"]
    rows = (tmp_path / "out/tables/variants.tex").read_text().splitlines()[4:6]
    bold = [["textbf" in cell for cell in row.split("&")[-2:]] for row in rows]
    assert bold == [[False, False], [True, False]]
    assert "has a validation set already" in run(f"{line} validation=0.1", out="")[2]


def test_a_held_out_share_comes_from_each_class_of_the_training_set_alone(tmp_path, capsys):
    x, y = np.arange(120.0)[:, None], np.arange(120) % 3 // 2
    np.savez(tmp_path / "d.npz", x_train=x, y_train=y, x_test=-x, y_test=y, weights=y)
    whole = load_npz(tmp_path / "d.npz")
    assert "weights" in capsys.readouterr().err
    data = whole.holding_out(0.1)
    assert data.validation.labels.bincount().tolist() == [8, 4] and data.test is whole.test
    rows = torch.cat([data.train.images, data.validation.images]).ravel()
    assert sorted(rows.tolist()) == list(range(120))


def test_a_network_that_names_only_the_commonest_class_is_flagged(run):
    y = (np.arange(200) % 10 == 0).astype(int)
    for shift, is_flagged in ((0, True), (5, False)):
        np.savez("d.npz", x=shift * y[:, None], y=y)
        printed = run("data=npz data.path=d.npz optimizer=sgd epochs=8 batch_size=8", out="")[1]
        assert ("a guess of the commonest class" in printed) == is_flagged


def test_a_large_grid_gets_readable_figures(run, tmp_path, figures):
    rates = [0.01, 0.03, 0.1, 0.3]
    grid = f"stack.optimizer=[sgd,bb_scaled,adam,auto] stack.lr={str(rates).replace(' ', '')}"
    assert run(f"{RINGS} validation=0.2 {grid}")[0] == 0
    assert max(len(figure.legends[0].get_texts()) for figure in figures.values()) <= 7
    rows = read_rows(tmp_path / "out/results.csv")
    sgd, *_, auto = figures["val_accuracy_by_rate"].axes[0].lines
    assert list(sgd.get_xdata()) == rates and auto.get_label() == "AutoBB"
    assert list(sgd.get_ydata()) == [100 * float(row["val_accuracy"]) for row in rows[:4]]
    folder = tmp_path / "out" / rows[-1]["run"]
    lr = [float(row["lr"]) for row in read_rows(folder / "metrics.csv")]
    assert list(figures["lr_auto"].axes[0].lines[0].get_ydata()) == lr
    ends = figures["train_risk_by_time"].axes[0].lines[-1].get_xdata()
    assert ends[-1] == pytest.approx(summary(folder)["seconds"])
    best = (tmp_path / "out/tables/best.tex").read_text().splitlines()[4]
    assert f"{max(float(row['val_accuracy']) for row in rows[:4]) * 100:.2f}" in best
    page = (tmp_path / "out/report.html").read_text()
    assert "batch size 128" in page and f"torch {torch.__version__}" in page and "ours" not in page


def test_risks_under_different_losses_are_not_ranked(run, tmp_path, figures):
    run(f"-m {RINGS} model.loss=squared_error,cross_entropy")
    assert "textbf" not in (tmp_path / "out/tables/variants.tex").read_text()
    assert [len(figures[f"train_risk_mean{n}"].axes[0].lines) for n in ("", "_2")] == [1, 1]


@pytest.mark.parametrize("options", [{}, {"affine": False}, {"track_running_stats": False}])
def test_our_batch_norm_is_torchs(options):
    x = torch.randn(1, 3, 4, 5, generator=torch.Generator().manual_seed(0), requires_grad=True)
    found = []
    for size in (1, 2):  # it takes over where told of a single example
        layer = nn.BatchNorm2d(3, **options)
        with whole_batches(layer, size, is_shared=False):
            y = layer(x)
        found.append([y, torch.autograd.grad(y.exp().sum(), x), layer.state_dict()])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)


FORKING = """
import torch.multiprocessing as mp
from specgrad.training import app

start = mp.start_processes
mp.start_processes = lambda *a, **k: start(*a, **k | {"start_method": "fork"})
app.main()
"""


@pytest.mark.parametrize(
    ("optimizer", "command"),
    [
        ("bb", [ROOT / "train.py", "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("auto", ["-c", FORKING, "-m"]),  # spawned ranks would spend their time on imports
    ],
)
def test_two_processes_match_one_with_batch_norm_a_spare_layer_and_a_last_batch_of_one(
    run, tmp_path, monkeypatch, optimizer, command
):
    if "hydra/launcher=joblib" in command:
        pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    line = "data._target_=mine.one_over model._target_=mine.Normed epochs=3 batch_size=64"
    line += f" optimizer={optimizer}"
    assert run(line, out="hydra.run.dir=one")[0] == 0
    result = run_forked(
        *command,
        *line.split(),
        "trainer.devices=2",
        "hydra.sweep.dir=two",
        drawn=optimizer == "auto",
    )
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "two/report.html").exists()
    for one, two in zip(
        *(read_rows(tmp_path / n / "metrics.csv") for n in ("one", "two/0")), strict=True
    ):
        for key in ("train_risk", "test_loss", "lr"):
            assert float(two[key]) == pytest.approx(float(one[key]), rel=2e-3)
