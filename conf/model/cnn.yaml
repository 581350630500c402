# 3x3 convolutions, each followed by 2x2 max pooling, and then fully connected layers.
name: cnn
channels: [8, 16]
hidden: [64]
activation: relu # or sigmoid, tanh, gelu
loss: cross_entropy # or squared_error
dropout: 0.0
