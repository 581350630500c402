"""The Fortran CUTEst, through pycutest, behind the ``Problem`` interface."""

import hashlib
import importlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, MissingExtraError, import_extra
from specgrad.files.locations import cache_folder
from specgrad.files.text import read_text
from specgrad.problems.sif import limits
from specgrad.problems.sif.files import find_sif
from specgrad.problems.sif.load import open_deck
from specgrad.problems.sif.parameters import check_overrides
from specgrad.solvers.core.problem import Constraint, Problem

_SET_UP = (
    "pycutest needs gfortran, SIFDecode and CUTEst (github.com/ralna) installed, and MASTSIF set: "
    "see its installation guide. load_sif needs none of these."
)


def load_pycutest(
    path: str | os.PathLike[str], params: Mapping[str, float] | None = None
) -> Problem:
    """Build a SIF problem with the Fortran decoder. Fixed variables stay, as in ``load_sif``."""
    file = find_sif(path)
    text = _with_parameters(file, params or {})
    built = _build(file, text)

    def value_and_gradient(x: Tensor) -> tuple[float, Tensor]:
        value, gradient = built.obj(_array(x), gradient=True)
        return value, torch.from_numpy(gradient)

    bounds, constraints = _sides(built.bl, built.bu), _constraints(built) if built.m else None
    problem = Problem(value_and_gradient, built.x0, True, bounds, file.stem, constraints)
    problem.pycutest = built  # type: ignore[attr-defined]
    return problem


def _constraints(built: Any) -> Constraint:
    def jacobian(x: Tensor) -> Tensor:
        found = built.scons(_array(x), gradient=True)[1]
        places = torch.from_numpy(np.stack([found.row, found.col]))
        return torch.sparse_coo_tensor(places, found.data, found.shape, check_invariants=True).to(x)

    def values(x: Tensor) -> Tensor:
        c = torch.from_numpy(built.cons(_array(x))).to(x)
        # The added term is zero, and gives autograd the Fortran's first derivatives.
        return c + jacobian(x) @ (x - x.detach()) if x.requires_grad else c

    return Constraint(values, *_sides(built.cl, built.cu), jac=jacobian)


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().contiguous().numpy()


def _sides(*sides: np.ndarray) -> list[Tensor]:
    return [
        torch.tensor(np.where(abs(s) < limits.INFINITE_BOUND, s, np.copysign(np.inf, s)))
        for s in sides
    ]


def _with_parameters(file: Path, params: Mapping[str, Any]) -> str:
    """Write the values into a copy of the file.

    Given to the decoder instead, those that the file does not list, or lists in another order,
    are skipped with a warning that pycutest hides, and the wrong size is built.
    """
    cards = open_deck(file).data
    values = check_overrides(cards, params)
    lines = read_text(file, limits.FILE_BYTES).split("\n")
    for card in cards:
        if card.settable and card.f2 in values:
            number = repr(values[card.f2])
            if len(number) > 12:
                raise InputError(f"{card.f2}={number} does not fit SIF's twelve columns.")
            lines[card.line - 1] = f" {card.code} {card.f2:<20}{number}"
    return "\n".join(lines)


def _build(file: Path, text: str) -> Any:
    folder = Path(os.environ.setdefault("PYCUTEST_CACHE", str(cache_folder() / "pycutest")))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        pycutest = import_extra("pycutest", "pycutest")
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(f"{error} {_SET_UP}") from None
    name = "P" + hashlib.sha256(text.encode()).hexdigest()[:20]
    here, marker = Path.cwd(), folder / f"{name}.built"
    with filelock.FileLock(folder / f"{name}.lock"), tempfile.TemporaryDirectory() as scratch:
        if not marker.exists():
            pycutest.clear_cache(name)  # a build that was cut short looks finished to pycutest
        copy = Path(scratch, "PROBLEM")
        copy.with_suffix(".SIF").write_text(text, "ascii", errors="replace")
        importlib.invalidate_caches()
        try:
            built = pycutest.import_problem(str(copy), name, drop_fixed_variables=False)
        except Exception as error:  # pycutest raises plain Exceptions
            raise InputError(f"pycutest could not build {file}: {error}. {_SET_UP}") from None
        finally:
            os.chdir(here)
        marker.touch()
    return built
