"""What f is like near x: its noise, and its curvature on the directions that are free.

The verdict, gradients through a solve and the check of a Jacobian are built on these parts. Tensors
have a row for each problem, so a single problem is a batch of one.
"""
