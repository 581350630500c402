"""Spectral gradient methods on PyTorch: see ``specgrad.optim`` and ``specgrad.deterministic``."""

__version__ = "0.1.0"
