"""How both commands end: one message and an exit status, never a traceback for bad input."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from specgrad.errors import DivergedError, InputError, RuleWarning, is_out_of_memory

NOT_CONVERGED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def clean_exit(command: Callable[[], int | None]) -> int:
    """Run ``command``, and return its exit status. Only a fault in code keeps its traceback."""
    usual = warnings.formatwarning

    def plain(message: Any, category: Any, *place: Any, **line: Any) -> str:
        is_ours = category is RuleWarning
        return f"WARNING: {message}\n" if is_ours else usual(message, category, *place, **line)

    warnings.formatwarning = plain
    try:
        status = command() or 0
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except DivergedError as error:
        return _fail(f"error: {error}", NOT_CONVERGED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {where}{error.strerror or error}.", BAD_INPUT)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return _fail("error: there is not enough memory for this input.", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    finally:
        warnings.formatwarning = usual


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status
