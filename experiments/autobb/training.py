"""Train one task with one optimizer, the same way for all."""

import dataclasses
import math
import time

import torch
from dog import DoG
from prodigyopt import Prodigy
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from tasks import Task

from specgrad.optim.schedule import share_of_peak

BETAS = (0.9, 0.99)


def adam(params, rate):
    return torch.optim.Adam(params, rate, BETAS, foreach=True)


def muon(params, rate):
    """torch's Muon takes matrices alone. Adam has the rest, at the rate that Muon matches."""
    matrices, rest = ([p for p in params if (p.ndim == 2) is kind] for kind in (True, False))
    main = torch.optim.Muon(matrices, rate, weight_decay=0, adjust_lr_fn="match_rms_adamw")
    return [main, adam(rest, rate)] if rest else [main]


PEERS = {
    "adam": lambda params, rate: [adam(params, rate)],
    "soap": lambda params, rate: [SOAP(params, rate, BETAS, weight_decay=0)],
    "muon": muon,
    "sgd": lambda params, rate: [torch.optim.SGD(params, rate, momentum=0.9, foreach=True)],
    "prodigy": lambda params, _: [Prodigy(params, betas=BETAS)],
    "dog": lambda params, _: [DoG(params)],
    "schedule_free": lambda params, _: [AdamWScheduleFree(params)],
}


def batches(size, batch_size, steps, seed):
    generator = torch.Generator().manual_seed(seed)
    epochs = -(-steps // (size // batch_size))
    usable = size - size % batch_size
    orders = [torch.randperm(size, generator=generator)[:usable] for _ in range(epochs)]
    return torch.cat(orders).split(batch_size)[:steps]


def train(task: Task, method, seed, rate=None, length=1.0):
    """``method`` is a peer's name, or a function of the parameters and the number of steps."""
    task = dataclasses.replace(task, steps=round(length * task.steps))
    inputs, targets, test_inputs, test_targets = task.data()
    torch.manual_seed(seed)
    model = task.model().train()
    params = [p for p in model.parameters() if p.requires_grad]
    order = batches(len(inputs), task.batch_size, task.steps, seed)
    if callable(method):
        optimizers, schedules = [method(params, task.steps)], []
        loader = optimizers[0].batches(order)
    else:
        optimizers, loader = PEERS[method](params, rate), order
        last_share = 1 if method == "schedule_free" else 0  # it takes the warm-up but no decay

        def share(done):
            warm = done + 1 >= task.steps / 10
            return max(share_of_peak(done + 1, task.steps), last_share * warm)

        schedules = [torch.optim.lr_scheduler.LambdaLR(each, share) for each in optimizers]
    if method == "schedule_free":
        optimizers[0].train()

    evaluations, started = 0, time.process_time()
    for rows in loader:
        evaluations += 1
        loss = task.loss(model(inputs[rows]), targets[rows])
        loss.backward()
        if not math.isfinite(loss.item()):
            return {"train_loss": math.inf, "test_loss": math.inf}
        for each in optimizers + schedules:
            each.step()
        for each in optimizers:
            each.zero_grad()
    seconds = time.process_time() - started

    with torch.no_grad():
        if method == "schedule_free":
            optimizers[0].eval()
            for rows in order[:50]:  # its README asks for this, to refresh batch-norm statistics
                model(inputs[rows])
        model.eval()
        torch.manual_seed(0)  # some losses draw noise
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
