"""A step of BB beside a step of torch.optim.SGD with momentum, fused as BB's is. One thread."""

import torch

from experiments.timing import race, repeated
from specgrad.optim import BB
from specgrad.training.network import build_network

STEPS_PER_EPOCH = 469


def with_gradients(shapes):
    params = [torch.randn(shape, requires_grad=True) for shape in shapes]
    for p in params:
        p.grad = torch.randn_like(p) / 1000
    return params


def main():
    torch.set_num_threads(1)
    models = {
        "784-20-10": [p.shape for p in build_network(0).parameters()],
        "ten million parameters": [(1000, 1000), (1000,)] * 10,
    }
    for name, shapes in models.items():
        optimizers = {
            "BB": BB(with_gradients(shapes), momentum=0.9, steps_per_epoch=STEPS_PER_EPOCH),
            "SGD (fused)": torch.optim.SGD(with_gradients(shapes), 0.1, 0.9, fused=True),
            "SGD (default)": torch.optim.SGD(with_gradients(shapes), 0.1, 0.9),
        }
        # Whole epochs, so that BB pays for its secant too.
        epochs = {key: repeated(opt.step, STEPS_PER_EPOCH) for key, opt in optimizers.items()}
        times = race(epochs, rounds=21 if len(shapes) == 4 else 2)
        ratios = [f"{times['BB'] / times[key]:.2f}× {key}" for key in list(times)[1:]]
        print(f"{name}: {1e6 * times['BB'] / STEPS_PER_EPOCH:.0f} µs a step,", ", ".join(ratios))


if __name__ == "__main__":
    main()
