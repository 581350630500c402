"""Least-squares polynomials by descent, behind ``specgrad fit``."""
