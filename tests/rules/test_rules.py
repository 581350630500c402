"""A rule of the user's is the built-in rule with the same formula, wherever it runs."""

import copy
import io
import json
import math
import pickle
import random
import sys
import warnings
from collections import deque
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from helpers import DEVICES, f64
from specgrad import steps
from specgrad.deterministic import (
    Constraint,
    classic_problem,
    compare,
    minimize,
    minimize_batch,
    scipy_method,
)
from specgrad.errors import InputError, RuleError, RuleWarning
from specgrad.optim import BB


def long(secant):
    return secant.ss / secant.sy


def short(secant):
    return secant.sy / secant.yy


def adaptive(secant):
    return steps.where(short(secant) / long(secant) < 0.5, short(secant), long(secant))


class Least:
    def __init__(self, window=10):
        self.recent = deque(maxlen=window)

    def __call__(self, secant):
        self.recent.append(short(secant))
        return min(self.recent) if short(secant) / long(secant) < 0.8 else long(secant)


class Awkward:
    """A state that nothing could pickle, with draws of its own and from each global generator."""

    def __init__(self):
        self.factors = (1 + 1 / k for k in range(1, 10**6))
        self.own, self.last = np.random.default_rng(3), None

    def __call__(self, secant):
        noise = self.own.random() + random.random() + np.random.rand() + torch.rand(()).item()
        step = next(self.factors) * short(self.last or secant) * (1 + noise / 10)
        self.last = secant
        return step


class Alternating:
    calls = 0

    def __call__(self, secant):
        self.calls += 1
        return long(secant) if self.calls % 3 else short(secant)


TWINS = {"bb1": long, "bb2": short, "abb": adaptive, "abbmin": Least}
SCALES = f64([1, 3, 7, 20, 45])


def bowl(x, scales=SCALES):
    return (scales.to(x) * (x - 1).cosh()).sum()


def descend(optimizer, count):
    (x,), rates = optimizer.param_groups[0]["params"], []
    for _ in range(count):
        x.grad = SCALES / 50 * x.detach().sinh()
        optimizer.step()
        rates.append(optimizer.param_groups[0]["lr"])
    return rates


def bb(rule, start=None):
    x = torch.ones(5, dtype=torch.float64) if start is None else start.clone()
    return BB([x], momentum=0.3, steps_per_epoch=2, rule=rule, tau_max=200)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"bounds": (-2, f64([2, 0.8, 2, 2, 0.9]))},
        {"constraints": Constraint(lambda x: x.square().sum(), upper=2)},
        {"method": "dai_kou"},
        {"method": "epoch_bb", "lr": 0.001, "tau0": 0.01, "max_iter": 200},
        {"first_step": "probe", "memory": 3},
    ],
    ids=lambda setting: "-".join(setting),
)
def test_the_solvers_give_it_all_that_they_give_its_twin(name, setting):
    run = partial(minimize, bowl, f64([-1, 0, -2, 0.5, -1]), **{"method": "spg"} | setting)
    ours, theirs = run(rule=name), run(rule=TWINS[name])
    assert ours.nit > 3 and ours.nfev == theirs.nfev and ours.x.equal(theirs.x)


@pytest.mark.parametrize("name", ["abb", "abbmin"])
def test_a_named_rule_is_the_method_of_that_name(name):
    problem = classic_problem("wood")
    assert minimize(problem, method="spg", rule=name).x.equal(minimize(problem, method=name).x)


def test_plain_bb2_takes_the_short_step():
    seen, x0 = [], f64([1, 1, 1, 1, 1])
    minimize(
        lambda x: (SCALES * x * x).sum() / 2,
        x0,
        "spg",
        rule="bb2",
        max_iter=2,
        callback=seen.append,
    )
    s = seen[0].x - x0
    step = s @ (SCALES * s) / (SCALES * s).square().sum()
    torch.testing.assert_close(seen[1].x, seen[0].x * (1 - step * SCALES))


def test_it_runs_through_scipy():
    method = scipy_method("spg", rule=lambda c: math.sqrt(c.ss / c.yy))
    found = scipy.optimize.minimize(lambda x: np.cosh(x - 2).sum(), [0, 1], method=method)
    assert found.success and found.x == pytest.approx([2, 2], abs=1e-4)


@pytest.mark.parametrize("name", TWINS)
def test_bb_gives_it_all_that_it_gives_its_twin(name):
    assert descend(bb(name), 40) == descend(bb(TWINS[name]), 40)


