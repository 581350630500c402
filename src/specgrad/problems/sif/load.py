"""``load_sif``: from a file to a problem."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from specgrad.errors import InputError, check_choice
from specgrad.files.faults import naming
from specgrad.files.text import read_text
from specgrad.problems.sif import limits
from specgrad.problems.sif.cards import Deck, read_deck
from specgrad.problems.sif.files import find_sif
from specgrad.problems.sif.functions import refuse_external_routines
from specgrad.problems.sif.interpreter import run_data
from specgrad.problems.sif.parameters import check_overrides
from specgrad.solvers.core.problem import Problem

EVALUATORS = ("auto", "compiled", "torch")


def load_sif(
    path: str | os.PathLike[str],
    params: Mapping[str, float] | None = None,
    device: torch.device | str | int = "cpu",
    *,
    evaluator: str = "auto",
) -> Problem:
    """Load a SIF problem, with its bounds and constraints, and with no Fortran.

    SIF, the Standard Input Format, is the text format of the CUTEst collection of test problems
    (Conn, Gould and Toint, "The SIF Reference Report").

    Args:
        path: A file, or a name to look up in $MASTSIF.
        params: Values for the parameters that the file marks ``$-PARAMETER``.
        device: Where the problem's start point and bounds lie.
        evaluator: "compiled" (the CPU only), "torch", or "auto" for the first where it can be.
    """
    # Late, since SciPy's sparse matrices and the code generator are slow to import.
    from specgrad.problems.sif.compiled import is_compilable
    from specgrad.problems.sif.model import build_model
    from specgrad.problems.sif.problem import SifProblem

    check_choice("evaluator", evaluator, EVALUATORS)
    try:
        device = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError):
        raise InputError(f"torch has no device {device!r} here.") from None
    file = find_sif(path)
    deck = open_deck(file)
    with naming(file), np.errstate(all="ignore"):
        refuse_external_routines((*deck.elements, *deck.groups))
        model = build_model(deck, run_data(deck.data, check_overrides(deck.data, params or {})))
    compilable = device.type == "cpu" and is_compilable(model)
    if evaluator == "compiled" and not compilable:
        raise InputError("The compiled evaluator needs the CPU, and functions of moderate size.")
    return SifProblem(deck.name or file.stem, model, device, compilable and evaluator != "torch")


def open_deck(file: Path) -> Deck:
    """A file's cards. A fault raises ``InputError`` with the file's name and the line."""
    text = read_text(file, limits.FILE_BYTES)
    with naming(file):
        return read_deck(text)
