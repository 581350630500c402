name: auto
velocity: 0.9 # used when momentum=true
weight_decay: 0.0
