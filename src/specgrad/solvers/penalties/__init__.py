"""Nonsmooth terms: their values and proximal maps, and ℓ1 written as bounds."""
