"""Where runs happen: local processes, or the same supervised processes on a Ray cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

from specgrad.bench.supervisor import Supervisor
from specgrad.errors import InputError, import_extra
from specgrad.files.study_format import Job, Row

Slot = Callable[[Job], Row]  # runs one job at a time
_ACTOR_RETRIES = 2


def available_cores() -> int:
    """Those that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(workers: int | None) -> Iterator[list[Slot]]:
    """One slot for each worker process; by default, one for each core."""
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
    try:
        ray = _start_ray(workers) if address == "local" else _join_ray(address)
    except InputError:
        raise
    except (ConnectionError, ValueError) as error:
        raise InputError(f"Cannot reach Ray at {address}: {error}") from None

    def run(actor: Any, job: Job) -> Row:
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


def _join_ray(address: str) -> Any:
    ray = import_extra("ray", "ray")
    ray.init(address, logging_level="error")
    return ray


def _start_ray(workers: int | None) -> Any:
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on Linux too, this means loopback
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    ray = import_extra("ray", "ray")
    # Ray's API server asks the cloud metadata addresses who hosts it, even with the dashboard
    # and the statistics off. No option stops that, and nothing here needs the server.
    with mock.patch("ray._private.node.Node.start_api_server"):
        cores = workers or available_cores()
        ray.init("local", num_cpus=cores, include_dashboard=False, logging_level="error")
    return ray
