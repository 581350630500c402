"""1,000 small control problems in one batch, beside a loop over SLSQP, in CPU time on one thread.

    python -m experiments.constrained.batch [--count 1000] [--steps 15]

A pendulum is brought to rest from its own state, by a limited torque and at a limited speed. The
states and the torques are the variables. SLSQP gets the same torch function and autograd's
derivatives; then a NumPy function; and then that with derivatives written by hand.
"""

import argparse

import numpy as np
import scipy.optimize
import torch

from experiments.timing import timed
from specgrad.deterministic import Constraint, minimize_batch

H, WEIGHTS, MOST = 0.2, np.array([[1], [0.1], [0.1]]), np.array([[np.inf], [1.0], [1.2]])


def defects(z, state, library=torch):
    """Of Euler's steps. z has the rows angle, speed and torque."""
    angle, speed = (library.concatenate([state[k : k + 1], z[k, :-1]]) for k in (0, 1))
    pushed = speed + H * (z[2] - library.sin(angle))
    return library.concatenate([z[0] - angle - H * z[1], z[1] - pushed])


def by_slsqp(state, steps, derivatives):
    eye, back, weights = np.eye(steps), np.eye(steps, k=-1), WEIGHTS.repeat(steps)
    matrix = np.block([[eye - back, -H * eye, 0 * eye], [0 * eye, eye - back, -H * eye]])
    later = np.arange(1, steps)

    def jacobian(x):
        matrix[steps + later, later - 1] = H * np.cos(x[: steps - 1])
        return matrix

    def in_torch(x):
        return defects(x.view(3, -1), torch.from_numpy(state))

    rows = {"type": "eq", "fun": lambda x: defects(x.reshape(3, -1), state, np)}
    if derivatives == "by hand":
        rows["jac"] = jacobian
    elif derivatives == "by autograd":
        rows["fun"] = lambda x: in_torch(torch.tensor(x)).numpy()
        rows["jac"] = lambda x: torch.func.jacrev(in_torch)(torch.tensor(x)).numpy()
    return scipy.optimize.minimize(
        lambda x: weights @ x**2,
        np.zeros(3 * steps),
        method="SLSQP",
        jac=(lambda x: 2 * weights * x) if "jac" in rows else None,
        bounds=scipy.optimize.Bounds(-MOST.repeat(steps), MOST.repeat(steps)),
        constraints=rows,
        options={"ftol": 1e-10, "maxiter": 500},
    ).fun


def by_batch(states, steps):
    weights, most = torch.tensor(WEIGHTS), torch.tensor(MOST)
    return minimize_batch(
        lambda z: (weights * z**2).sum(),
        states.new_zeros(len(states), 3, steps),
        bounds=(-most, most),
        constraints=Constraint(defects, 0, 0, args=(states,)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=15)
    args = parser.parse_args()
    torch.set_num_threads(1)
    states = np.random.default_rng(0).uniform([-2, -0.8], [2, 0.8], (args.count, 2))
    by_batch(torch.tensor(states[:2]), args.steps)
    ours, r = timed(by_batch, torch.tensor(states), args.steps)
    print(f"minimize_batch: {ours:.2f} s, {r.success.sum()} of {args.count} converged")
    for derivatives in ("by autograd", "by differences", "by hand"):
        theirs, least = timed(list, (by_slsqp(x, args.steps, derivatives) for x in states))
        gap = abs(r.fun.numpy() / least - 1).max()
        print(
            f"SLSQP, derivatives {derivatives}: {theirs:.2f} s, "
            f"{theirs / ours:.1f} times ours; f differs by at most {gap:.0e} of it"
        )


if __name__ == "__main__":
    main()
