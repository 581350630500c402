"""The user's rules, and anybody's optimizers, in train.py."""

import json
import sys
from pathlib import Path

import pytest
import torch
from hydra.utils import get_object

from helpers import read_rows, run_forked
from specgrad.training.examples import epoch_order
from specgrad.training.module import Classifier
from specgrad.training.network import build_network
from specgrad.training.own_data import load_target

OWN = "model._target_=mine.network"
FORKING = """
import torch.multiprocessing as mp
from specgrad.training import app

start = mp.start_processes
mp.start_processes = lambda *a, **k: start(*a, **k | {"start_method": "fork"})
app.main()
"""


def metrics(folder):
    return read_rows(Path(folder, "metrics.csv"))


def results(*keys):
    return sorted(tuple(map(row.get, keys)) for row in read_rows(Path("out/results.csv")))


def weights(folder):
    return list(
        torch.load(f"{folder}/checkpoints/last.ckpt", weights_only=True)["state_dict"].values()
    )


def write_configs(**texts):
    Path("my/optimizer").mkdir(parents=True)
    for name, text in texts.items():
        Path(f"my/optimizer/{name}.yaml").write_text(text)


def test_a_rule_with_state_resumes_and_stacks_and_is_named(own, cli):
    line = "optimizer.rule=mine:Drifting"
    assert own(f"{line} epochs=6", "whole")[0] == own(f"{line} epochs=3", "cut")[0] == 0
    assert own(f"{line} epochs=6 resume=true", "cut")[0] == 0
    assert metrics("cut") == metrics("whole") and len({r["lr"] for r in metrics("cut")}) == 5
    assert own(f"{line} epochs=6 stack.seed=[1,0]")[0] == 0
    rates = [[row["lr"] for row in metrics(name)] for name in ("out/0", "out/1", "whole")]
    assert rates[0] != rates[1] == rates[2]
    sys.modules.pop("mine")
    Classifier.load_from_checkpoint("cut/checkpoints/last.ckpt", weights_only=True)
    assert "BB with momentum, rule=mine:Drifting" in cli("report", "cut")[1]
    assert "mine" not in sys.modules


@pytest.mark.filterwarnings("ignore:The rule")
def test_the_report_names_a_useless_rule_and_describes_the_users_network_and_data(own):
    assert own("-m epochs=4 optimizer.rule=mine:backwards model._target_=mine.network")[0] == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "no finite, positive step" in page and "bb_scaled" not in page
    assert "42 parameters" in page and "width=8" in page and "20% of each class" in page


def test_a_rule_that_fails_costs_a_stack_only_its_own_runs(own):
    status, printed, errors = own(
        "stack.rule=[bb2,mine:broken,mine:short] stack.seed=[0,1] epochs=4"
    )
    assert status == 2 and errors.count("\n") == 1 and "Runs 1, 4: The rule mine:broken" in errors
    assert "rule=mine:short" in printed and "'sz' (mine.py" in printed
    for built_in, twin in ("02", "35"):
        risks = [
            [float(row["train_risk"]) for row in metrics(f"out/{n}")] for n in (built_in, twin)
        ]
        assert len(risks[0]) == 4 and risks[0] == pytest.approx(risks[1], rel=1e-2)


