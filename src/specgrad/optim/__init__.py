"""Spectral optimizers for training networks."""

from specgrad.optim.auto import AutoBB
from specgrad.optim.bb import BB

__all__ = ["BB", "AutoBB"]
