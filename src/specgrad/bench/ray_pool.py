"""The same supervised workers, on a Ray cluster."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from specgrad.bench.supervisor import Slot, Supervisor
from specgrad.environment import available_cores
from specgrad.errors import InputError, import_extra
from specgrad.files.study_format import Job, Row, lost_run

_ACTOR_RETRIES = 2
_ANSWER_SECONDS = 5.0
_CLIENT_PORT = 10001
# HTTP/2's preface and an empty SETTINGS frame, which any gRPC server answers with its own.
_GREETING, _SETTINGS_FRAME = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0", b"\4"


@contextmanager
def ray_pool(workers: int | None, address: str) -> Iterator[list[Slot]]:
    """``address`` is a cluster's, "auto", or "local" for an instance of its own on loopback."""
    try:
        ray = start_ray(workers) if address == "local" else _join_ray(address)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split()).rstrip(".")
        raise InputError(f"Cannot reach Ray at {address}: {cause}.") from None
    try:
        if not (cores := int(ray.cluster_resources().get("CPU", 0))):
            print("The cluster has no CPU yet: the runs wait for one.", file=sys.stderr)
        per_node = max(1, int(max(node["Resources"].get("CPU", 1) for node in ray.nodes())))
        remote = ray.remote(num_cpus=1, max_restarts=-1, max_task_retries=_ACTOR_RETRIES)
        count = min(workers or cores, cores) or workers or 1
        yield [_RaySlot(ray, remote(Supervisor).remote(per_node)) for _ in range(count)]
    finally:
        ray.shutdown()


class _RaySlot:
    """Ray starts a dead actor again, on any node that has a free CPU."""

    def __init__(self, ray: Any, actor: Any) -> None:
        self._ray, self._actor = ray, actor

    def __call__(self, job: Job) -> Row:
        try:
            return self._ray.get(self._actor.run.remote(job))
        except self._ray.exceptions.RayError as error:
            return lost_run(f"Ray lost the run: {type(error).__name__}.")

    def release(self) -> None:
        """An actor that lost its node may be waiting for this one's CPU."""
        self._ray.kill(self._actor)


def start_ray(workers: int | None) -> Any:
    """An instance on loopback, which ends with this process."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on Linux too, this means loopback
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    ray = import_extra("ray", "ray")
    # Ray's API server asks the cloud metadata addresses who hosts it, even with the dashboard
    # and the statistics off. No option stops that, and nothing here needs the server.
    with mock.patch("ray._private.node.Node.start_api_server"):
        cores = workers or available_cores()
        ray.init("local", num_cpus=cores, include_dashboard=False, logging_level="error")
    return ray


def _join_ray(address: str) -> Any:
    ray = import_extra("ray", "ray")
    # For "auto", this is the last cluster that was started here, which may be long gone.
    if address == "auto":
        address = ray._private.services.get_ray_address_from_environment(address, None)
    _check_answer(address)
    ray.init(address, logging_level="error")
    return ray


def _check_answer(address: str) -> None:
    """Ray itself would go on trying for many minutes."""
    parts = urlsplit(address if "://" in address else f"//{address}")
    port = parts.port or (_CLIENT_PORT if parts.scheme == "ray" else None)
    if parts.scheme not in ("", "ray"):  # a plugin's, which only Ray can read
        return
    if not (parts.hostname and port):
        raise ValueError('give HOST:PORT, "auto" or "local"')
    try:
        with socket.create_connection((parts.hostname, port), _ANSWER_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_GREETING)
                with connection.makefile("rb") as answer:
                    if answer.read(4)[3:] != _SETTINGS_FRAME:
                        raise ConnectionError("what answers there is not a Ray cluster's head")
    except TimeoutError:
        raise ConnectionError(f"it gave no answer in {_ANSWER_SECONDS:g} s") from None
