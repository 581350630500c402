"""Running what a study's folder still lacks."""

import contextlib
import itertools
import queue
import sys
import threading
from collections import deque
from pathlib import Path
from typing import Any

from tqdm import tqdm

from specgrad import environment
from specgrad.bench.ray_pool import ray_pool
from specgrad.bench.supervisor import Slot, local_pool
from specgrad.files.storage import sole_writer
from specgrad.files.study_format import Job, Plan, StudyFolder

_PACKAGES = ("specgrad", "torch", "numpy", "scipy", "numba", "pycgdescent", "pycutest", "ray")


def run_study(plan: Plan, out: Path, workers: int | None = None, ray: str | None = None) -> None:
    """Store each missing run in ``out`` as it ends. ``ray`` is an address, or "local"."""
    with sole_writer(out):
        folder = StudyFolder(out)
        setup = {"workers": workers or "all", "ray": ray is not None}
        facts = environment.versions(_PACKAGES) | environment.machine() | setup
        if changed := folder.claim(plan, facts):
            print(
                f"The stored runs of {', '.join(changed)} are not those of today's code, "
                "and will not be used.",
                file=sys.stderr,
            )
        jobs = list(plan.jobs())
        pending = [job for job in jobs if not folder.is_done(job)]
        for path in folder.damaged:
            print(f"{path} is damaged: its run is made again.", file=sys.stderr)
        if not pending:
            return
        done = len(jobs) - len(pending)
        with (
            local_pool(workers) if ray is None else ray_pool(workers, ray) as slots,
            tqdm(total=len(jobs), initial=done, unit="run", smoothing=0, mininterval=1) as bar,
        ):
            finished: queue.SimpleQueue[tuple[Job, Any]] = queue.SimpleQueue()
            batches = _batches(pending, len(slots))
            stopping = threading.Event()
            try:
                for slot in slots:
                    arguments = (slot, batches, finished, stopping)
                    threading.Thread(target=_feed, args=arguments, daemon=True).start()
                for _ in pending:
                    job, row = finished.get()
                    if isinstance(row, Exception):
                        raise row
                    folder.store(job, row)
                    bar.update()
            finally:
                stopping.set()


def _batches(jobs: list[Job], slots: int) -> deque[list[Job]]:
    """A problem's runs go to one worker, which loads it once, unless that would idle others."""
    by_problem = [list(runs) for _, runs in itertools.groupby(jobs, lambda job: job["problem"])]
    return deque(by_problem if len(by_problem) >= 4 * slots else ([job] for job in jobs))


def _feed(
    slot: Slot,
    batches: deque[list[Job]],
    finished: "queue.SimpleQueue[tuple[Job, Any]]",
    stopping: threading.Event,
) -> None:
    with contextlib.suppress(IndexError):
        while True:
            for job in batches.popleft():
                if stopping.is_set():
                    return
                try:
                    finished.put((job, slot(job)))
                except Exception as error:  # the runner's own fault: its thread reports it
                    finished.put((job, error))
    with contextlib.suppress(Exception):  # the pool may be closing
        getattr(slot, "release", lambda: None)()
