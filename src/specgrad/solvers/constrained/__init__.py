"""General constraints, by an augmented Lagrangian."""
