"""The optimizer's own time and memory: a step beside Muon's, and the bytes on distilgpt2."""

import time

import torch
from torch.profiler import profile

from experiments.autobb import wide
from experiments.autobb.backbones import GPT, from_hub
from experiments.autobb.peers import muon
from specgrad.optim import AutoBB
from specgrad.optim.metric import REFRESH_EVERY


def with_gradients(model):
    params = list(model.parameters())
    for p in params:
        p.grad = torch.randn_like(p)
    return params


def milliseconds(optimizers, steps):
    started = time.process_time()
    for optimizer in steps * optimizers:
        optimizer.step()
    return 1000 * (time.process_time() - started) / steps


def step_times(task):
    """AutoBB's is the mean over one whole period between refreshes, while it measures its rate."""
    params = with_gradients(task.model())
    ours = [AutoBB(params)]
    milliseconds(ours, REFRESH_EVERY)
    return milliseconds(ours, REFRESH_EVERY), milliseconds(muon(params, 1e-3), 4)


def peak_bytes(optimizer):
    with profile(profile_memory=True) as recorded:
        optimizer.step()
    events = [e for e in recorded.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(changes).cumsum(0).max().item()


def main():
    torch.set_num_threads(1)
    for name, task in wide.TASKS.items():
        print("{}: AutoBB {:.0f} ms a step, Muon {:.0f} ms".format(name, *step_times(task)))
    params = with_gradients(from_hub("AutoModelForCausalLM", GPT))
    count = sum(p.numel() for p in params)
    for start in ("pretrained", "from scratch"):
        for p in params if start == "from scratch" else ():
            torch.nn.init.normal_(p, std=0.02)
        optimizer = AutoBB(params)
        optimizer.step()
        peak = peak_bytes(optimizer)  # the second step both refreshes and measures
        values = (value for state in optimizer.state.values() for value in state.values())
        state = sum(value.nbytes for value in values if torch.is_tensor(value))
        print(f"{start}: {state / count:.2f} bytes a parameter, {peak / count:.2f} more in a step")


if __name__ == "__main__":
    main()
