name: bb
rule: bb1 # or bb2, abb, abbmin, or your own as module:name
lr: 0.1 # the rate of the first two epochs
velocity: 0.9 # used when momentum=true
beta: null # null: as momentum and momentum_reading say
tau0: 1.0
tau_min: 1.0e-5
tau_max: 3.0
weight_decay: 0.0
