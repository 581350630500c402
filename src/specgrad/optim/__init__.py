"""Spectral optimizers for training networks."""

from specgrad.optim.auto import AutoBB
from specgrad.optim.bb import BB
from specgrad.optim.lbfgs import LBFGS

__all__ = ["BB", "LBFGS", "AutoBB"]
