"""A worker and all the processes that a user's method starts from it, as one."""

import contextlib
import os
import signal

import psutil


class ProcessTree:
    """The process ``pid``, which leads a process group, and its descendants."""

    def __init__(self, pid: int) -> None:
        self.root = psutil.Process(pid)
        # Remembered, because one that leaves the group cannot be traced after its parent ends.
        self._descendants: set[psutil.Process] = set()

    def memory(self) -> int:
        """Bytes in use. The pages that a forked child shares with the root count once."""
        total = 0
        for process in (self.root, *self._find_descendants()):
            with contextlib.suppress(psutil.Error):
                is_root = process is self.root
                total += process.memory_info().rss if is_root else process.memory_full_info().uss
        return total

    def kill(self) -> None:
        """End them all, the root last: it may be the caller."""
        for process in self._find_descendants():
            with contextlib.suppress(psutil.Error):
                process.kill()
        with contextlib.suppress(OSError, psutil.Error):
            if hasattr(os, "killpg"):
                os.killpg(self.root.pid, signal.SIGKILL)
            self.root.kill()

    def _find_descendants(self) -> set[psutil.Process]:
        with contextlib.suppress(psutil.Error):
            self._descendants.update(self.root.children(recursive=True))
        self._descendants = {process for process in self._descendants if process.is_running()}
        return self._descendants
