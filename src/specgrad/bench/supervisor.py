"""Watching worker processes, so that a crash, a hang or a memory hog costs one row."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO, Any

import psutil

from specgrad.bench.process_tree import ProcessTree
from specgrad.environment import available_cores
from specgrad.files.study_format import Job, Row, lost_run

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
_LOADING_SECONDS = 900.0
_DEFAULT_KILL_SECONDS = 3600.0
_POLL_SECONDS = 0.1
# Hang-up, interrupt, quit, kill and terminate: a person or a scheduler sends them, and no crash.
_FROM_OUTSIDE = (1, 2, 3, 9, 15)
# It runs one job at a time. If it has ``release``, that is called when no job is left for it.
Slot = Callable[[Job], Row]


@contextlib.contextmanager
def local_pool(workers: int | None) -> Iterator[list[Slot]]:
    """One slot for each worker process; by default, one for each core."""
    workers = workers or available_cores()
    supervisors = [Supervisor(workers) for _ in range(workers)]
    try:
        yield [supervisor.run for supervisor in supervisors]
    finally:
        for supervisor in supervisors:
            supervisor.close()


class Supervisor:
    """Keeps one worker, with whatever that starts, inside a study's limits of time and memory."""

    def __init__(self, workers_on_machine: int) -> None:
        self.memory_share = 0.8 * psutil.virtual_memory().total / workers_on_machine
        self.process: subprocess.Popen[str] | None = None
        self._is_closed = False

    def run(self, job: Job) -> Row:
        """The job's row, whatever happens. A worker that was lost is replaced for the next."""
        row = self._attempt(job)
        return self._attempt(job) if row.get("lost") and not self._is_closed else row

    def close(self) -> None:
        """End the worker, and every process that it started, for good."""
        self._is_closed = True
        self._end_worker()

    def _attempt(self, job: Job) -> Row:
        settings = job["settings"]
        memory = (settings["max_memory_gb"] or 0) * 2**30 or self.memory_share
        allowed = settings["kill_after"] or _DEFAULT_KILL_SECONDS
        if settings["max_time"] is not None and not settings["kill_after"]:
            allowed = 2 * settings["max_time"] + 5
        process = self._send(job)
        deadline = time.monotonic() + _LOADING_SECONDS
        while True:
            try:
                reply = self.replies.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if time.monotonic() > deadline:
                    return self._fail("hung", "It gave no answer in time, and was killed.")
                if self.tree.memory() > memory:
                    return self._fail("out_of_memory", f"It used over {memory / 2**30:.3g} GB.")
                if process.poll() is None:
                    continue
                reply = None  # a forked child holds the dead worker's pipe open
            if reply is None:
                status = process.wait()
                row = self._fail("crashed", f"The worker ended with status {status}.")
                # A shell's convention, which handlers of these signals follow, adds 128.
                is_lost = -status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE
                return lost_run(f"{row['message']} It was ended from outside.") if is_lost else row
            if reply != "started":
                return reply
            deadline = time.monotonic() + allowed

    def _end_worker(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            self.tree.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]

    def _send(self, job: Job) -> "subprocess.Popen[str]":
        if self.process is None or self.process.poll() is not None:
            self._end_worker()
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "specgrad.bench.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is for the runner, and is no crash of a run
            )
            self.tree = ProcessTree(process.pid)
            self.replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
            arguments = (process.stdout, self.replies)
            threading.Thread(target=_relay, args=arguments, daemon=True).start()
            self.process = process
        process = self.process
        with contextlib.suppress(OSError):  # a dead worker shows as the end of its replies
            print(json.dumps(job), file=process.stdin, flush=True)
        return process

    def _fail(self, status: str, message: str) -> Row:
        self._end_worker()
        return {"status": status, "message": message}


def _relay(stream: IO[str], replies: "queue.SimpleQueue[Any]") -> None:
    with stream, contextlib.suppress(ValueError):
        for line in stream:
            replies.put(json.loads(line))
    replies.put(None)
