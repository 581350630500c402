# Against overfitting, set optimizer.decay_steps to the steps of three epochs: 1407 on MNIST.
name: auto
velocity: 0.9 # used when momentum=true
weight_decay: 0.0