def plain_loop(target, options, model, epochs):
    data = load_target({"_target_": "mine.rings"}, Path(), False).train
    network = build_network(0, {"_target_": model}, (2,), 2)
    optimizer = get_object(target)(network.parameters(), **options)
    for epoch in range(epochs):
        getattr(optimizer, "train", int)()
        for rows in epoch_order(0, epoch, len(data)).split(32):

            @torch.enable_grad()
            def closure(rows=rows):
                optimizer.zero_grad()
                loss = torch.nn.functional.cross_entropy(
                    network(data.images[rows]), data.labels[rows].long()
                )
                loss.backward()
                return loss

            closure()
            optimizer.step(*[closure] * target.endswith(("LBFGS", "Sharp")))
        getattr(optimizer, "eval", int)()
    return list(network.state_dict().values())


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("torch.optim.RMSprop", {"momentum": 0.5}),  # and not BB's lr
        ("torch.optim.LBFGS", {"max_iter": 2, "lr": 0.1, "history_size": 1}),
        ("prodigyopt.Prodigy", {"d0": 0.01}),
        ("schedulefree.AdamWScheduleFree", {"lr": 0.1}),
        ("mine.Counting", {}),
        ("mine.Ignoring", {}),
        ("mine.Sharp", {}),
    ],
)
def test_any_optimizer_trains_as_in_a_plain_loop_and_resumes(own, target, options):
    line = f"{OWN} ++optimizer._target_={target} "
    line += " ".join(f"optimizer.{key}={value}" for key, value in options.items())
    assert own(f"{line} epochs=3", "whole")[0] == own(f"{line} epochs=2", "cut")[0] == 0
    assert own(f"{line} epochs=3 resume=true", "cut")[0] == 0
    assert metrics("cut") == metrics("whole")
    expected = plain_loop(target, options, "mine.network", 3)
    torch.testing.assert_close(weights("whole"), expected, rtol=2e-3, atol=2e-3)


def test_an_optimizer_costs_no_second_evaluation_and_scores_fitted_statistics(own, monkeypatch):
    calls, step = [], Classifier.training_step
    monkeypatch.setattr(Classifier, "training_step", lambda *a: calls.append(1) or step(*a))
    line = "model._target_=mine.normed optimizer._target_=schedulefree.SGDScheduleFree epochs=2"
    assert own(line)[0] == 0 and len(calls) == 2 * 4
    first, _, _, mean, variance, *_ = weights("out")
    hidden = load_target({"_target_": "mine.rings"}, Path(), False).train.images @ first.T
    torch.testing.assert_close(
        [mean, variance], [hidden.mean(0), hidden.var(0)], rtol=0.1, atol=0.03
    )


def test_a_state_that_cannot_be_loaded_safely_is_not_stored(own):
    status, _, errors = own("optimizer._target_=mine.Hoarding epochs=2")
    assert status == 0 and errors.count("is not stored") == 1 and weights("out")
    assert own("optimizer._target_=mine.Hoarding epochs=2 resume=true")[0] == 0
    assert own("optimizer._target_=mine.Hoarding epochs=3 resume=true")[0] == 2


def test_a_function_gets_the_network_and_the_runs_length(own):
    assert own("optimizer._target_=mine.by_layer epochs=2")[0] == 0
    assert float(metrics("out")[0]["lr"]) == 1 / 8
    assert "epochs=2, not 3" in own("optimizer._target_=mine.by_layer epochs=3 resume=true")[2]


@pytest.mark.parametrize(
    "line",
    [
        "-m optimizer=sgd,bb,auto,rms,own optimizer.rule=bb1,bb2 optimizer.alpha=0.5,0.9",
        "stack.optimizer=[sgd,bb,auto,rms,own] stack.rule=[bb1,bb2] stack.alpha=[0.5,0.9]",
    ],
)
def test_an_option_goes_to_the_optimizers_that_have_it(own, line):
    write_configs(
        rms="_target_: torch.optim.RMSprop\n_partial_: true\nmomentum: 0.25",
        own="name: SGD\n_target_: mine.Plain",  # a name of ours, and arguments that it swallows
    )
    status, printed, _ = own(f"--config-dir my {line} epochs=1")
    assert status == 0 and "copies" not in printed and "rms, alpha=0.5" in printed
    assert results("optimizer", "rule", "alpha", "optimizer.momentum") == [
        ("auto", "", "", ""),
        *(("bb", rule, "", "") for rule in ("bb1", "bb2")),
        ("mine.Plain", "", "", ""),
        *(("rms", "", alpha, "0.25") for alpha in ("0.5", "0.9")),
        ("sgd", "", "", ""),
    ]
    assert len(list(Path("out").glob("[0-9]*"))) == 7


