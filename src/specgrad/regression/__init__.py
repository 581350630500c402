"""The slides' polynomial regression, behind ``specgrad fit``."""
