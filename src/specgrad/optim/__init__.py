"""Spectral optimizers for training networks."""

from specgrad.optim.bb import BB

__all__ = ["BB"]
