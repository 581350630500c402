# Not in the thesis: BB with its quotient multiplied by 1 - momentum (see docs/training.md).
name: bb_scaled
rule: bb1 # or bb2, abb, abbmin
lr: 0.1 # the rate of the first two epochs
velocity: 0.9 # used when momentum=true
beta: null # null: as momentum and momentum_reading say
tau0: 1.0
tau_min: 1.0e-5
tau_max: 30.0
weight_decay: 0.0
