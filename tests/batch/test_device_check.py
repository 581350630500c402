"""specgrad device. With no GPU at hand, another device is played by tasks that misbehave."""

import json

import pytest
import torch

from helpers import needs_cuda
from specgrad.cli import device
from specgrad.cli.device_paths import Place, Task, tasks

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "task", [t for t in tasks() if t.name != "specgrad-train"], ids=lambda t: t.name
)
def test_each_path_gives_something_to_compare(task):
    result = task.run(Place(CPU, task.dtypes[0], 20))
    assert result.dtype == task.dtypes[0] and 0 < result.norm() < torch.inf


def test_it_prints_timings(cli):
    status, out, _ = cli("device", "cpu", "--only", "SOLVE_SPD", "--size", 50)
    assert status == 0 and "4 of 4 agree" in out and "device, ms" in out


def test_it_reports_each_fault_and_goes_on(cli, monkeypatch):
    def broken(place):
        raise NotImplementedError("no such kernel")

    answers = iter([1.0, 1.0, 1.1, 1.1])
    faulty = [
        Task("differs", lambda place: place.draw(3) * next(answers), (torch.float32,)),
        Task("raises", broken, (torch.float32,)),
        Task("nan", lambda place: place.draw(3) * torch.nan, (torch.float32,)),
        Task("dtype", lambda place: place.draw(3).float()),
    ]
    monkeypatch.setattr(device, "tasks", lambda: faulty)
    status, out, _ = cli("device", "cpu", "--json")
    rows = json.loads(out)["paths"]
    assert status == 1 and [bool(row["fault"]) for row in rows] == [True, True, True, False, True]
    assert "no such kernel" in rows[1]["fault"] and rows[3]["device_seconds"] > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["cuda:99"], "no device"), (["gpu"], "no device"), (["cpu", "--only", "x y z"], "No path")],
)
def test_bad_input(cli, arguments, words):
    status, _, error = cli("device", *arguments)
    assert status == 2 and words in error


@needs_cuda
def test_cuda_agrees(cli):
    status, out, _ = cli("device", "cuda", "--size", 500)
    assert status == 0, out