def test_momentum_and_the_rate_are_such_options_too(own):
    line = "-m optimizer=auto optimizer._target_=null,torch.optim.SGD optimizer.lr=0.1,0.2"
    assert own(f"{line} momentum=false,true epochs=1")[0] == 0
    assert results("optimizer", "momentum", "lr") == [
        *(("auto", switch, "") for switch in ("false", "true")),
        *(("torch.optim.SGD", "", lr) for lr in ("0.1", "0.2")),
    ]
    printed = own("-m optimizer=adam,bb momentum_reading=damped,source epochs=1", "readings")[1]
    assert printed.count("1 of 1") == 3


def test_a_file_may_change_one_of_ours_and_is_not_hidden_in_silence(own):
    write_configs(steep="name: bb\ntau_max: 7", adam="_target_: torch.optim.AdamW")
    assert own("--config-dir my optimizer=steep epochs=1")[0] == 0
    in_effect = json.loads(Path("out/summary.json").read_text())["in_effect"]
    assert (in_effect["tau_max"], in_effect["tau0"]) == (7, 1)
    assert "adam.yaml is not read" in own("--config-dir my optimizer=adam epochs=1", "two")[2]


def test_an_experiments_target_keeps_a_value_that_is_also_bbs_default(own):
    Path("my/experiment").mkdir(parents=True)
    text = "# @package _global_\noptimizer: {_target_: torch.optim.RMSprop, lr: 0.1}"
    Path("my/experiment/rms.yaml").write_text(text)
    assert own("--config-dir my experiment=rms epochs=1")[0] == 0
    assert metrics("out")[0]["lr"] == "0.1"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("optimizer._target_=torch.optim.RMSprop optimizer.alpah=1", "Did you mean 'alpha'"),
        ("optimizer._target_=torch.optim.RMSprop optimizer.lr=-1", "Invalid learning rate"),
        ("optimizer._target_=torch.optim.Absent", "Cannot load"),
        ("optimizer._target_=torch.nn.ParameterList", "must give a torch.optim.Optimizer"),
        ("optimizer=auto optimizer.lr=0.1", "belongs to optimizer=adam or bb"),
        ("-m optimizer=sgd,auto optimizer.rule=bb1,bb2", "belongs to optimizer=bb"),
        ("-m optimizer=sgd,bb optimizer.rulle=bb1,bb2", "Did you mean optimizer.rule"),
        ("stack.optimizer=[sgd] stack.rule=[bb2]", "applies to none"),
        ("stack.sed=[1]", "Did you mean stack.seed"),
        ("optimizer.rule=mine:absent", "Cannot import mine:absent"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(own, line, cause):
    status, _, errors = own(line)
    assert status == 2 and cause in errors and not Path("out").exists()


@pytest.mark.parametrize(
    "line",
    [
        "optimizer._target_=torch.optim.LBFGS optimizer.line_search_fn=strong_wolfe "
        "optimizer.max_iter=2 epochs=1",
        "optimizer.rule=mine:broken epochs=2",
    ],
)
def test_two_processes_end_as_one_does(own, monkeypatch, line):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    status = own(line, "one")[0]
    shared = ["data._target_=mine.rings", "batch_size=32", "trainer.devices=2", "progress=false"]
    two = run_forked("-c", FORKING, *line.split(), *shared, "hydra.run.dir=two")
    assert two.returncode == status and "Traceback" not in two.stderr, two.stderr
    torch.testing.assert_close(weights("two"), weights("one"), rtol=1e-2, atol=1e-2)


def test_two_processes_keep_one_network_under_an_optimizer_that_draws(own, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    line = "data._target_=mine.rings optimizer._target_=mine.Noisy epochs=2 trainer.devices=2"
    assert run_forked("-c", FORKING, *line.split()).returncode == 0
    assert Path("rank0").read_text() == Path("rank1").read_text()
