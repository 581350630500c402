"""The experiments behind ``train.py``: Lightning and Hydra above ``specgrad.optim``."""
