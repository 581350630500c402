name: adam
lr: 1.0e-3
velocity: 0.9 # Adam's first beta when momentum=true, else 0
weight_decay: 0.0
