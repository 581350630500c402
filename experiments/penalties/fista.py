"""The peer: FISTA (Beck and Teboulle, 2009), with backtracking and restarts."""

import math

import torch


def fista(task, most, growth=1.0):
    """The values of f + h, each with the evaluations that it took. It ends once they stop falling.

    Both points of an iteration count. The first step comes from a secant, and the momentum restarts
    by O'Donoghue and Candès's gradient test. The step is multiplied by ``growth`` after each
    iteration, as Scheinberg, Goldfarb and Bai (2014) propose.
    """
    term, both = task.term, torch.func.grad_and_value(task.fun)
    x = y = term.prox(torch.zeros(task.shape, dtype=torch.float64), 1.0)
    step, momentum, count, found = None, 1.0, 0, []
    while count < most:
        (g, f), count = both(y), count + 1
        if step is None:
            change = both(y - 1e-4 * g / g.norm())[0] - g
            step, count = 1e-4 / float(change.norm()), count + 1
        while True:
            s = (new := term.prox(y - step * g, step)) - y
            value, count = task.fun(new), count + 1
            if value <= f + (g * s).sum() + s.square().sum() / (2 * step) + 1e-14 * abs(f):
                break
            step /= 2
        found.append((count, float(value + term.value(new))))
        if len(found) > 100 and found[-100][1] - found[-1][1] <= 1e-12 * abs(found[-1][1]):
            break
        last = 1.0 if (s * (new - x)).sum() < 0 else momentum
        momentum, step = (1 + math.sqrt(1 + 4 * last**2)) / 2, growth * step
        x, y = new, new + (last - 1) / momentum * (new - x)
    return found


def evaluations_to(values, least):
    """Those after which f + h is first within 1e-7 of ``least``, in proportion."""
    return next((count for count, f in values if f <= least + 1e-7 * abs(least)), math.inf)
