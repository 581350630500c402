# A fully connected network. These defaults are the thesis's.
name: mlp
hidden: [20] # the hidden layers' widths
activation: sigmoid # or relu, tanh, gelu
loss: squared_error # or cross_entropy
dropout: 0.0
