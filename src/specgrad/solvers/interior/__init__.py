"""The interior point of Wächter and Biegler (Mathematical Programming 106, 2006).

A row is one problem. Numbers in brackets are those of the paper's equations.
"""
