"""Studies: many methods on many problems, in worker processes, stored as they finish."""
