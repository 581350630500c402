"""A problem that is not finite fails, whatever becomes of the others in its batch."""

import math

import pytest
import torch

from helpers import f64
from specgrad.deterministic import (
    Constraint,
    fit_likelihood_batch,
    l1,
    least_squares_batch,
    minimize_batch,
)

# The first problem's start and constant. Its gradient is zero at the start's projection.
FAULTS = {
    "a NaN constant": (0.0, math.nan),
    "an infinite constant": (0.0, math.inf),
    "a start beyond the bounds": (-math.inf, 0.0),
}
SETTINGS = {
    "tol": {"tol": 1e-8},
    "spg": {"tol": 1e-8, "method": "spg", "max_eval": 400},
    "verdict": {},
    "budget": {"max_eval": 40},
    "penalty": {"tol": 1e-8, "penalty": l1(0.1)},
    "constraint": {"tol": 1e-8, "constraints": Constraint(torch.sum, upper=5), "max_eval": 50},
}


def kinked(x, constant, weight):
    """With a weight, a method stalls at the kink and the verdict is asked."""
    return (x - weight / 3).square().sum() + 5 * weight * (x - 0.3).abs().sum() + constant


def solve(door, fun, fault, **options):
    start, constant = FAULTS[fault]
    x0, args = f64([[start, 0], [1, 2]]), (f64([constant, 0]), f64([0, 1]))
    return door(fun, x0, args=args, bounds=(0, None), **options)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_stalled_neighbour_does_not_make_it_a_success(fault, setting):
    result = solve(minimize_batch, kinked, fault, **SETTINGS[setting])
    assert result.status[0] == "non_finite" and not result.success[0]
    assert result.fun[1] < kinked(f64([1, 2]), 0, 1)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("door", [least_squares_batch, fit_likelihood_batch])
def test_nor_in_a_batch_of_fits(door, fault):
    result = solve(door, kinked, fault)
    assert result.status[0] == "non_finite" and not result.stderr[0].isfinite().any()
