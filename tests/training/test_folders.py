"""No run is mixed up with another, or lost."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from helpers import ROOT, contents, read_rows
from specgrad.files import storage
from specgrad.files.storage import sole_writer
from specgrad.training import jobs

OWN = "model._target_=mine.network"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def results(*keys):
    return sorted(tuple(map(row.get, keys)) for row in read_rows(Path("out/results.csv")))


def drop_checkpoints():
    for folder in list(Path("out").rglob("checkpoints")):
        shutil.rmtree(folder)


@pytest.mark.parametrize(
    ("line", "old", "new"),
    [
        (
            f"-m {OWN} seed=",
            "nn.Linear(in_features, width), nn.Tanh()",
            "nn.Linear(in_features, width)",
        ),
        ("-m optimizer._target_=mine.Plain seed=", "* p.grad", "* p.grad.sign()"),
        ("optimizer.rule=mine:short stack.seed=", "secant.sy / secant.yy", "secant.ss / secant.sy"),
    ],
)
def test_a_grown_sweep_keeps_two_versions_of_the_code_apart(
    own, write_module, own_code, line, old, new
):
    seeds = "[0,1]" if "stack" in line else "0,1"
    assert own(f"{line}0 epochs=1")[0] == 0
    first = summary("out/0")
    write_module(own_code.replace(old, new))
    status, printed, _ = own(f"{line}{seeds} epochs=1 resume=true")
    assert status == 0 and summary("out/0") == first and "has changed" in printed
    assert (printed.count("1 of 1"), printed.count("2 of 2")) == (1, 1)
    write_module("# as it was, but for this\n" + own_code)
    assert own(f"{line}0 epochs=1 resume=true")[0] == 0 and len(results("seed")) == 3


def test_an_edit_during_a_sweep_is_not_taken_for_the_code_that_ran(own, own_code, monkeypatch):
    def load(*arguments, load=jobs._load, **options):
        Path("mine.py").write_text(own_code.replace("Tanh", "ReLU"))
        return load(*arguments, **options)

    monkeypatch.setattr(jobs, "_load", load)
    assert "2 of 2" in own(f"-m {OWN} seed=0,1 epochs=1")[1]


def test_one_run_goes_on_under_changed_code_as_a_run_of_both(own, write_module, own_code):
    assert own(f"{OWN} epochs=1")[0] == 0
    (before,) = summary("out")["code"].values()
    write_module(own_code.replace("Tanh", "ReLU"))
    assert "are of the earlier code" in own(f"{OWN} epochs=1 resume=true")[2]
    assert summary("out")["code"] == {"mine.network": before}
    assert "a run of both" in own(f"{OWN} epochs=3 resume=true")[2]
    assert summary("out")["code"]["mine.network"].split("+")[:-1] == [before]


def test_an_older_run_with_no_fingerprint_joins_with_a_warning(own):
    own(f"-m {OWN} epochs=1")
    drop_checkpoints()
    Path("out/0/summary.json").write_text(json.dumps(summary("out/0") | {"format_version": 3}))
    printed = own(f"-m {OWN} epochs=1 seed=0,1 resume=true")[1]
    assert (
        "2 of 2" in printed and "no record of the code of mine.network in the folder 0" in printed
    )


@pytest.mark.parametrize("also", ["", "summary.json", "metrics.csv"])
def test_a_run_without_its_checkpoint_is_never_overwritten(own, also):
    own("epochs=2")
    drop_checkpoints()
    if also:
        Path("out", also).unlink()
    before = contents(Path("out"))
    for line in ("epochs=1 seed=5", "epochs=2 seed=5 resume=true", "epochs=3 resume=true"):
        assert own(line)[0] == 2 and contents(Path("out")) == before, line


@pytest.mark.parametrize(
    "line", ["-m seed=0,1", "stack.seed=[0,1]", "-m optimizer=sgd stack.seed=[0,1]"]
)
def test_a_sweep_without_its_checkpoints_keeps_its_runs(own, line):
    own(f"{line} epochs=1")
    drop_checkpoints()
    before = results("run", "epochs", "train_risk", "seconds")
    assert own(f"{line} epochs=1")[0] == 2
    assert own(f"{line} epochs=1 resume=true")[0] == 0 and not list(Path("out").rglob("*.ckpt"))
    assert own(f"{line} epochs=2 resume=true")[0] == 0
    after = results("run", "epochs", "train_risk", "seconds")
    assert set(before) < set(after) and len(after) == 4


def test_a_damaged_run_is_named_and_blocks_no_other(own, cli):
    own("stack.seed=[0,1,2] epochs=1")
    drop_checkpoints()
    Path("out/0/summary.json").write_text('{"format_version": 4, "sett')
    Path("out/1/metrics.csv").write_text("epoch\n0")
    status, printed, _ = cli("report", "out")
    assert status == 0 and printed.count("Left out: ") == 2 and results("seed") == [("2",)]
    assert own("stack.seed=[0,2] epochs=1 resume=true")[0] == 0
    assert results("seed", "run") == [("0", "3"), ("2", "2")]


def test_a_second_command_is_refused_or_waits_and_fails_no_run(own, monkeypatch):
    with sole_writer(Path("out")):
        for line in ("-m seed=0,1", "stack.seed=[0,1]"):
            status, _, errors = own(f"{line} epochs=1")
            assert status == 2 and "Another specgrad process" in errors

    held, waiting = threading.Event(), threading.Event()
    monkeypatch.setattr(storage, "print", lambda *_, **__: waiting.set(), raising=False)

    def hold():
        with sole_writer(Path("out")):
            held.set()
            assert waiting.wait(60)
            Path("ended").write_text(str(list(Path("out").glob("[0-9]*"))))

    (thread := threading.Thread(target=hold)).start()
    held.wait()
    status, printed, _ = own("-m seed=0,1 epochs=1 resume=true")
    thread.join()
    assert status == 0 and "2 of 2" in printed and Path("ended").read_text() == "[]"


def test_a_job_that_finds_its_named_folder_taken_is_no_failed_run(own):
    line = "-m epochs=1 hydra.sweep.subdir=s${seed}"
    own(f"{line} seed=0")
    status, printed, errors = own(f"{line} seed=0,1")
    assert status == 2 and "already holds a run" in errors
    assert "2 of 2" in printed and "FAILED" not in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("option", "count"),
    [("data.path=a.npz,é(1).npz", 2), ("++data.path=é(1).npz,a.npz", 2), ("data.path=b,c.npz", 1)],
)
def test_a_sweep_over_files(train, option, count):
    for seed, name in enumerate(["a", "é(1)", "b,c"]):
        x = np.random.default_rng(seed).normal(size=(40, 2))
        np.savez(f"{name}.npz", x=x, y=(x[:, 0] > 0).astype(int))
    assert train("-m", "data=npz", option, "epochs=1", "hydra.sweep.dir=out")[0] == 0
    assert len(set(results("data"))) == count


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_run_resumes(train, write_module, own_code, version):
    write_module(own_code)
    shutil.copytree(ROOT / f"tests/fixtures/format{version}/run", "out")
    before = read_rows(Path("out/metrics.csv"))
    line = ["model.hidden=[2]", "validation=0.1", "epochs=4", "resume=true", "hydra.run.dir=out"]
    assert train(*line, *["optimizer.rule=mine:Drifting"] * (version == 4))[0] == 0
    assert read_rows(Path("out/metrics.csv"))[:-1] == before


def test_a_finished_run_with_a_damaged_checkpoint_has_not_failed(own):
    own("epochs=1", "out/0")
    Path("out/0/checkpoints/last.ckpt").write_bytes(b"PK")
    status, printed, errors = own("stack.seed=[0] epochs=1 resume=true")
    assert status == 0 and "1 of 1" in printed and "last.ckpt is damaged" in errors
