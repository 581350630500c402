"""A study's ``methods``: from entries, which may be grids, to the methods that run."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from specgrad.bench.solvers import Solver, find_solver
from specgrad.bench.user_code import method_code
from specgrad.bench.yaml_file import as_list, as_mapping, as_text, as_values
from specgrad.errors import InputError

MAX_GRID = 1000


def expand(entry: Any) -> Iterator[dict[str, Any]]:
    """A method for each combination of the lists, named by the values that it takes from them."""
    given = {"method": entry} if isinstance(entry, str) else entry
    given = as_mapping("a method entry", given, ("method", "name", "options", "grid"))
    method = as_text("A method entry's method", given.get("method", given.get("name")))
    options = as_values(f"options of {method}", given.get("options"))
    grid = as_values(f"grid of {method}", given.get("grid"))
    if twice := grid.keys() & options.keys():
        raise InputError(f"{method} has {min(twice)} both in its options and in its grid.")
    solver = find_solver(method)
    grid |= {key: value for key, value in options.items() if _is_axis(solver, key, value)}
    axes = {key: as_list(f"The list of {key} for {method}", value) for key, value in grid.items()}
    if math.prod(map(len, axes.values())) > MAX_GRID:
        raise InputError(f"The options of {method} have more than {MAX_GRID:,} combinations.")
    name = as_text("A method's name", given.get("name", method))
    # Under its bare name, a method with another rule would pass for the published one.
    has_rule = "rule" in options and "name" not in given and solver.is_ours
    named = dict.fromkeys(["rule"] * has_rule + [*axes])
    usual = {key: p.default for key, p in solver.method.options.items()} if solver.method else {}
    defaults = {"defaults": {k: v for k, v in usual.items() if isinstance(v, int | float | str)}}
    for values in itertools.product(*axes.values()):
        chosen = options | dict(zip(axes, values, strict=True))
        solver.check_options(method, chosen)
        solver.rehearse(chosen)
        label = " ".join([name, *(f"{key}={chosen[key]}" for key in named)])
        code = method_code(method, chosen)
        yield {"name": label, "method": method, "options": chosen, "code": code} | defaults


def _is_axis(solver: Solver, key: str, value: Any) -> bool:
    """To the user's own method a list may be one value, unless the option's default is no list."""
    if not isinstance(value, list):
        return False
    if solver.is_ours or solver.method is None or key not in solver.method.options:
        return True
    return isinstance(solver.method.options[key].default, int | float | str)
