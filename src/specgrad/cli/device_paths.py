"""Each part of the library that runs on a device, as a small task for ``specgrad device``."""

import csv
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from specgrad import deterministic as solvers
from specgrad import optim
from specgrad.optim.bb import RULES
from specgrad.solvers.batch.methods import METHODS as BATCH_METHODS
from specgrad.solvers.core.registry import METHODS
from specgrad.solvers.core.tensors import seeded

_STEPS = 24
_CONSTANTS: dict[str, Any] = {"L": 4.0, "mu": 1.0}  # of the bowl


@dataclass(frozen=True)
class Place:
    """Where a task runs, and how many numbers it works on."""

    device: torch.device
    dtype: torch.dtype
    size: int

    def draw(self, *shape: int, seed: int = 0) -> Tensor:
        """The same normal numbers on every device."""
        values = torch.randn(shape, generator=seeded(seed), dtype=torch.float32, device="cpu")
        return values.to(self.device, self.dtype)


class Task(NamedTuple):
    """``run`` returns what to compare, on the device. A program is run once, in float32."""

    name: str
    run: Callable[[Place], Tensor]
    dtypes: tuple[torch.dtype, ...] = (torch.float32, torch.float64)
    is_program: bool = False


def tasks() -> Iterator[Task]:
    """The optimizers first, then the solvers, then the training program."""
    for rule in RULES:
        make = partial(optim.BB, rule=rule, momentum=0.9, weight_decay=1e-3, steps_per_epoch=4)
        yield Task(f"BB {rule}", partial(_train, make))
    yield Task("AutoBB", partial(_train, partial(optim.AutoBB, total_steps=_STEPS)))
    yield Task("LBFGS", partial(_lbfgs, None))
    yield Task("LBFGS bounds", partial(_lbfgs, (-1, 1)))
    for name, method in METHODS.items():
        constants = {key: value for key, value in _CONSTANTS.items() if key in method.options}
        yield Task(f"minimize {name}", partial(_minimize, method=name, **constants))
        if method.bounds:
            yield Task(f"minimize {name} bounds", partial(_minimize, method=name, bounds=(-1, 1)))
    for name, project in (("ball", solvers.ball()), ("simplex", solvers.simplex())):
        yield Task(f"minimize {name}", partial(_minimize, project=project))
    yield Task("minimize half_space", _half_space)
    yield Task("minimize differentiable", _differentiate)
    for name, least in (("dense", 4), ("interior", 150)):
        yield Task(f"minimize constraints {name}", partial(_constrained, least))
    yield Task("minimize constraints spg", partial(_constrained, 4, method="spg"))
    for name in BATCH_METHODS:
        yield Task(f"minimize_batch {name}", partial(_batch, method=name))
    yield Task("minimize_batch limited memory", partial(_batch, memory=5))
    yield Task("minimize_batch differentiable", partial(_batch, differentiable=True))
    length = solvers.Constraint(lambda x: x @ x, upper=1)
    yield Task(
        "minimize_batch constraints", partial(_batch, constraints=length, differentiable=True)
    )
    yield Task("least_squares_batch", _fits)
    yield Task("minimize_sum", _sum)
    yield Task("fit_module", _fit_module)
    for name in ("cg", "dwgm"):
        yield Task(f"solve_spd {name}", partial(_spd, name))
    yield Task("load_sif", _sif, (torch.float64,))
    yield Task("specgrad-train", partial(_program, []), (torch.float32,), True)
    yield Task(
        "specgrad-train stack", partial(_program, ["stack.seed=[0,1]"]), (torch.float32,), True
    )


def _converged(result: Any) -> Tensor:
    if not torch.as_tensor(result.success, device="cpu").all():
        raise RuntimeError(f"it did not converge: {result}")
    return result.x


def _regression(place: Place, hidden: int) -> tuple[nn.Module, Callable[[nn.Module], Tensor]]:
    layers = (
        [nn.Linear(16, hidden), nn.Tanh(), nn.Linear(hidden, 1)] if hidden else [nn.Linear(16, 1)]
    )
    model, inputs = (
        nn.Sequential(*layers).to(place.device, place.dtype),
        place.draw(128, 16, seed=9),
    )
    for seed, parameter in enumerate(model.parameters()):
        parameter.data.copy_(place.draw(*parameter.shape, seed=seed) / parameter.shape[-1])
    return model, lambda m: (m(inputs) - inputs[:, :1].sin()).square().mean() / (1 + hidden / 16)


def _weights(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters())


