"""The built-in methods. Importing a module registers its methods by name."""

from specgrad.solvers.methods import (  # noqa: F401
    auto,
    cg_descent,
    dwgm,
    gonzaga_karas,
    gradient,
    heavy_ball,
    nesterov,
    spectral,
)
