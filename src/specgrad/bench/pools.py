"""Where runs happen: local processes, or the same supervised processes on a Ray cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from specgrad.bench.supervisor import Supervisor
from specgrad.errors import InputError, import_extra
from specgrad.study_format import Row

Slot = Callable[[dict[str, Any]], Row]
_ACTOR_RETRIES = 2


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(workers: int | None) -> Iterator[list[Slot]]:
    workers = workers or available_cores()
    supervisors = [Supervisor(workers) for _ in range(workers)]
    try:
        yield [supervisor.run for supervisor in supervisors]
    finally:
        for supervisor in supervisors:
            supervisor.close()


@contextmanager
def ray_pool(workers: int | None, address: str) -> Iterator[list[Slot]]:
    """``address`` is a cluster's, or "local" for an instance of its own on loopback."""
    options: dict[str, Any] = {}
    if address == "local":
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on Linux too, this means loopback
        os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
        options = {"num_cpus": workers or available_cores(), "include_dashboard": False}
    ray = import_extra("ray", "ray")
    try:
        ray.init(address, logging_level="error", **options)
    except (ConnectionError, ValueError) as error:
        raise InputError(f"Cannot reach Ray at {address}: {error}") from None

    def run(actor: Any, job: dict[str, Any]) -> Row:
        try:
            return ray.get(actor.run.remote(job))
        except ray.exceptions.RayError as error:
            return {"status": "crashed", "message": f"Ray lost the run: {type(error).__name__}."}

    try:
        cores = int(ray.cluster_resources().get("CPU", 1))
        per_node = int(max(node["Resources"].get("CPU", 1) for node in ray.nodes()))
        remote = ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=_ACTOR_RETRIES)
        actors = [remote(Supervisor).remote(per_node) for _ in range(min(workers or cores, cores))]
        yield [partial(run, actor) for actor in actors]
    finally:
        ray.shutdown()
