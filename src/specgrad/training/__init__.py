"""The MNIST experiment behind ``train.py``: Lightning and Hydra above ``specgrad.optim``."""
