"""Showing a run as it goes."""

import sys

from tqdm import tqdm

from specgrad.solvers.core.result import Result

_QUIET_SECONDS = 2.0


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


def make_progress(verbose: bool | None, has_callback: bool) -> Log | StatusLine | None:
    """By default only a terminal sees anything, and not if a callback may be drawing there."""
    if verbose is None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        return StatusLine() if on_terminal and not has_callback else None
    return Log() if verbose else None
