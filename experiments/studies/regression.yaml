title: "Costa's slides: polynomial regression"
problems:
  - generated: polynomial
    params: {degree: [2, 3, 4, 5, 6, 7]}
methods:
  # The slides allow 800 steps. An iteration here is an epoch: 1, 20 or 80 steps.
  - batch
  - minibatch
  - stochastic
  - {name: minibatch constant, method: minibatch, options: {rate: constant, lr: 0.1}}
  - {name: minibatch decay, method: minibatch, options: {rate: step_decay, decay_every: 200}}
tol: 1e-4
norm: 2
max_iter: 800
traces: [polynomial degree=3]
