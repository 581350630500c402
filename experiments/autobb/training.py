"""Train one task with one optimizer, the same way for all."""

import math
import time

import torch

from experiments.autobb.peers import PEERS, UNSCHEDULED
from experiments.autobb.tasks import Task
from specgrad.optim.schedule import WARM_UP, decay


def batches(size, batch_size, steps, seed):
    generator = torch.Generator().manual_seed(seed)
    epochs = -(-steps // (size // batch_size))
    usable = size - size % batch_size
    orders = [torch.randperm(size, generator=generator)[:usable] for _ in range(epochs)]
    return torch.cat(orders).split(batch_size)[:steps]


def steppers(method, params, setting, steps):
    """The optimizers, and their schedulers."""
    if callable(method):
        return [method(params, steps)]
    optimizers = PEERS[method](params, *setting)
    if method in UNSCHEDULED:
        return optimizers

    def share(done):
        falling = 1.0 if method == "schedule_free" else decay(done + 1, steps)
        return min((done + 1) / (WARM_UP * steps), falling)

    return optimizers + [torch.optim.lr_scheduler.LambdaLR(each, share) for each in optimizers]


def train(task: Task, method, seed, setting=(None,), length=1.0):
    """``method`` is a peer's name, or a function of the parameters and the number of steps.

    A peer's ``setting`` is its rate, and for AdamW perhaps its decay.
    """
    steps = round(length * task.steps)
    inputs, targets, test_inputs, test_targets = task.data()
    torch.manual_seed(seed)
    model = task.model().train()
    players = getattr(model, "players", {model: lambda x, y: task.loss(model(x), y)})
    params = {module: [p for p in module.parameters() if p.requires_grad] for module in players}
    stepping = {module: steppers(method, params[module], setting, steps) for module in players}
    order = batches(len(inputs), task.batch_size, steps, seed)

    curve, started = [], time.process_time()
    for rows in order:
        for module, loss_of in players.items():
            for p in params[module]:
                p.grad = None
            (loss := loss_of(inputs[rows], targets[rows])).backward()
            if not math.isfinite(loss.item()):
                return {"train_loss": math.inf, "test_loss": math.inf}
            for each in stepping[module]:
                each.step()
        curve.append(loss.item())
    seconds = time.process_time() - started

    with torch.no_grad():
        if method == "schedule_free":
            for optimizer, _ in stepping.values():
                optimizer.eval()
            for rows in order[:50]:  # its README asks for this, to refresh batch-norm statistics
                model(inputs[rows])
        model.eval()
        torch.manual_seed(0)  # some losses draw noise
        parts = {"train_loss": (inputs, targets), "test_loss": (test_inputs, test_targets)}
        losses = {
            key: task.loss(model(x[: task.scored]), y[: task.scored]).item()
            for key, (x, y) in parts.items()
            if key in (task.score, "test_loss")
        }
    losses = {key: loss if math.isfinite(loss) else math.inf for key, loss in losses.items()}
    return losses | {"seconds": seconds, "curve": curve}
