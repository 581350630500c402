"""The optimizers that AutoBB is compared with. Each entry builds a list of them."""

import torch

BETAS = (0.9, 0.99)


def adam(params, rate):
    return [torch.optim.Adam(params, rate, BETAS, foreach=True)]


def adamw(params, rate, decay=0.01):
    return [torch.optim.AdamW(params, rate, weight_decay=decay, fused=True)]


class Muon(torch.optim.Optimizer):
    """torch's Muon with adjust_lr_fn="match_rms_adamw", in float32 and for convolutions too.

    torch's multiplies in bfloat16, which is many times slower on most CPUs.
    """

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        for p in group["params"]:
            mean = self.state[p].setdefault("mean", torch.zeros_like(p)).lerp_(p.grad, 0.05)
            x = p.grad.lerp(mean, 0.95).flatten(1)
            is_tall = len(x) > x.shape[1]
            x = (x.T if is_tall else x) / x.norm().clamp(min=1e-7)
            for _ in range(5):
                gram = x @ x.T
                x = x.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
            length = 0.2 * group["lr"] * max(x.shape) ** 0.5
            p.sub_((x.T if is_tall else x).reshape(p.shape), alpha=length)


def muon(params, rate):
    """Muon is for hidden matrices. Adam has the rest: in a wide model, all that are narrow."""
    sides = {p: min(p.flatten(1).shape) if p.ndim > 1 else 0 for p in params}
    least = 256 if max(sides.values()) >= 256 else 2
    hidden, rest = ([p for p in params if (sides[p] >= least) is kind] for kind in (True, False))
    return ([Muon(hidden, rate)] if hidden else []) + (adam(rest, rate) if rest else [])


def soap(params, rate):
    from pytorch_optimizer import SOAP

    return [SOAP(params, rate, BETAS, weight_decay=0)]


def prodigy(params, _):
    from prodigyopt import Prodigy

    return [Prodigy(params, betas=BETAS)]


def schedule_free(params, _):
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(params)
    optimizer.train()
    return [optimizer]


TUNED = {"adam": adam, "adamw": adamw, "adam_constant": adam, "soap": soap, "muon": muon}
PEERS = TUNED | {
    "adam_defaults": lambda params, _: [torch.optim.Adam(params, foreach=True)],
    "prodigy": prodigy,
    "schedule_free": schedule_free,
}
UNSCHEDULED = ("adam_constant", "adam_defaults")