def _closure(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Callable[[], Any]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def _train(make: Callable[..., torch.optim.Optimizer], place: Place) -> Tensor:
    """The change in a network's weights. The run is short, so that rounding does not grow."""
    model, loss = _regression(place, max(1, place.size // 16))
    optimizer, start = make(model.parameters()), _weights(model)
    for _ in range(_STEPS):
        optimizer.step(_closure(optimizer, lambda: loss(model)))
    return _weights(model) - start


def _fit_module(place: Place) -> Tensor:
    model, loss = _regression(place, 0)
    _converged(solvers.fit_module(model, loss))
    return _weights(model)


def _bowl(x: Tensor, centre: Tensor) -> Tensor:
    """Its Hessian lies between 1 and 4."""
    return ((2 + centre.sin()) * (x - centre).square() / 2 + (x - centre).cosh().log()).sum()


def _minimize(place: Place, **options: Any) -> Tensor:
    is_dear = options.get("method") == "q_gradient"  # it evaluates f once for each variable
    centre = place.draw(min(place.size, 4) if is_dear else place.size)
    return _converged(solvers.minimize(_bowl, centre * 0, max_iter=2000, args=(centre,), **options))


def _lbfgs(bounds: tuple[float, float] | None, place: Place) -> Tensor:
    centre = place.draw(place.size)
    x = torch.zeros_like(centre, requires_grad=True)
    optimizer = optim.LBFGS([{"params": [x], "bounds": bounds}])
    for _ in range(2):
        optimizer.step(_closure(optimizer, lambda: _bowl(x, centre)))
    return x


def _half_space(place: Place) -> Tensor:
    return _minimize(place, project=solvers.half_space(place.draw(place.size)))


def _constrained(size: int, place: Place, **options: Any) -> Tensor:
    """The ``size`` decides which solver runs."""
    rising = solvers.Constraint(lambda x: x[1::2] - x[::2], lower=0)
    return _minimize(replace(place, size=size), constraints=rising, **options)


def _differentiate(place: Place) -> Tensor:
    centre = place.draw(place.size).requires_grad_()
    result = solvers.minimize(
        lambda x, c: _bowl(x, c) + x @ x, centre * 0, args=(centre,), differentiable=True
    )
    return torch.autograd.grad(result.x.square().sum(), centre)[0]


def _batch(place: Place, **options: Any) -> Tensor:
    centres = place.draw(place.size, 4).requires_grad_()
    result = solvers.minimize_batch(_bowl, centres * 0, args=(centres,), bounds=(-1, 1), **options)
    x = _converged(result)
    return torch.autograd.grad((x * x - 1).square().sum(), centres)[0] if x.requires_grad else x


def _fits(place: Place) -> Tensor:
    t = torch.linspace(0, 3, 16, dtype=place.dtype, device=place.device)
    y = 2 * torch.exp(-t) + place.draw(place.size, 16) / 20
    result = solvers.least_squares_batch(
        lambda p, y: p[0] * torch.exp(-p[1] * t) - y, torch.ones_like(y[:, :2]), (0, None), (y,)
    )
    return torch.cat([_converged(result), result.stderr])


def _sum(place: Place) -> Tensor:
    data = place.draw(256, max(1, place.size // 256))

    def rows_loss(x: Tensor, rows: Tensor) -> Tensor:
        return (x - data[rows]).square().sum(1).mean()

    return solvers.minimize_sum(
        rows_loss, data[0], len(data), rate="constant", lr=0.05, max_iter=3
    ).x


def _spd(method: str, place: Place) -> Tensor:
    def product(v: Tensor) -> Tensor:
        return 3 * v - v.roll(1) - v.roll(-1)

    return _converged(solvers.solve_spd(product, place.draw(place.size), method, tol=1e-5))


def _sif(place: Place) -> Tensor:
    path = Path(inspect.getfile(solvers.load_sif)).with_name("examples") / "SAGGING.SIF"
    return _converged(
        solvers.minimize(solvers.load_sif(path, device=place.device, evaluator="torch"))
    )


def _program(options: list[str], place: Place) -> Tensor:
    """The training risk by epoch, on the bundled sample of MNIST."""
    from specgrad.training.mnist import SAMPLE

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "from specgrad.training.app import main; main()"]
        command += [f"trainer.accelerator={place.device.type}", f"data.root='{SAMPLE}'", *options]
        command += ["epochs=2", "progress=false", "hydra.run.dir=run"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
        tables = [path.read_text("utf-8") for path in sorted(Path(folder).rglob("metrics.csv"))]
    rows = (row for table in tables for row in csv.DictReader(table.splitlines()))
    return torch.tensor([float(row["train_risk"]) for row in rows], device=place.device)
