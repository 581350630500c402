"""A count of the calls for which a GPU would have to finish its work."""

import torch
from torch.overrides import TorchFunctionMode

TO_HOST = {"item", "tolist", "numpy", "cpu", "equal", "allclose"}
CONVERSIONS = {"__bool__", "__int__", "__float__", "__index__"}
SHAPED_BY_VALUES = {"nonzero", "masked_select"}


class Waits(TorchFunctionMode):
    """Counts the calls whose result the host needs from the device, and indexing by a mask."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            keys = args[1] if isinstance(args[1], tuple) else [args[1]]
            self.count += any(getattr(key, "dtype", None) == torch.bool for key in keys)
        self.count += name in TO_HOST | CONVERSIONS | SHAPED_BY_VALUES
        return func(*args, **(kwargs or {}))