@pytest.mark.parametrize(
    "rule", [Awkward, Alternating(), Least().__call__, partial(Least, window=2), short]
)
@pytest.mark.parametrize("cut", [0, 3, 12])
def test_bb_resumes_exactly_whatever_the_state_holds(rule, cut):
    whole, file = bb(rule), io.BytesIO()
    descend(whole, cut)
    state, x = whole.state_dict(), whole.param_groups[0]["params"][0].clone()
    torch.save(state, file)
    twins = [copy.deepcopy(whole), pickle.loads(pickle.dumps(whole)), bb(rule, x)]
    expected = descend(whole, 20)
    assert len(state["param_groups"][0]["rule_calls"]) <= cut // 2
    descend(twins[-1], 8)  # what it saw before the load must not count
    twins[-1].param_groups[0]["params"][0].copy_(x)
    twins[-1].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with warnings.catch_warnings(action="error"):
        assert [descend(twin, 20) for twin in twins] == [expected] * 3
    assert len(set(expected)) > 2


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_keeps_the_rules_state(tmp_path):
    def start():
        model = torch.nn.ParameterList([torch.ones(5, dtype=torch.float64)])
        return model, BB(model.parameters(), steps_per_epoch=2, rule=Least, tau_max=200)

    (model, optimizer), (resumed, other) = start(), start()
    descend(optimizer, 11)
    saved, state = (
        dict(zip("mo", get_state_dict(*pair), strict=True))
        for pair in ((model, optimizer), (resumed, other))
    )
    checkpoint.save(saved, checkpoint_id=tmp_path)
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_state_dict(resumed, other, model_state_dict=state["m"], optim_state_dict=state["o"])
    assert len(other.param_groups[0]["rule_calls"]) == 4
    assert descend(other, 12) == descend(optimizer, 12)


def test_a_random_rule_leaves_the_global_generators_alone():
    torch.manual_seed(0)
    before = torch.get_rng_state(), random.getstate()
    descend(bb(Awkward), 10)
    assert torch.get_rng_state().equal(before[0]) and random.getstate() == before[1]


def test_loading_imports_nothing_and_refuses_another_rule(write_module):
    write_module("def rule(secant):\n    return 0.5")
    own, built_in = bb("mine:rule"), bb("bb1")
    function = sys.modules.pop("mine").rule
    with pytest.raises(InputError, match="of the rule mine:rule, and this BB has bb1"):
        built_in.load_state_dict(own.state_dict())
    with pytest.raises(InputError, match="of the rule bb1, and this BB has mine:rule"):
        own.load_state_dict(built_in.state_dict())
    bb(function).load_state_dict(own.state_dict())
    assert "mine" not in sys.modules


def test_a_rule_that_changed_since_the_state_was_saved_gets_a_warning():
    old, pattern = bb(Alternating), Alternating()
    descend(old, 12)
    pattern.calls = 1
    new = bb(pattern)
    new.load_state_dict(old.state_dict())
    with pytest.warns(RuleWarning, match="does not resume exactly"):
        descend(new, 2)


def test_a_function_named_like_a_built_in_rule_is_still_the_users():
    def constant(secant):
        return 0.25

    assert descend(bb(constant), 6)[-1] == 0.25


def test_a_degenerate_secant_is_the_safeguards_and_no_fault_of_the_rule():
    x = torch.ones(3)
    optimizer = BB([x], steps_per_epoch=1, rule=lambda c: math.sqrt(c.ss / c.yy))
    for _ in range(3):
        x.grad = torch.ones(3)
        optimizer.step()
    assert optimizer.replaced and optimizer.param_groups[0]["lr"] == 1 / 4


def batch(rule, device="cpu", **options):
    generator = torch.Generator().manual_seed(0)
    x0 = -2 * torch.rand(7, 5, dtype=torch.float64, generator=generator).to(device)
    scales = 1 + 40 * torch.rand(7, 5, dtype=torch.float64, generator=generator).to(device)
    return x0, scales, minimize_batch(bowl, x0, "spg", (scales,), rule=rule, **options)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("rule", ["bb2", "abbmin", adaptive, Least, Alternating])
def test_each_problem_of_a_batch_takes_the_steps_that_it_takes_alone(rule, device):
    options = {"tol": 1e-3, "max_iter": 12, "memory": 1, "bounds": (None, 1.5)}
    x0, scales, found = batch(rule, device, chunk_size=4, **options)
    assert len(set(found.nfev.tolist())) > 1  # they searched at different times
    for i in range(len(x0)):
        alone = minimize(bowl, x0[i], "spg", args=(scales[i],), rule=rule, **options)
        torch.testing.assert_close(found.x[i], alone.x, rtol=1e-6, atol=1e-6)


def test_a_batch_asks_a_function_for_all_problems_at_once():
    shapes = []

    def rule(secant):
        assert (secant.sy > 0).all()
        shapes.append(secant.ss.shape)
        return torch.sqrt(secant.ss / secant.yy)

    assert batch(rule)[2].success.all() and shapes[0] == (7,)


