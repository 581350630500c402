"""A problem has one answer and one verdict, in whatever form it is given."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from specgrad.deterministic import (
    Constraint,
    Finding,
    least_squares,
    minimize,
    minimize_batch,
    scipy_method,
)

T = torch.linspace(0, 4, 24, dtype=torch.float64)
LOWER = -50.0


def decay(p, t):
    return p[0] * (-p[1] * t).exp() + p[2]


def bend(p, t):
    return p[0] * t + p[1] + (-p[2]).exp() * t * t


# A model, its true parameters, a start, and the finding if that is no success.
KINDS = {
    "regular": (decay, (3, 1.2, 0.5), (1, 0.7, 0), None),
    "on a bound": (decay, (3, 1.2, LOWER - 0.2), (2, 0.7, -49), None),
    "saddle": (lambda p, t: p[0] * p[1] * t + p[2], (2, 1, 1), (0, 0, 0), None),
    "nothing to see": (lambda p, t: p[0] * p[1] * p[2] * t, (-1, 1, 2), (0, 0, 0), None),
    "saturated start": (bend, (1, 2, 0), (0, 0, 60), None),
    "wrong gradient": (
        lambda p, t: p[0] * t + p[1] + p[2] * t * t + (3 * p[1].detach() * t).sin(),
        (1, 2, 0.5),
        (0, 0, 0),
        Finding.WRONG_GRADIENT,
    ),
}


def squares(residuals):
    return lambda p: residuals(p).square().sum()


def ending(result):
    return result.x, result.success, result.finding


def alone(residuals, x0):
    return ending(minimize(squares(residuals), x0, bounds=(LOWER, None)))


def in_a_batch(residuals, x0):
    result = minimize_batch(squares(residuals), x0.expand(2, -1), bounds=(LOWER, None))
    return result.x[1], bool(result.success[1]), result.finding[1]


def by_the_bridge(residuals, x0):
    def pair(x):
        f = squares(residuals)(leaf := torch.tensor(x, requires_grad=True))
        return f.item(), torch.autograd.grad(f, leaf)[0].numpy()

    box = [(LOWER, None)] * 3
    result = scipy.optimize.minimize(pair, x0, jac=True, bounds=box, method=scipy_method())
    finding = Finding.WRONG_GRADIENT if "gradient is wrong" in result.message else None
    return torch.tensor(result.x), result.success, finding


def as_least_squares(residuals, x0):
    return ending(least_squares(residuals, x0, (LOWER, None)))


def with_an_inactive_constraint(residuals, x0, **options):
    far = Constraint(torch.sum, upper=1e6)
    return ending(
        minimize(squares(residuals), x0, bounds=(LOWER, None), constraints=far, **options)
    )


def by_the_classic_solver(residuals, x0):
    return with_an_inactive_constraint(residuals, x0, memory=20)


def with_bounds_as_constraints(residuals, x0):
    return ending(minimize(squares(residuals), x0, constraints=Constraint(torch.clone, LOWER)))


def in_other_units(residuals, x0):
    units = x0.new_tensor([2.0**-20, 2.0**12, 1])
    fun = squares(lambda p: residuals(p / units) / 2**15)
    x, *rest = ending(minimize(fun, x0 * units, bounds=(LOWER * units, None)))
    return x / units, *rest


def in_float32(residuals, x0):
    return alone(residuals, x0.float())


def in_float32_with_a_constraint(residuals, x0):
    return with_an_inactive_constraint(residuals, x0.float())


def padded(n, solve=alone):
    def form(residuals, x0):
        x0 = torch.cat([x0, x0.new_zeros(n - 3)])
        x, *rest = solve(lambda p: torch.cat([residuals(p[:3]), p[3:] - 1]), x0)
        assert not rest[0] or torch.allclose(x[3:], x.new_ones(()), atol=1e-5)
        return x[:3], *rest

    form.__name__ = f"{solve.__name__}_padded_to_{n}"
    return form


FORMS = [
    alone,
    in_a_batch,
    by_the_bridge,
    as_least_squares,
    with_an_inactive_constraint,
    by_the_classic_solver,
    with_bounds_as_constraints,
    in_other_units,
    in_float32,
    in_float32_with_a_constraint,
    *(padded(n) for n in (65, 301, 513, 10_001)),
    padded(501, with_an_inactive_constraint),
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
@pytest.mark.parametrize("kind", KINDS)
def test_each_form_has_the_same_answer_and_verdict(kind, form):
    model, truth, start, fault = KINDS[kind]
    random = np.random.default_rng(FORMS.index(form))
    y = model(T.new_tensor(truth), T) + torch.tensor(random.normal(0, 0.05, len(T)))

    def residuals(p):
        return model(p, T.to(p)) - y.to(p)

    x, success, finding = form(residuals, T.new_tensor(start))
    if form is as_least_squares and fault is Finding.WRONG_GRADIENT:
        fault, truth = None, x.tolist()  # differences take the place of its Jacobian
    if fault:
        assert not success and finding is fault
        return
    peer = scipy.optimize.least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(),
        np.maximum(truth, LOWER + 0.1),
        "3-point",
        (LOWER, math.inf),
        ftol=1e-14,
    )
    assert success, finding
    assert squares(residuals)(x.double()) == pytest.approx(2 * peer.cost, rel=1e-5)
