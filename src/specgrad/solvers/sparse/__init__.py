"""Jacobians and Hessians as matrices, sparse where they are so, from products alone."""
