"""Tune a ridge penalty by gradient descent on the validation loss, through the fit itself."""

import torch

from specgrad.deterministic import minimize

torch.manual_seed(0)
X = torch.randn(240, 30, dtype=torch.float64)
y = X @ (0.3 * torch.randn_like(X[0])) + torch.randn(240)
(X_train, X_valid), (y_train, y_valid) = X.split([40, 200]), y.split([40, 200])


def training_loss(weights, penalty):
    return (X_train @ weights - y_train).square().sum() + penalty * weights.square().sum()


def validation_loss(weights):
    return (X_valid @ weights - y_valid).square().mean()


log_penalty = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
optimizer, weights = torch.optim.SGD([log_penalty], lr=2.0), torch.zeros_like(X[0])
for step in range(12):
    # Each fit starts from the last. Its solution carries a gradient to the penalty.
    weights = minimize(training_loss, weights, args=(log_penalty.exp(),), differentiable=True).x
    loss = validation_loss(weights)
    print(f"step {step:2}: penalty {log_penalty.exp():6.3f}, validation loss {loss:.4f}")
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

# Ridge regression has a closed form, so a fine grid can check the answer.
grid, gram = torch.logspace(-2, 3, 200), X_train.T @ X_train
fits = (torch.linalg.solve(gram + penalty * torch.eye(30), X_train.T @ y_train) for penalty in grid)
best = min(map(validation_loss, fits))
print(f"The best of 200 penalties on a grid gives {best:.4f}.")
assert loss < 1.001 * best
