"""The worked examples and exercises of Costa's slides."""

import itertools

import numpy as np
import pytest
import torch

from helpers import f64
from specgrad.deterministic import classify_stationary, minimize, minimize_sum


def cubic(w):
    return 2 * w[0] ** 3 - 3 * w[0] ** 2 - 6 * w[0] * w[1] * (w[0] - w[1] - 1)


@pytest.mark.parametrize(
    ("fun", "point", "kind"),
    [
        (cubic, [0, 0], "saddle"),
        (cubic, [0, -1], "saddle"),
        (cubic, [1, 0], "minimum"),
        (cubic, [-1, -1], "maximum"),
        (lambda w: (w[0] ** 2 - w[1]) * (2 * w[0] ** 2 - w[1]), [0, 0], "inconclusive"),
    ],
)
def test_classifies_stationary_points(fun, point, kind):
    assert classify_stationary(fun, point) == kind


def test_refuses_to_classify_another_point():
    with pytest.raises(ValueError, match="not stationary"):
        classify_stationary(cubic, [2, 2])


def test_exercise_2():
    """By hand: from (1, 1), η = 1 fails and ½ gives (0, −1); then 1 and ½ fail and ¼ gives 0."""
    seen = []
    options = {"search": "halving", "sufficient_decrease": 0.1, "tol": 0.1, "norm": 2}
    result = minimize(
        lambda w: w[0] ** 2 + 2 * w[1] ** 2, [1, 1], "gradient", callback=seen.append, **options
    )
    assert [state.x.tolist() for state in seen] == [[0, -1], [0, 0]] and result.nfev == 6


@pytest.mark.parametrize("stop", ["wolfe", "gill_murray"])
def test_stops_at_the_first_iterate_that_meets_the_criterion(stop):
    def holds(old, new, eps=1e-3):
        move, size, g = (new.x - old.x).norm(), new.x.norm(), new.grad.norm()
        change, f = abs(new.fun - old.fun), abs(new.fun)
        if stop == "wolfe":
            return g <= eps and move / size <= eps and change / f <= eps
        return (
            g <= eps ** (1 / 3) * (1 + f)
            and move <= eps * (1 + size)
            and change <= eps**2 * (1 + f)
        )

    seen = []
    options = {"step": 0.1, "stop": stop, "tol": 1e-3, "norm": 2, "callback": seen.append}
    assert minimize(lambda w: 3 + (w - 2).square().sum(), [0, 7], "gradient", **options).success
    assert [bool(holds(*pair)) for pair in itertools.pairwise(seen)][-2:] == [False, True]


TARGETS = f64(np.random.default_rng(0).normal(5, 1, 40))


def mean_distance(x, rows):
    return (x - TARGETS[rows]).square().mean() / 2


def test_incremental_gradient_visits_the_terms_in_order():
    x = 0.0
    for k in range(3):
        for target in TARGETS.tolist():
            x -= 0.5 / (k + 1) * (x - target)
    result = minimize_sum(
        mean_distance, [0], 40, "incremental", rate="diminishing", lr=0.5, max_iter=3
    )
    assert result.x.item() == pytest.approx(x) and result.nfev == 1 + 3 * 41


@pytest.mark.parametrize("method", ["batch", "stochastic", "minibatch", "incremental"])
@pytest.mark.parametrize("rate", ["armijo", "constant", "step_decay", "diminishing"])
def test_finite_sums_approach_the_mean(method, rate):
    options = {"rate": rate, "lr": 0.9 if method == "batch" else 0.05, "max_iter": 20}
    result = minimize_sum(mean_distance, [0], 40, method, **options)
    assert result.x.item() == pytest.approx(TARGETS.mean().item(), abs=0.4)
    assert result.fun == mean_distance(result.x, torch.arange(40)).item()


def test_minibatches_hold_five_percent_and_follow_the_seed():
    def batches(seed):
        seen = []

        def recorded(x, rows):
            return seen.append(rows.tolist()) or mean_distance(x, rows)

        minimize_sum(recorded, [0], 40, seed=seed, max_eval=9)
        return seen

    assert batches(0) == batches(0) != batches(1)
    assert [len(rows) for rows in batches(0)] == [40] + [2] * 8
