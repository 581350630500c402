"""The built-in methods. Importing a module registers its methods by name."""

from specgrad.deterministic.methods import (  # noqa: F401
    auto,
    cg_descent,
    dwgm,
    epoch_bb,
    gonzaga_karas,
    gradient,
    heavy_ball,
    nesterov,
    spectral,
)
