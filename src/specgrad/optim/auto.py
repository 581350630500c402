"""An optimizer that measures its own rate, from the gradients that training computes anyway."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from specgrad.errors import InputError, check_choice, check_count
from specgrad.optim import basis, metric, origin, rate, weights
from specgrad.optim.base import SpectralOptimizer
from specgrad.optim.climb import HEAD_MOVE, Climb
from specgrad.optim.origin import Origin
from specgrad.optim.tensors import is_sharded, whole
from specgrad.optim.watch import Watch

Batch = TypeVar("Batch")
Group = dict[str, Any]
Alike = list[tuple[Group, list[Tensor]]]

LATE_WARM_UP = 20  # steps, for weights that join a run
_SHARDED = (
    "AutoBB gives sharded weights the diagonal metric, which is Adam's and gains less from a step. "
    'Pass metric="diagonal" to accept that, or use DDP.'
)
_TROUBLE = (
    "The network seems to have {}. Start again: with pretrained=True if it is pretrained, or else "
    "with a lower lr_scale in its groups. Check too that the inputs and targets are near unit size."
)
_COUPLED = (
    "AutoBB's weight_decay is an L2 term, as Adam's is. If these settings are AdamW's, that is far "
    "stronger than they mean: add decoupled_weight_decay=True."
)
_IGNORES_LR = (
    "AutoBB finds its own rate, and ignores any lr that is passed or written to it. Remove the "
    "scheduler, if you can. To slow or hasten a group, give it lr_scale."
)


class AutoBB(SpectralOptimizer):
    """An optimizer with no learning rate: it measures one with Barzilai–Borwein quotients.

    A step is −λ·D⁻¹m, where m is Nesterov's momentum and D is Adam's root mean square, taken in
    the eigenbasis of each weight matrix (SOAP; Vyas et al., 2024). The next batch's gradient shows
    whether a step was too short or too long, and that steers λ. Use it as you would Adam.

    Args:
        params: Parameters or groups. A group may set ``lr_scale``, which multiplies its rate,
            and ``momentum``, ``weight_decay``, ``decoupled_weight_decay``, ``metric``,
            ``pretrained`` and ``decay_steps``.
        total_steps: The run's length: epochs × optimizer steps in an epoch. The rate then falls
            to zero at the end, which gives a lower loss. None, −1 and infinity mean unknown.
        momentum: The weight of the past in m.
        weight_decay: An L2 term added to the gradient, unless it is decoupled.
        decoupled_weight_decay: Shrink the weights by λ·``weight_decay`` instead, as AdamW does.
        metric: "auto" cuts the long sides of a weight matrix into blocks, each with its own
            eigenbasis, unless the weights are pretrained. "matrix" always does, and keeps sides
            of up to 1024 whole. "diagonal" is Adam's. "stacked" is "auto" for a model that keeps
            its experts in tensors of three dimensions.
        pretrained: Whether the weights are trained already, or adapt a model that is. Their rate
            then climbs from far below. None reads it from the weights; see ``pretrained``.
        decay_steps: The time scale on which fresh matrices decay, whatever the rate. Against
            overfitting, give the steps of three epochs.
        accumulation_steps: Has no effect: accumulated gradients need no setting.
        lr: Ignored, with a warning. It is here for the frameworks that always pass one.
        adamw: What else a configuration for AdamW has. ``maximize`` is obeyed, and the first of
            ``betas`` is the momentum. ``eps``, ``foreach`` and ``fused`` have no effect.
    """

    _kind = "AutoBB"
    _format_version = 4
    _carrier = "mean"
    _climbs: dict[Origin, Climb]
    _watch: Watch
    _written: list[float]  # each group's lr, to tell if somebody else sets it
    _momenta: list[float]

    def __init__(
        self,
        params: ParamsT,
        total_steps: int | None = None,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        metric: Literal["auto", "diagonal", "matrix", "stacked"] = "auto",
        pretrained: bool | None = None,
        decay_steps: float | None = None,
        accumulation_steps: int = 1,
        lr: float | None = None,
        **adamw: Any,
    ) -> None:
        if isinstance(total_steps, float) and 0 < total_steps < 1:  # lr, in Adam's place for it
            lr, total_steps = total_steps, None
        if total_steps is None or total_steps in (-1, math.inf):  # Lightning's "no length"
            total_steps = None
        else:
            check_count("total_steps", total_steps)
        check_count("accumulation_steps", accumulation_steps)
        settings = {"lr": rate.UNKNOWN, "lr_scale": 1.0, "momentum": momentum, "metric": metric}
        decay = {"weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay}
        newer = {"pretrained": pretrained, "decay_steps": decay_steps}
        given = {key: value for key, value in newer.items() if value is not None}
        self._climbs = {}
        super().__init__(params, settings | decay | given, adamw)
        if lr is not None:
            self._warn_once(_IGNORES_LR)
        if "betas" in adamw and any(
            group["weight_decay"] and not group["decoupled_weight_decay"]
            for group in self.param_groups
        ):
            self._warn_once(_COUPLED)
        self._start(total_steps=total_steps and int(total_steps), **_fresh_run())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, at any time. Its weights warm up over their first 20 steps."""
        if isinstance(param_group, dict) and "lr" in param_group:
            self._warn_once(_IGNORES_LR)
        super().add_param_group(param_group)
        self._momenta.append(param_group["momentum"])

    @property
    def pretrained(self) -> bool | None:
        """Whether any weights are taken for pretrained. None before the first step."""
        return (
            any(map(self.takes_for_pretrained, self._params())) if self._shared["steps"] else None
        )

    def takes_for_pretrained(self, parameter: Tensor) -> bool | None:
        """Whether its rate climbs, as a new head's on trained weights does too. None at first."""
        state = self.state.get(parameter, {})
        is_fragile = bool(self._shared["fragile"])
        return (
            (self._origin(parameter) is not Origin.FRESH or is_fragile)
            if state.get("count")
            else None
        )

    def batches(self, loader: Iterable[Batch]) -> Iterator[Batch]:
        """Yield each batch of ``loader`` once. A loop has no need of this."""
        yield from loader

    @property
    def will_repeat(self) -> bool:
        """False: no batch is evaluated twice."""
        return False

    def _step(self) -> None:
        self._start_states()
        if not self._is_dry_run():
            self._sort_new_weights()
            if alike := [(g, part) for g in self.param_groups for part in self._alike(g)]:
                self._move(alike)

    def _stepping(self) -> Iterator[tuple[Group, Tensor]]:
        return ((g, p) for g in self.param_groups for p in g["params"] if p.grad is not None)

    def _origin(self, p: Tensor) -> Origin:
        """It shares an entry with a fact about fresh weights, so that the keys stay format 3's."""
        return Origin(min(0, self.state[p]["is_layer"]))

    def _alike(self, group: Group) -> Iterable[list[Tensor]]:
        """The parameters with a gradient, in lists that can be stepped together."""
        lists = defaultdict(list)
        for p in group["params"]:
            if p.grad is not None:
                lists[self.state[p]["count"], self._origin(p), p.device, is_sharded(p)].append(p)
        return lists.values()

    def _start_states(self) -> None:
        new = {p: group["metric"] for group, p in self._stepping() if not self.state[p]}
        auto = basis.TRAINED if origin.are_trained(list(new)) else "auto"
        for p, asked in new.items():
            if is_sharded(p) and p.ndim > 1 and asked != "diagonal":
                self._warn_once(_SHARDED)
            chosen = auto if asked in ("auto", "stacked") else asked
            is_stack = asked == "stacked" and p.ndim == 3
            metric.start(self.state[p], p, "diagonal" if is_sharded(p) else chosen, is_stack)

    def _is_dry_run(self) -> bool:
        """torch.distributed.checkpoint learns the state's form by a step of lr 0 on zeros."""
        if self._shared["steps"] or self._shared["lr"]:
            return False
        return not any(whole(p.grad.abs().sum()) for _, p in self._stepping() if p.grad is not None)

    def _sort_new_weights(self) -> None:
        """Decide which of the weights that have had no step yet are fresh."""
        new = {p: g.get("pretrained") for g, p in self._stepping() if not self.state[p]["count"]}
        if not new:
            return
        found = origin.sort(new)
        for p, kind in found.items():
            self.state[p]["is_layer"] = int(kind)
        self._mark_layers([p for p, kind in found.items() if kind is Origin.FRESH])

    def _mark_layers(self, fresh: list[Tensor]) -> None:
        for p in weights.layers(fresh):
            self.state[p]["is_layer"] = True

    def _move(self, alike: Alike) -> None:
        run = self._shared
        self._warn_of_misuse()
        self._restore_momenta()
        moving: dict[Origin, list[Tensor]] = defaultdict(list)
        for group, params in alike:
            moving[self._origin(params[0])] += params if group["lr_scale"] else []
        fresh = moving.pop(Origin.FRESH, [])
        for kind, params in moving.items():
            self._climbs.setdefault(kind, Climb()).admit(run, params)
        self._admit(fresh)
        run["steps"] += 1
        self._show_rates()
        products: dict[Origin, Tensor] = {Origin.FRESH: run["products"]}
        for group, params in alike:
            states, kind = [self.state[p] for p in params], self._origin(params[0])
            pace = self._pace(group, kind)
            warmth = min(1.0, (states[0]["count"] + 1) / min(run["steps"], LATE_WARM_UP))
            with torch.autocast(params[0].device.type, enabled=False):
                found = metric.move(group, params, states, pace._replace(rate=warmth * pace.rate))
            if found is not None:  # summed on the device, so that only a window's last step waits
                products[kind] = found + products[kind].to(found) if kind in products else found
        run["products"] = products.pop(Origin.FRESH)
        for kind, found in products.items():
            # Under a new head the gradients grow in any case, and so show no harm.
            watched = [] if moving.get(Origin.HEAD) else moving[kind]
            self._climbs[kind].steer(found, self._measured_guide(kind, moving), watched)
        if rate.pace(run).measures and run["steps"] % rate.window(run["steps"]) == 0:
            (with_next, with_itself), run["products"] = run["products"].tolist(), torch.zeros(2)
            if with_itself > 0 and math.isfinite(with_next) and (size := self._size(fresh)):
                rate.steer(run, with_next / with_itself, size)
        if self._watch.is_due(run["steps"]):
            self._look_for_trouble([p for _, params in alike for p in params])

    def _measured_guide(self, kind: Origin, moving: dict[Origin, list[Tensor]]) -> float:
        """The rate at which these weights change the loss as much as a safe move of others does.

        For the head that is a move of its bias by 1, and for the rest a small one of the head.
        """
        if not (head := moving.get(Origin.HEAD)):
            return 0.0
        known, safe = head, HEAD_MOVE * self._climbs[Origin.HEAD].size
        if kind is Origin.HEAD:
            known, safe = [p for p in head if p.ndim == 1], 1.0
        theirs, ours = (
            metric.steepness([self.state[p] for p in ps]) for ps in (known, moving[kind])
        )
        return safe * theirs / ours / rate.slowing(self._shared)

    def _admit(self, fresh: list[Tensor]) -> None:
        run = self._shared
        is_old = run["fragile"] is None and run["steps"]
        if is_old:
            self._mark_layers(fresh)
            rate.adopt(run, self._size(fresh), self._is_deep(fresh) and origin.are_trained(fresh))
        run["fragile"] = bool(run["fragile"])
        if is_old or not all(self.state[p]["count"] for p in fresh):
            stepped = (p for p, state in self.state.items() if state.get("count"))
            is_first = Origin.FRESH not in map(self._origin, stepped)
            rate.admit(run, self._size(fresh), self._is_deep(fresh), is_first)

    def _is_deep(self, fresh: list[Tensor]) -> bool:
        """Whether the network has hidden layers, fresh or not."""
        return len(weights.matrices(fresh)) + len(self._climbs) > 1

    def _size(self, fresh: list[Tensor]) -> float:
        layers = [p for p in fresh if self.state[p]["is_layer"]]
        return weights.size(fresh, layers, self._is_deep(fresh))

    def _pace(self, group: Group, kind: Origin) -> rate.Pace:
        if kind in self._climbs:
            return self._climbs[kind].pace(self._shared)
        return rate.pace(self._shared, group.get("decay_steps"))

    def _show_rates(self) -> None:
        """A group's lr is the rate of most of its weights."""
        for group in self.param_groups:
            sizes = Counter({Origin.FRESH: 0})
            for p in filter(self.state.get, group["params"] if self._climbs else ()):
                sizes[self._origin(p)] += p.numel()
            group["lr"] = self._pace(group, sizes.most_common(1)[0][0]).rate * group["lr_scale"]
        self._written = [group["lr"] for group in self.param_groups]

    def _restore_momenta(self) -> None:
        """A cyclic scheduler writes the momentum too."""
        for group, momentum in zip(self.param_groups, self._momenta, strict=False):
            if "max_momentum" in group:
                group["momentum"] = momentum

    def _look_for_trouble(self, params: list[Any]) -> None:
        may_grow = not any(self.state[p]["is_layer"] for p in params)
        if trouble := self._watch.look([p.grad for p in params], may_grow):
            self._warn_once(_TROUBLE.format(trouble))

    def _warn_of_misuse(self) -> None:
        run = self._shared
        if run["steps"] == run["total_steps"]:
            self._warn_once(
                f"AutoBB is past total_steps={run['total_steps']}, and stays at its last, "
                "very small rate. Give it the run's true length, or start with none."
            )
        if any(g["lr"] != lr for g, lr in zip(self.param_groups, self._written, strict=False)):
            self._warn_once(_IGNORES_LR)

    def _prepare_group(self, group: dict[str, Any]) -> None:
        self._check_ranges(group, lr_scale="[0, inf)", momentum="[0, 1)", weight_decay="[0, inf)")
        check_choice("metric", group["metric"], basis.METRICS)
        if group.get("pretrained") not in (None, True, False):
            raise InputError(
                f"pretrained must be True, False or None, not {group['pretrained']!r}."
            )
        if group.get("pretrained") is not None:
            group["pretrained"] = bool(group["pretrained"])
        if group.get("decay_steps") is not None:
            self._check_ranges(group, decay_steps="(0, inf]")
        if group["metric"] == "matrix" and any(map(is_sharded, group["params"])):
            raise InputError('metric="matrix" needs whole matrices, and these are sharded.')
        run = self._shared
        group["lr"] = group["lr_scale"] * (
            rate.pace(run).rate if run.get("steps") else rate.UNKNOWN
        )
        group["decoupled_weight_decay"] = bool(group["decoupled_weight_decay"])

    def _reset_unsaved(self) -> None:
        super()._reset_unsaved()
        self._written, self._watch = [], Watch()
        self._momenta = [group["momentum"] for group in getattr(self, "param_groups", ())]

    def __getstate__(self) -> dict[str, Any]:
        self._restore_momenta()
        return super().__getstate__() | {"_climbs": self._climbs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._climbs = {}
        super().__setstate__(state)
        if isinstance(self._shared["fragile"], tuple):
            self._shared["fragile"], *climbs = self._shared["fragile"]
            self._climbs = {Origin(kind): Climb(*numbers) for kind, *numbers in climbs}

    def _upgrade(self) -> None:
        """Format 1 had the diagonal metric alone. Formats 1 and 2 had no products and no masks."""
        if self._shared["format_version"] == 3:
            return  # none of its weights climb, so they go on as they did
        added = {"lr": rate.UNKNOWN, "metric": "diagonal", "decoupled_weight_decay": False}
        for group in (self.defaults, *self.param_groups):
            group.update(added | group)
        self._shared.update(_fresh_run() | self._shared)
        for state in filter(None, self.state.values()):
            if "floor" not in state:
                state["floor"] = metric.FLOOR * float(state["square"].sqrt().mean()) + metric.LEAST
            if "bases" in state:  # a partial load of a distributed checkpoint left today's form
                basis.drop_unused(state)
            state["is_layer"] = False
            metric.start_mask(state)

    def state_dict(self) -> dict[str, Any]:
        self._restore_momenta()
        return super().state_dict()

    def _to_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The climbs share an entry, so that the keys stay those of format 3."""
        climbs = ((int(kind), *climb.numbers()) for kind, climb in self._climbs.items())
        saved["param_groups"][0]["fragile"] = (self._shared["fragile"], *climbs)
        return super()._to_saved(saved)

    def _from_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Of the saved ``total_steps`` and this one's, the longer wins."""
        saved = super()._from_saved(saved)
        if any(state.get("bases", 0) > basis.count(state) for state in saved["state"].values()):
            raise InputError(
                "This optimizer state has lost its eigenbases. Under torch.distributed."
                "checkpoint, call get_state_dict before you load the model's weights."
            )
        first, *others = saved["param_groups"]
        longer = max(self._shared["total_steps"] or 0, first["total_steps"] or 0) or None
        return saved | {"param_groups": [first | {"total_steps": longer}, *others]}


def _fresh_run() -> rate.Run:
    return {"steps": 0, "products": torch.zeros(2)} | rate.fresh()
