"""What a caller sees of a run as it goes: the callback, the history, the progress, and Ctrl-C."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor
from tqdm import tqdm

from specgrad.errors import InputError
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Box, Region
from specgrad.solvers.core.result import Iterate, Result
from specgrad.solvers.core.tensors import with_caller_errstate

Callback = Callable[[Iterate], object]
_Result = TypeVar("_Result", bound=Result)
_QUIET_SECONDS = 2.0


class Monitor:
    """By default only a terminal sees the progress, and not if a callback may be drawing there."""

    def __init__(
        self, callback: Callback | None = None, history: bool = False, verbose: bool | None = False
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function that takes an Iterate.")
        self.callback = None if callback is None else with_caller_errstate(callback)
        self.history: dict[str, list[float]] | None = {} if history else None
        self.progress: Log | StatusLine | None = Log() if verbose else None
        if verbose is None and callback is None and sys.stderr is not None and sys.stderr.isatty():
            self.progress = StatusLine()
        self.shown: Callable[[Any], Any] = lambda found: found  # in the caller's own variables
        self.records = history or self.progress is not None

    def record(self, nit: int, **entries: Any) -> None:
        """Take an iterate's ``fun``, ``residual``, ``nfev`` and ``seconds``, and any more."""
        for key, entry in entries.items() if self.history is not None else ():
            self.history.setdefault(key, []).append(entry)  # type: ignore[union-attr]
        if self.progress is not None:
            self.progress.show(
                nit, *map(entries.__getitem__, ("nfev", "fun", "residual", "seconds"))
            )

    def is_told_to_stop(self, iterate: Callable[[], Iterate]) -> bool:
        """Show the callback an ``Iterate``, which is made only if there is one."""
        try:
            return self.callback is not None and bool(self.callback(self.shown(iterate())))
        except StopIteration:
            return True

    def watch(self, solve: Callable[[], _Result], best: Callable[[], Result | None]) -> _Result:
        """``solve()``. Ctrl-C is raised again, with the ``best`` as its ``result``."""
        result = None
        try:
            with kept_on_interrupt(
                lambda: (at := best()) and self.shown(at), "the best point so far"
            ):
                return (result := solve())
        finally:
            if self.progress is not None:
                self.progress.close(result and self.shown(result))


@contextmanager
def kept_on_interrupt(result: Callable[[], object], what: str) -> Iterator[None]:
    """Give Ctrl-C the ``result``, unless that is None."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (found := result()) is not None:
            interrupt.result = found  # type: ignore[attr-defined]
            interrupt.add_note(f"Its .result has {what}: sys.last_value.result")
        raise


def iterate_fields(
    objective: Objective, layout: Layout, point: Point, residual: float, nit: int
) -> dict[str, Any]:
    """Those of an ``Iterate``, in the caller's form."""
    counts = {"nit": nit, "nfev": objective.nfev, "ngev": objective.ngev}
    state = {"x": layout.copy_of(point.x), "grad": layout.copy_of(point.g), "fun": point.f}
    return state | counts | {"residual": residual, "seconds": objective.seconds}


def bound_multipliers(region: Region, layout: Layout, x: Tensor, g: Tensor) -> Any:
    """Those of the lower and of the upper bounds, or None without bounds."""
    return tuple(map(layout.copy_of, region.multipliers(x, g))) if isinstance(region, Box) else None


def progress_bar(total: int, unit: str, verbose: bool | None) -> tqdm:
    """For a batch. By default, long work shows it on a terminal."""
    hidden = None if verbose is None else not verbose
    return tqdm(total=total, unit=unit, disable=hidden, delay=2 * (not verbose), leave=verbose)


class Log:
    """For ``verbose=True``: a line for each of the first iterations, then for ever fewer."""

    def __init__(self) -> None:
        self.shown_at = 0.0
        print(f"{'iteration':>9} {'evaluations':>11} {'f':>17} {'residual':>9}")

    def show(self, nit: int, nfev: int, f: float, residual: float, seconds: float) -> None:
        """Print iterations 0 to 9, 10, 20, …, 100, 200, …, and one every few seconds."""
        if nit % 10 ** (len(str(nit)) - 1) == 0 or seconds > self.shown_at + _QUIET_SECONDS:
            self.shown_at = seconds
            print(f"{nit:9} {nfev:11} {f:17.10g} {residual:9.2e}", flush=True)

    def close(self, result: Result | None) -> None:
        """Print how the run ended, unless it was by an error."""
        if result is not None:
            print(result)


class StatusLine:
    """One line on the terminal, which appears once a run is long and is wiped at its end."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None

    def show(self, nit: int, nfev: int, f: float, residual: float, seconds: float) -> None:
        """Take the figures of an iteration; tqdm decides when to draw them."""
        if seconds < _QUIET_SECONDS:
            return
        if self.bar is None:
            self.bar = tqdm(desc="minimize", unit=" iterations", initial=nit - 1, leave=False)
        self.bar.set_postfix_str(f"f = {f:.8g}, residual {residual:.1e}", refresh=False)
        self.bar.update()

    def close(self, result: Result | None) -> None:
        """Wipe the line."""
        if self.bar is not None:
            self.bar.close()
