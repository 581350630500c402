"""General constraints: a run under them, and the dense and the classic augmented Lagrangian."""
