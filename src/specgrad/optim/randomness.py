"""The state of the global generators, which decide dropout masks and augmentation."""

import random
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor


class Randomness:
    """A snapshot of Python's, NumPy's and torch's generators, on the devices of ``params``."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        devices = {p.device for p in params if not p.is_cpu}
        self.host = torch.get_rng_state(), random.getstate(), np.random.get_state()
        self.on_devices = {d: torch.get_device_module(d).get_rng_state(d) for d in devices}

    def restore(self) -> None:
        torch.set_rng_state(self.host[0])
        random.setstate(self.host[1])
        np.random.set_state(self.host[2])
        for device, state in self.on_devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
