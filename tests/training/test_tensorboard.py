"""What TensorBoard's own reader makes of the events, and what the report states."""

import json
import re
import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

from helpers import ROOT, run_forked
from specgrad.training import events


def board(folder="out"):
    return EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()


def times():
    found = board()
    return {
        run.partition("/")[0]: [(e.step, e.wall_time) for e in found.Scalars(run, "train_risk")]
        for run in found.Runs()
    }


@pytest.mark.parametrize(
    "line",
    [
        "-m optimizer=sgd,bb optimizer.rule=bb1,mine:short",
        "stack.optimizer=[sgd,bb] stack.rule=[bb1,mine:short]",
    ],
)
def test_runs_are_named_by_what_varies_from_their_start(own, monkeypatch, line):
    def names():
        return sorted(run.partition("/")[2] for run in board().Runs())

    expected = ["bb,rule=bb1", "bb,rule=mine_short", "sgd"]
    with monkeypatch.context() as patch:
        patch.setattr(events, "name_runs", lambda folder: None)
        own(f"{line} epochs=2")
    assert names() == expected
    before = times()
    own("-m optimizer=sgd seed=1 epochs=2 resume=true")
    assert names() == [*(f"{name},seed=0" for name in expected), "sgd,seed=1"]
    assert before.items() < times().items()


def test_hparams_opens_on_what_varies_and_on_risk_and_accuracy(own):
    own("stack.lr=[0.1,0.2] epochs=1 validation=0.2")
    for content in board().PluginRunToTagToContent("hparams").values():
        table = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
        first = [metric.name.tag for metric in table.metric_infos[:3]]
        assert first == ["train_risk", "test_accuracy", "val_accuracy"]
        assert [info.name for info in table.hparam_infos if info.differs] == ["optimizer.lr"]
        run = metadata.parse_session_start_info_plugin_data(
            content[metadata.SESSION_START_INFO_TAG]
        )
        assert set(run.hparams) <= {info.name for info in table.hparam_infos}
    assert len(board().Runs()) == 2


def test_a_resume_keeps_the_times_also_of_a_file_that_was_cut(own):
    own("epochs=4")
    before, path = times()["."], Path("out/events.out.tfevents.specgrad")
    own("epochs=4 resume=true")
    assert times()["."] == before and [step for step, _ in before] == [1, 2, 3, 4]
    path.write_bytes(path.read_bytes()[:-9])
    own("epochs=5 resume=true")
    after = times()["."]
    seconds = json.loads(Path("out/summary.json").read_text())["epoch_seconds"]
    assert after[:3] == before[:3] and [step for step, _ in after] == [1, 2, 3, 4, 5]
    assert after[3][1] - after[2][1] == pytest.approx(seconds[3], abs=1e-5)


def test_the_events_of_an_older_format_keep_their_times_and_count_from_one(train):
    shutil.copytree(ROOT / "tests/fixtures/format3/run", "out/0")
    before = times()["0"]
    assert train("-m", "seed=1", "epochs=1", "resume=true", "hydra.sweep.dir=out")[0] == 0
    assert times()["0"] == [(step + 1, time) for step, time in before]


def test_the_report_states_settings_that_do_not_vary_and_those_left_to_defaults(own):
    line = (
        "-m optimizer._target_=null,torch.optim.Adagrad optimizer.lr=0.0371 optimizer.tau_max=7.25"
    )
    assert own(f"{line} epochs=1")[0] == 0
    page = Path("out/report.html").read_text()
    cells = dict(re.findall(r"<tr><td>(\w+)</td><td>([^<]*)</td></tr>", page))
    expected = {"lr": "0.0371", "tau_max": "7.25", "beta": "1", "momentum": "0.9", "eps": "1e-10"}
    assert expected.items() <= cells.items() and "threads 1" in page
    assert "0.0371" in Path("out/tables/settings_2.tex").read_text()


def test_the_helps_examples_name_options_that_exist(train):
    printed = run_forked(ROOT / "train.py", "--help").stdout
    examples = re.findall(r"(?m)^  specgrad-train (?!-m)(.*)", printed)
    assert len(examples) >= 4
    for example in examples:
        assert train("--cfg", "job", *example.replace("'", "").split())[0] == 0, example