@pytest.mark.parametrize(
    "rule",
    [
        lambda c: math.fabs(short(c)),
        lambda c: min(long(c), short(c)),
        lambda c: torch.stack([long(c), short(c)]).min(),  # on vectors, it would mix the problems
    ],
)
def test_a_function_for_single_numbers_still_runs_in_a_batch(rule):
    with pytest.warns(RuleWarning, match="one problem at a time"):
        found = batch(rule, max_iter=8)[2]
    torch.testing.assert_close(found.x, batch("bb2", max_iter=8)[2].x)


EVERYWHERE = {
    "minimize": lambda rule: minimize(bowl, -SCALES / 20, "spg", rule=rule, max_iter=20),
    "constrained": lambda rule: minimize(
        bowl, -SCALES / 20, "spg", rule=rule, max_iter=20, constraints=Constraint(sum, upper=1)
    ),
    "batch": lambda rule: batch(rule, max_iter=20),
    "BB": lambda rule: descend(bb(rule), 10),
}


class NeedsAnArgument:
    def __init__(self, window):
        pass

    def __call__(self, secant):
        return 1.0


@pytest.mark.parametrize("run", EVERYWHERE.values(), ids=EVERYWHERE)
@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda c: c.sz, r"<lambda> failed on Secant\(ss=.*'sz' \(test_rules.py, line"),
        (lambda c: next(iter([])), "StopIteration"),
        (lambda c: math.log(-1), "ValueError"),
        (lambda c: None, "must return a real number, not None"),
        (lambda c: "0.1", "not '0.1'"),
        (lambda c: c.ss > 0, "real number"),
        (lambda c: 1j, "real number"),
        (lambda c: np.ones((2, 3)), r"shape \(2, 3\)"),
        (lambda s, y: 1.0, "must take just a Secant"),
        (NeedsAnArgument, "without arguments.*window"),
        (dict, "needs __call__"),
        ("bb3", "Unknown rule 'bb3'.*module:name"),
        ("absent:rule", "Cannot import absent:rule"),
        (0.1, "a name, a function or a class"),
    ],
)
def test_a_fault_gets_one_clear_message(run, rule, cause):
    with pytest.raises(InputError, match=cause) as raised:
        run(rule)
    assert "\n" not in str(raised.value)
    assert isinstance(raised.value, RuleError) or "failed on" not in cause


@pytest.mark.parametrize("run", EVERYWHERE.values(), ids=EVERYWHERE)
@pytest.mark.parametrize("factor", [-1, 0, math.nan, math.inf])
def test_a_step_that_cannot_be_taken_gets_a_warning(run, factor):
    with pytest.warns(RuleWarning, match="The safeguard's is taken"):
        found = run(lambda c: factor * long(c))
    assert not isinstance(found, list) or found[-1] == 1 / 6


@pytest.mark.parametrize("solve", [minimize, minimize_batch])
@pytest.mark.parametrize("method", ["auto", "abbmin"])
def test_a_method_that_takes_no_rule_names_one_that_does(solve, method):
    with pytest.raises(InputError, match="spg"):
        solve(bowl, torch.zeros(5, 5), method, rule=short)


def test_comparisons_name_the_rule(write_module, cli):
    methods = ["spg", "abb", ("spg", {"rule": partial(Least, window=2)})]
    table = compare(classic_problem("booth"), methods=methods, rule=short)
    labels = [line.split("  ")[0] for line in str(table).splitlines()[1:4]]
    assert labels == ["spg, rule=short", "abb", "spg, rule=Least(window=2)"]
    write_module("def short(c):\n    return c.sy / c.yy")
    command = ["solve", "booth", "--method", "spg", "-o", "rule=mine:short"]
    assert "by spg, rule=mine:short: converged" in cli(*command)[1]
    assert json.loads(cli(*command, "--json")[1])["nfev"] == table["spg"].nfev


@pytest.mark.parametrize("limits", [{"lower": 1, "upper": 1}, {"upper": -1}])
def test_under_constraints_a_rule_gets_no_silent_credit_for_newton_steps(limits):
    run = partial(minimize, bowl, -SCALES / 20, "spg", constraints=Constraint(sum, **limits))
    with pytest.warns(RuleWarning, match="Newton steps took over"):
        run(rule=lambda _: 1e-12, tol=1e-6)
    with warnings.catch_warnings(action="error"):
        assert run(rule="bb1", tol=1e-6).success


def test_a_comparison_says_when_newton_steps_did_a_rules_work():
    run = partial(
        compare, classic_problem("booth"), methods="spg", rule=lambda c: 1e-12, max_eval=300
    )
    assert "To judge a rule, give tol" in str(run())
    assert not (table := run(tol=1e-6))["spg"].success and "Newton steps" not in str(table)
