"""Train one task with one optimizer, the same way for all."""

import math
import time

import torch
from dog import DoG
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from tasks import Task

import specgrad.optim

COSINE = ("prodigy", "adam_tuned", "sgd_tuned")


def build_optimizer(method, params, steps, rate):
    builders = {
        "autobb": lambda: specgrad.optim.AutoBB(params, total_steps=steps),
        "prodigy": lambda: Prodigy(params),
        "schedule_free": lambda: AdamWScheduleFree(params),
        "dog": lambda: DoG(params),
        "adam": lambda: torch.optim.Adam(params, foreach=True),
        "adam_tuned": lambda: torch.optim.Adam(params, rate, foreach=True),
        "sgd_tuned": lambda: torch.optim.SGD(params, rate, momentum=0.9, foreach=True),
    }
    return method(params, steps) if callable(method) else builders[method]()


def batches(size, batch_size, steps, seed):
    generator = torch.Generator().manual_seed(seed)
    epochs = -(-steps // (size // batch_size))
    usable = size - size % batch_size
    orders = [torch.randperm(size, generator=generator)[:usable] for _ in range(epochs)]
    return torch.cat(orders).split(batch_size)[:steps]


def train(task: Task, method, seed, rate=None):
    """``method`` is a name, or a function of the parameters and the number of steps."""
    inputs, targets, test_inputs, test_targets = task.data()
    torch.manual_seed(seed)
    model = task.model()
    optimizer = build_optimizer(method, list(model.parameters()), task.steps, rate)
    schedule = None
    if method in COSINE:
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    if method == "schedule_free":
        optimizer.train()
    evaluations = 0

    def closure():
        nonlocal evaluations
        evaluations += 1
        optimizer.zero_grad()
        loss = task.loss(model(inputs[rows]), targets[rows])
        loss.backward()
        return loss

    order = batches(len(inputs), task.batch_size, task.steps, seed)
    started = time.perf_counter()
    for rows in order:  # noqa: B007 (the closure reads it)
        if not math.isfinite(optimizer.step(closure).item()):
            break
        if schedule:
            schedule.step()
    seconds = time.perf_counter() - started

    with torch.no_grad():
        if method == "schedule_free":
            optimizer.eval()
            for rows in order[:50]:  # its README asks for this, to refresh batch-norm statistics
                model(inputs[rows])
        model.eval()
        losses = [
            task.loss(model(x), y).item()
            for x, y in ((inputs, targets), (test_inputs, test_targets))
        ]
    train_loss, test_loss = (loss if math.isfinite(loss) else math.inf for loss in losses)
    return {
        "train_loss": train_loss,
        "test_loss": test_loss,
        "evaluations": evaluations / task.steps,
        "seconds": seconds,
    }
