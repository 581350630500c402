"""What users call. Each door checks its input, and starts a solver on it."""

from specgrad.frontdoors import epoch_bb  # noqa: F401 (registers the method)
from specgrad.solvers import methods  # noqa: F401 (registers the other built-in methods)
