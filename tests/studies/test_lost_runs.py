"""A study makes again what was lost through no fault of a method, here and on Ray."""

import json
import shutil
import socket
import threading
from pathlib import Path

import pytest

from helpers import ROOT, read_rows, run_forked
from specgrad.bench import ray_pool
from specgrad.bench.study import plan_study
from specgrad.bench.supervisor import Supervisor
from specgrad.files.study_format import StudyFolder

# Each file in kills/ names a signal, and who gets it once.
KILLING = """
import os, pathlib, psutil

def rule(secant):
    for path in sorted(pathlib.Path(__file__).with_name("kills").iterdir()):
        _, who, signal = path.name.split("-")
        victims = [psutil.Process()] if who == "worker" else psutil.Process().parents()[:1]
        if who == "node":
            victims = [p for p in psutil.Process().parents() if p.name() == "raylet"][:1]
            if "--head" in victims[0].cmdline():
                continue
        path.unlink()
        victims[0].send_signal(int(signal))
        __import__("time").sleep(60)
    return secant.ss / secant.sy
"""
STUDY = "problems: [%s]\nmethods: [{method: spg, options: {rule: 'mine:rule'}}]\ntraces: []"
CLUSTER = """
import os, pathlib, sys
from unittest import mock
os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
import ray.cluster_utils
from specgrad.cli import main

quick = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}
with mock.patch("ray._private.node.Node.start_api_server"):  # it would ask metadata addresses
    cluster = ray.cluster_utils.Cluster()
    here = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 10**8}
    cluster.add_node(include_dashboard=False, _system_config=quick, **here)
    cluster.add_node(**here)
assert cluster.address.startswith("127.0.0.1:")
try:
    status = main(["bench", "s.yaml", "--out", "out", "--ray", cluster.address])
finally:
    cluster.shutdown()
sys.exit(status)
"""


@pytest.fixture
def kills(write_module):
    write_module(KILLING)
    Path("kills").mkdir()
    Path("s.yaml").write_text(STUDY % "booth")
    return lambda *names: [Path("kills", f"{i}-{name}").touch() for i, name in enumerate(names)]


def statuses():
    return [row["status"] for row in read_rows(Path("out/results.csv"))]


def test_a_run_that_is_ended_twice_is_left_for_the_next_command(kills, cli, undrawn):
    kills("worker-15", "worker-9", "worker-1")
    printed = cli("bench", "s.yaml", "--out", "out", "--workers", 1)[1]
    assert statuses() == ["crashed"] and "ended from outside" in printed
    assert cli("bench", "s.yaml", "--out", "out", "--workers", 1)[0] == 0
    assert statuses() == ["converged"] and not list(Path("kills").iterdir())


def test_a_worker_does_not_run_other_code_under_the_plans_name(kills, write_module):
    job = next(plan_study(Path("s.yaml")).jobs())
    write_module("def rule(secant):\n    return 1.0")
    supervisor = Supervisor(1)
    try:
        row = supervisor.run(job)
    finally:
        supervisor.close()
    assert row["lost"] and "other code" in row["message"]


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format3/study", tmp_path, dirs_exist_ok=True)
    return tmp_path / "runs/62be4f9df841f8a00557.json"


@pytest.mark.parametrize(("status", "is_lost"), [(-15, True), (-11, False), (7, False)])
def test_an_older_formats_lost_run_is_told_from_a_crash(stored, tmp_path, status, is_lost):
    row = {"status": "crashed", "message": f"The worker ended with status {status}."}
    stored.write_text(json.dumps({"format_version": 3, "row": row}))
    folder = StudyFolder(tmp_path)
    assert sum(not folder.is_done(job) for job in folder.read()[0].jobs()) == is_lost


@pytest.mark.parametrize(
    "content",
    [
        *(b"", b"\0" * 90, b"\xff\xfe{", b"[]", b'{"format_version": 3, "row": {"sta'),
        b'{"format_version": 3, "row": {}}',
        b'{"format_version": 3, "row": {"status": "converged", "nfev": "many"}}',
    ],
)
def test_a_damaged_file_costs_one_run(stored, tmp_path, cli, undrawn, no_workers, content):
    before = read_rows(tmp_path / "results.csv")
    stored.write_bytes(content)
    status, printed, _ = cli("report", tmp_path)
    assert status == 0 and f"damaged: {stored.name}" in printed
    status, _, errors = cli("bench", tmp_path / "study.yaml", "--out", tmp_path)
    after = read_rows(tmp_path / "results.csv")
    assert status == 0 and "made again" in errors and sum(row in before for row in after) == 3
    assert [row["status"] for row in after] == [row["status"] for row in before]


def test_on_ray_a_study_resumes_and_outlives_an_actor_and_a_node(kills, cli, undrawn, no_workers):
    pytest.importorskip("ray")
    assert cli("bench", "s.yaml", "--out", "out")[0] == 0
    (before,) = read_rows(Path("out/results.csv"))
    Path("s.yaml").write_text(STUDY % "booth, beale, hs5, tridia")
    kills("actor-9", "node-9")
    result = run_forked("-c", CLUSTER, drawn=False)
    assert result.returncode == 0, result.stderr
    assert statuses() == ["converged"] * 4 and not list(Path("kills").iterdir())
    assert read_rows(Path("out/results.csv"))[0] == before


@pytest.mark.parametrize("kind", ["closed", "silent", "web", "ray://", "auto", "no port"])
def test_an_address_that_does_not_answer_is_refused_before_ray_tries_it(
    kills, cli, monkeypatch, kind
):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray would wait for minutes"))
    monkeypatch.setattr(ray_pool, "_ANSWER_SECONDS", 0.3)
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{server.getsockname()[1]}"
        if kind in ("silent", "web"):
            server.listen()
        if kind == "web":
            threading.Thread(target=lambda: server.accept()[0].sendall(b"HTTP/1.1 400\r\n")).start()
        monkeypatch.setenv("RAY_ADDRESS", address)
        given = {"ray://": f"ray://{address}", "auto": "auto", "no port": "127.0.0.1"}
        status, _, errors = cli(
            "bench", "s.yaml", "--out", "out", "--ray", given.get(kind, address)
        )
    assert status == 2 and errors.count("\n") == 1 and "Cannot reach Ray" in errors
