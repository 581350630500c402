"""The global random generators, which decide dropout and what the user's code draws."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def seed_all(*entropy: int) -> None:
    """Seed torch's, Python's and NumPy's from some numbers, such as a seed and a rank."""
    torch.manual_seed(_seed_on_host(entropy))


@contextmanager
def apart(*entropy: int) -> Iterator[None]:
    """Seed those of the CPU for a while, and then leave them as they were."""
    host = torch.device("cpu")
    states = capture(host)
    try:
        _seed_on_host(entropy)
        yield
    finally:
        restore(states, host)


def _seed_on_host(entropy: tuple[int, ...]) -> int:
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)
    return seed


def capture(device: torch.device) -> dict[str, Any]:
    """Their states, and the device's, of types that open with ``weights_only=True``."""
    kind, keys, *rest = np.random.get_state()
    states = {
        "cpu": torch.get_rng_state(),
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
    }
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore(states: dict[str, Any], device: torch.device) -> None:
    """Put back what ``capture`` returned."""
    torch.set_rng_state(states["cpu"])
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    if device.type != "cpu" and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)
