"""Handing a training loop the same batches twice, with the same random draws."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from torch import Tensor
from torch.utils._pytree import tree_map

from specgrad.optim.randomness import Randomness

Batch = TypeVar("Batch")


class Repeater:
    """Follows a loop's windows, which are the batches between two steps, and repeats some."""

    def __init__(self) -> None:
        self.is_looping = False
        self.is_repeating = False
        self.handed = 0  # batches since the last step
        self._recorded: list[tuple[Any, Randomness]] = []
        self._to_repeat: list[tuple[Any, Randomness]] = []
        self._lengths: Counter[int] = Counter()

    @property
    def will_repeat(self) -> bool:
        return not self.is_repeating and bool(self._recorded or self._to_repeat)

    def batches(
        self,
        loader: Iterable[Batch],
        is_wanted: Callable[[], bool],
        randomness: Callable[[], Randomness],
    ) -> Iterator[Batch]:
        """Yield the loader's batches. Record each window that begins when a probe is wanted."""
        self.is_repeating, self._to_repeat = False, []
        try:
            for batch in loader:
                if self._recorded if self.handed else is_wanted():
                    self._recorded.append((tree_map(_copy, batch), randomness()))
                self.is_looping = True
                self.handed += 1
                yield batch
                if self._to_repeat:
                    yield from self._repeat(randomness())
        finally:
            self.is_looping = self.is_repeating = False

    def end_window(self, may_repeat: bool) -> bool:
        """Note a step on fresh batches. Return whether they will come again."""
        recorded, self._recorded = self._recorded, []
        self._lengths[self.handed] += self.handed > 0
        # A window of another length is an epoch's short last one, or holds a skipped step.
        is_usual = self._lengths.most_common(1)[0][0] == self.handed
        self._to_repeat = recorded if may_repeat and is_usual and self.is_looping else []
        self.handed = 0
        return bool(self._to_repeat)

    def end_repeat(self) -> bool:
        """Note a step on repeated batches. Return whether it came after the last of them."""
        is_whole = not self._to_repeat
        self.is_repeating, self._to_repeat = False, []
        return is_whole

    def _repeat(self, onward: Randomness) -> Iterator[Any]:
        self.is_repeating = True
        while self._to_repeat:
            batch, randomness = self._to_repeat.pop(0)
            randomness.restore()
            yield batch
        self.is_repeating = False
        onward.restore()


def _copy(leaf: Any) -> Any:
    """Loops change their batches in place. A deep copy of a view would copy its whole dataset."""
    if isinstance(leaf, Tensor):
        return leaf.clone()
    try:
        return copy.copy(leaf)
    except TypeError:
        return leaf
