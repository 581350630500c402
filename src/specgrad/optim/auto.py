"""An optimizer that measures its own rate with a secant on one minibatch."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from specgrad.errors import InputError, check_choice, check_count
from specgrad.optim import basis, metric, rate
from specgrad.optim.base import SpectralOptimizer, is_sharded, local
from specgrad.optim.probe import Gradients, Probe
from specgrad.optim.randomness import Randomness
from specgrad.optim.repeat import Batch, Repeater
from specgrad.optim.replay import Replay
from specgrad.optim.wrappers import refuse_skipped_closures

MOST_DIFFERENCE = 0.2  # between two gradients of one batch at one point


class AutoBB(SpectralOptimizer):
    """An optimizer with no learning rate: it measures one with Barzilai–Borwein steps.

    A step is s = −λ·D⁻¹m, where m is Nesterov's momentum and D is Adam's root mean square, taken
    in the eigenbasis of each small weight matrix (SOAP; Vyas et al., 2024). Now and then a batch
    is evaluated again after its step. The change y in its gradient gives the Barzilai–Borwein
    step sᵀDs / |sᵀy|, which steers λ. A warm-up and a decay towards ``total_steps`` are built in.

    Loop over ``optimizer.batches(loader)``, or pass a closure to ``step``.

    Args:
        params: Parameters or groups. A group may set ``lr_scale``, which multiplies its rate,
            and ``momentum``, ``weight_decay``, ``decoupled_weight_decay`` and ``metric``.
        total_steps: The run's length: epochs × optimizer steps in an epoch. Repeats do not count.
        momentum: The weight of the past in m.
        weight_decay: An L2 term added to the gradient, unless it is decoupled.
        decoupled_weight_decay: Shrink the weights by λ·``weight_decay`` instead, as AdamW does.
        metric: Which sides of a weight matrix get an eigenbasis: those up to 256 long ("auto"),
            those up to 1024 long ("matrix"), or none ("diagonal").
        accumulation_steps: Needed only if gradients accumulate outside a closure, as under
            Lightning's ``accumulate_grad_batches``: the number of batches in a step.
    """

    _kind = "AutoBB"
    _probe: Probe | None  # waits for its batches to be repeated
    _written: list[float]  # each group's lr, to tell if somebody else sets it

    def __init__(
        self,
        params: ParamsT,
        total_steps: int,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        metric: Literal["auto", "diagonal", "matrix"] = "auto",
        accumulation_steps: int = 1,
    ) -> None:
        if total_steps in (-1, float("inf")):
            raise InputError(
                f"total_steps is {total_steps}, as Lightning estimates for a loader with no "
                "length. AutoBB must know the run's length: give the Trainer max_steps."
            )
        check_count("total_steps", total_steps)
        check_count("accumulation_steps", accumulation_steps)
        decay = {"weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, {"momentum": momentum, "metric": metric, "lr_scale": 1.0} | decay)
        lengths = {"total_steps": int(total_steps), "accumulation_steps": int(accumulation_steps)}
        self._start(steps=0, **lengths, **rate.fresh())

    def batches(self, loader: Iterable[Batch]) -> Iterator[Batch]:
        """Yield every batch of ``loader``, and up to a tenth of them twice in a row.

        Write the loop as for any optimizer. The ``step()`` on a repeated batch measures the rate
        and does not count towards ``total_steps``. If the loop accumulates gradients, all the
        batches of a step are repeated. Put ``enumerate``, ``tqdm`` or ``islice`` inside the call.
        """
        return self._repeater.batches(
            loader, lambda: rate.probe_is_due(self._shared), lambda: Randomness(self._params())
        )

    @property
    def will_repeat(self) -> bool:
        """Whether ``batches`` is going to yield the present batch again.

        What must happen once for each batch, such as passing on a recurrent state or saving a
        checkpoint, belongs under ``if not optimizer.will_repeat``.
        """
        return self._repeater.will_repeat

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step, and return the closure's loss if there is a closure.

        A closure zeroes the gradients, calls backward and returns the loss. Up to a tenth of the
        steps call it a second time, so it must not fetch its own batch.
        """
        repeater = self._repeater
        if closure is not None:
            repeater.end_window(may_repeat=False)
            return self._step_with(closure)
        if repeater.is_repeating:
            probe, self._probe = self._probe, None
            if repeater.end_repeat() and probe:
                self._learn_from(probe)
            if probe and probe.is_check:
                self._move()
        elif repeater.handed or repeater.is_looping:
            self._probe = self._begin_probe(1) if repeater.end_window(may_repeat=True) else None
            if not self._probe:
                self._move()
        else:
            self._allocate_or_refuse()
        return None

    def _step_with(self, closure: Callable[[], Any]) -> Any:
        if not rate.probe_is_due(self._shared):
            with torch.enable_grad():
                loss = closure()
            self._move()
            return loss
        refuse_skipped_closures()
        batches = self._shared["accumulation_steps"]
        replay = Replay(closure, self._params(), accumulates=batches > 1)
        probe = self._begin_probe(batches)
        try:
            replay.again(lambda: self._learn_from(probe))
        except BaseException:
            probe.cut_step(0.0)
            raise
        if probe.is_check:
            self._move()
        return replay.loss

    def _begin_probe(self, batches: int) -> Probe:
        """Take the step to be measured. A check puts its step off until after the repeat."""
        probe = Probe(self._gradients, batches, rate.check_is_due(self._shared))
        if not probe.is_check:
            probe.squared_length = self._move(measured=True)
        return probe

    def _learn_from(self, probe: Probe) -> None:
        run = self._shared
        run["probes"] += 1
        if not probe.found_gradients() or (probe.is_check and probe.difference() > MOST_DIFFERENCE):
            run.update(
                repeatable=False, rate=run["rate"] if run["samples"] > 1 else rate.FIRST_RATE
            )
            self._warn_once(
                f"AutoBB cannot measure its rate, and stays at {run['rate']:.2g}: evaluating a "
                "batch again did not give its gradient again. A closure must call backward and "
                "must not fetch its own batch. In a loop over batches(), pass a recurrent state "
                "on only if not optimizer.will_repeat, and draw from torch's global generator."
            )
        elif not probe.is_check and probe.had_gradient():
            probe.cut_step(rate.absorb(run, probe.sample()))
            if rate.has_just_collapsed(run):
                self._warn_once(
                    "The network seems to have collapsed: the gradient has ceased to reach most "
                    "of its layers. Scale the inputs and targets to about 1, and start again."
                )

    @torch.no_grad()
    def _move(self, measured: bool = False) -> float:
        """Count a step and take it. If ``measured``, return its squared length in the metric."""
        run = self._shared
        alike = [(group, self._by_count(group)) for group in self.param_groups]
        self._warn_of_misuse()
        run["steps"] += 1
        step_rate, squared_length = rate.current(run), 0.0
        for group, lists in alike:
            group["lr"] = step_rate * group["lr_scale"]
            for params in lists:
                states = [self.state[p] for p in params]
                with torch.autocast(params[0].device.type, enabled=False):
                    squared_length += metric.move(group, params, states, step_rate, measured)
        self._written = [group["lr"] for group in self.param_groups]
        return squared_length

    def _by_count(self, group: dict[str, Any]) -> Iterable[list[Tensor]]:
        """The parameters with a gradient, in lists that have seen equally many."""
        lists = defaultdict(list)
        for p in self._with_gradients(group):
            if not (state := self.state[p]):
                metric.start(state, p, "diagonal" if is_sharded(p) else group["metric"])
            lists[state["count"]].append(p)
        return lists.values()

    @torch.no_grad()
    def _gradients(self) -> Gradients:
        found: Gradients = {}
        for group in self.param_groups:
            if group["lr_scale"] and (params := self._with_gradients(group)):
                found.update(zip(params, metric.gradients(group, params), strict=True))
        return found

    def _allocate_or_refuse(self) -> None:
        """torch.distributed.checkpoint learns the state's form by a step on zero gradients."""
        gradients = [p.grad for p in self._params() if p.grad is not None]
        if self.state or not gradients or any(local(g).any() for g in gradients):
            raise InputError(
                "AutoBB must see some batches twice. Change `for batch in loader:` to "
                "`for batch in optimizer.batches(loader):`, or pass step() a closure. Under "
                'transformers use specgrad\'s SpectralTrainer, and under Lightning "bf16-mixed" '
                'in place of "16-mixed".'
            )
        for group in self.param_groups:
            self._by_count(group)

    def _warn_of_misuse(self) -> None:
        run = self._shared
        if run["steps"] == run["total_steps"]:
            self._warn_once(
                f"AutoBB is past total_steps={run['total_steps']}, and stays at its last, "
                "very small rate. Give it the run's true length."
            )
        if run["steps"] == min(30, run["total_steps"] - 1) > 2 and not run["probes"]:
            self._warn_once(
                "AutoBB has had no chance to measure its rate. Call step() inside the loop over "
                "batches(), after equally many batches each time, or pass it a closure."
            )
        if any(
            group["lr"] != lr for group, lr in zip(self.param_groups, self._written, strict=False)
        ):
            self._warn_once(
                "AutoBB ignores a scheduler, and any lr written to its groups: it has its own "
                "warm-up and decay. Remove the scheduler."
            )

    def _prepare_group(self, group: dict[str, Any]) -> None:
        if "lr" in group:
            raise InputError("AutoBB finds its own lr. To slow or hasten a group, give lr_scale.")
        self._check_ranges(group, lr_scale="[0, inf)", momentum="[0, 1)", weight_decay="[0, inf)")
        check_choice("metric", group["metric"], basis.LONGEST_SIDE)
        if group["metric"] == "matrix" and any(map(is_sharded, group["params"])):
            raise InputError('metric="matrix" needs whole matrices, and these are sharded.')
        group.update(lr=0.0, decoupled_weight_decay=bool(group["decoupled_weight_decay"]))

    def _reset_unsaved(self) -> None:
        super()._reset_unsaved()
        self._probe, self._written = None, []
        self._repeater: Repeater = getattr(self, "_repeater", None) or Repeater()

    def _upgrade(self) -> None:
        """Format 1 had the diagonal metric alone."""
        added = {"metric": "diagonal", "decoupled_weight_decay": False}
        for group in (self.defaults, *self.param_groups):
            group.update(added | group)
        self._shared.update(rate.fresh() | self._shared)
        for state in filter(None, self.state.values()):
            state.setdefault(
                "floor", metric.FLOOR * float(state["square"].sqrt().mean()) + metric.LEAST
            )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state. Of its ``total_steps`` and this one's, the longer wins."""
        total_steps = self._shared["total_steps"]
        super().load_state_dict(state_dict)
        self._shared["total_steps"] = max(total_steps, self._shared["total_steps"])
