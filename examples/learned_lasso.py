"""Learn a lasso's weight on a validation set, by gradients through the solve."""

import torch

from specgrad.deterministic import l1, minimize

torch.manual_seed(0)
features = torch.randn(200, 150, dtype=torch.float64)
targets = features[:, :8].sum(1) + torch.randn(200)
training, validation = zip(features.chunk(2), targets.chunk(2), strict=True)


def error(x, A, y):
    return (A @ x - y).square().mean()


log_weight, x, errors = torch.tensor(0.5, requires_grad=True), torch.zeros(150).double(), []
optimizer = torch.optim.Rprop([log_weight], lr=0.3)
for _ in range(20):
    penalty = l1(log_weight.exp())
    x = minimize(error, x.detach(), args=training, penalty=penalty, differentiable=True).x
    (loss := error(x, *validation)).backward()
    optimizer.step()
    optimizer.zero_grad()
    errors.append(loss.item())

print(f"The weight {log_weight.exp():.3f} keeps {x.count_nonzero()} of 150 features.")
print(f"The validation error falls from {errors[0]:.2f} to {errors[-1]:.2f}.")
assert errors[-1] < errors[0] / 2 and x[:8].all() and x.count_nonzero() < 75
