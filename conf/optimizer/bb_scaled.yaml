# Not in the thesis: BB with its quotient multiplied by 1 - momentum (see docs/training.md).
name: bb_scaled
rule: bb1 # or bb2, abb, abbmin, or your own as module:name
lr: 0.1 # the rate of the first two epochs
velocity: 0.9 # used when momentum=true
beta: null # null: as momentum and momentum_reading say
tau0: null # null: 1 for the squared error, 0.3 for cross-entropy
tau_min: 1.0e-5
tau_max: null # null: 20 for the squared error, 0.5 for cross-entropy
weight_decay: 0.0
