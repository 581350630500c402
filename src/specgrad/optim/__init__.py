"""Spectral optimizers for training networks."""

from typing import TYPE_CHECKING

from specgrad.optim.auto import AutoBB
from specgrad.optim.bb import BB

if TYPE_CHECKING:
    from specgrad.optim.lbfgs import LBFGS

__all__ = ["BB", "LBFGS", "AutoBB"]


def __getattr__(name: str) -> "type[LBFGS]":
    # LBFGS runs on the solvers, and their method epoch_bb runs on BB, so it is loaded on demand.
    if name != "LBFGS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from specgrad.optim.lbfgs import LBFGS

    return LBFGS
