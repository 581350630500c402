"""What every method runs under: counting, budgets, stopping and the result."""
