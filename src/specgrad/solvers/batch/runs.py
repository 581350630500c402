"""Where each problem of a batch stands."""

import math

import torch
from torch import Tensor

from specgrad.solvers.batch.columns import Columns, dots, largest
from specgrad.solvers.core.regions import free_gradient, projected_in_box
from specgrad.solvers.core.state import State


class Runs(State, Columns):
    """A ``State`` with a column for each problem."""

    def as_rows(self) -> State:
        """The same state, as the verdict and the result take it."""
        state = State.__new__(State)
        vars(state).update(vars(self.map(Tensor.t)))
        return state

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def clip(self, move: Tensor) -> Tensor:
        """x − P(x − ``move``)."""
        return projected_in_box(self.x, move, self.lower, self.upper)

    def residual(self) -> Tensor:
        """‖P(x − g) − x‖∞."""
        return largest(self.clip(self.g))

    def free_gradient(self) -> Tensor:
        return free_gradient(self.x, self.g, self.lower, self.upper)


class Chord:
    """A step s from each iterate to ``x``, with the rise in f and gᵀs at both ends."""

    def __init__(self, runs: Runs, x: Tensor, f: Tensor, g: Tensor) -> None:
        self.x, self.f, self.g = x, f, g
        self.s, self.y, self.rise = x - runs.x, g - runs.g, f - runs.f
        self.before, self.curvature = dots(runs.g, self.s), dots(self.y, self.s)
        self.after = self.before + self.curvature
        self.finite = f.abs().maximum(largest(g)) < math.inf

    def parabola_minimiser(self) -> Tensor:
        """The share of s at which the parabola through both values and the first slope is least."""
        return self.before / (2 * (self.before - self.rise))

    def move(self, runs: Runs, where: Tensor) -> None:
        """Make the end of the chord the next iterate."""
        runs.x, runs.g = torch.where(where, self.x, runs.x), torch.where(where, self.g, runs.g)
        runs.f, runs.nit = torch.where(where, self.f, runs.f), runs.nit + where
        runs.extent = runs.extent.maximum(runs.x.abs())
