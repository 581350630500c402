# @package _global_
# The thesis's comparison, 4 variants by 5 seeds, as one batched model.
stack:
  optimizer: [sgd, bb]
  momentum: [false, true]
  seed: [0, 1, 2, 3, 4]
